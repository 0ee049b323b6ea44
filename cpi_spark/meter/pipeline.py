"""The one function that both drivers call for each meter. It does not fail for the meter's sake."""

from dataclasses import dataclass, fields

import numpy as np

from cpi_spark.config import Config
from cpi_spark.errors import attempt
from cpi_spark.meter.arrays import Codes
from cpi_spark.meter.checks.findings import MeterWarning, worst_first
from cpi_spark.meter.checks.timeline import put_in_order, rows_with_a_time, without_strays
from cpi_spark.meter.fill import FilledSeries, GapTable, fill
from cpi_spark.meter.marks import NO_DONOR, Quality, Reason
from cpi_spark.meter.rows import OrderedRows, RawRows
from cpi_spark.meter.validate import validate


@dataclass(frozen=True)
class MeterResult:
    series: FilledSeries
    gaps: GapTable
    rejection: Codes
    """For each input row, the `Reason` for which it was set aside; NONE if it was used."""
    rule: Codes
    """For each input row, the `Rule` that set it aside; NONE if it was used."""
    step: int | None = None
    method: str | None = None
    error: str | None = None
    """Why the meter failed."""
    warnings: tuple[MeterWarning, ...] = ()
    """The stretches that were passed on as given but look wrong, worst first."""


def impute_meter(
    rows: RawRows, config: Config, with_errors: bool = False, refusal: str | None = None
) -> MeterResult:
    """Validate and fill one meter. If that fails, or with a `refusal`, it passes through."""
    result = attempt(lambda: _filled(rows, config, with_errors)) if refusal is None else refusal
    if isinstance(result, MeterResult):
        return result
    readings = attempt(lambda: without_strays(put_in_order(rows, config)))
    if isinstance(readings, str):  # even sorting failed, so each row keeps the stamp it came with
        readings = rows_with_a_time(rows)
    nothing: np.ndarray = np.zeros(0, np.int64)
    no_gaps = GapTable(*[nothing] * len(fields(GapTable)))
    series = _passed_through(readings, config)
    return MeterResult(series, no_gaps, readings.rejection, readings.rule, error=result)


def _filled(rows: RawRows, config: Config, with_errors: bool) -> MeterResult:
    meter = validate(rows, config)
    filled = fill(meter, config, with_errors)
    step = meter.step if len(meter.stamps) > 1 or config.interval else None
    return MeterResult(
        filled.series,
        filled.gaps,
        meter.rejection,
        meter.rule,
        step,
        filled.method,
        warnings=worst_first([*meter.warnings, *filled.warnings]),
    )


def _passed_through(readings: OrderedRows, config: Config) -> FilledSeries:
    """Each reading at its own stamp, in the column that `kind` names. Nothing is derived."""
    size = len(readings)
    values = {kind: np.full(size, np.nan) for kind in ("register", "energy", "power")}
    values[config.kind] = readings.value
    given = np.where(np.isnan(readings.value), Quality.MISSING, Quality.MEASURED).astype(np.int8)
    is_register = config.kind == "register"
    return FilledSeries(
        timestamp=readings.time,
        **values,
        quality=np.full(size, Quality.MISSING, np.int8) if is_register else given,
        register_quality=given if is_register else np.zeros(size, np.int8),
        method=np.zeros(size, np.int8),
        reason=np.full(size, Reason.METER_FAILED, np.int8),
        donor_date=np.full(size, NO_DONOR),
    )
