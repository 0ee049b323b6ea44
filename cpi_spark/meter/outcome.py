"""The one function that both drivers call for each meter. It does not fail for the meter's sake."""

from dataclasses import dataclass, fields, replace

import numpy as np

from cpi_spark.config import Config
from cpi_spark.errors import attempt
from cpi_spark.meter.arrays import Codes
from cpi_spark.meter.checks.timeline import put_in_order, without_strays
from cpi_spark.meter.fill import GapList, Series, fill
from cpi_spark.meter.marks import NO_DONOR, Quality, Reason
from cpi_spark.meter.prepare import prepare_readings
from cpi_spark.meter.rows import Readings, Rows


@dataclass(frozen=True)
class Outcome:
    series: Series
    gaps: GapList
    fate: Codes
    """For each input row, why it was set aside; NONE if it was used."""
    step: int | None = None
    method: str | None = None
    error: str | None = None
    """Why the meter failed."""


def impute_meter(
    rows: Rows, config: Config, doubt: bool = False, refusal: str | None = None
) -> Outcome:
    """Validate and fill one meter. If that fails, or with a `refusal`, it passes through."""
    readings = put_in_order(rows, config)
    outcome = attempt(lambda: _filled(readings, config, doubt)) if refusal is None else refusal
    if isinstance(outcome, Outcome):
        return outcome
    readings = without_strays(readings)
    nothing: np.ndarray = np.zeros(0, np.int64)
    no_gaps = GapList(*[nothing] * len(fields(GapList)))
    return Outcome(_passed_through(readings, config), no_gaps, readings.fate, error=outcome)


def _filled(readings: Readings, config: Config, doubt: bool) -> Outcome:
    """With a ledger of its own, so that a failure leaves no row rejected."""
    meter = prepare_readings(replace(readings, fate=readings.fate.copy()), config)
    filled = fill(meter, config, doubt)
    step = meter.step if len(meter.stamps) > 1 or config.interval else None
    return Outcome(filled.series, filled.gaps, meter.fate, step, filled.method)


def _passed_through(readings: Readings, config: Config) -> Series:
    """Each reading at its own stamp, in the column that `kind` names. Nothing is derived."""
    size = len(readings)
    values = {kind: np.full(size, np.nan) for kind in ("register", "energy", "power")}
    values[config.kind] = readings.value
    given = np.where(np.isnan(readings.value), Quality.MISSING, Quality.MEASURED).astype(np.int8)
    is_register = config.kind == "register"
    return Series(
        timestamp=readings.time,
        **values,
        quality=np.full(size, Quality.MISSING, np.int8) if is_register else given,
        register_quality=given if is_register else np.zeros(size, np.int8),
        method=np.zeros(size, np.int8),
        reason=np.full(size, Reason.METER_FAILED, np.int8),
        donor_date=np.full(size, NO_DONOR),
    )
