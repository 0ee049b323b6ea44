"""From a meter's rows to its validated values on a grid."""

from dataclasses import dataclass, field, replace

import numpy as np

from cpi_spark.config import Config
from cpi_spark.errors import MeterError
from cpi_spark.meter.arrays import DAY, HOUR, Bools, Codes, Floats, Ints, ranges
from cpi_spark.meter.checks.conflicts import joined, settle, snap
from cpi_spark.meter.checks.findings import MeterWarning, Rule, reasons_of
from cpi_spark.meter.checks.grid import Grid, coarse_spans, lay_grid
from cpi_spark.meter.checks.interval_values import implausible_values, refuse_if_register
from cpi_spark.meter.checks.register import unwrapped, validate_register
from cpi_spark.meter.checks.timeline import put_in_order, without_strays
from cpi_spark.meter.marks import Reason
from cpi_spark.meter.rows import OrderedRows, RawRows

_CLOSE = 2.5
"""A register is interpolated between readings at most so many intervals apart."""


@dataclass(frozen=True)
class ValidatedMeter:
    """All arrays but `rule` and `breaks` have an entry for each grid point."""

    stamps: Ints
    step: int
    value: Floats
    """The register, energy or power, as `kind` says; NaN where there is none."""
    reason: Codes
    """Why the value is not a measured one. With OFF_GRID and a value, it was aligned."""
    rule: Codes
    """For each input row, the `Rule` that set it aside; NONE if it was used."""
    breaks: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    """The first grid point of each of a register's segments after the first."""
    spans: Ints | None = None
    """Where interval data was coarser for a while: how many intervals each value covers."""
    no_donor: Bools | None = None
    """True where the energy of a point's interval is passed on, but must not shape any estimate."""
    warnings: tuple[MeterWarning, ...] = ()

    @property
    def rejection(self) -> Codes:
        """For each input row, the `Reason` for which it was set aside; NONE if it was used."""
        return reasons_of(self.rule)


def validate(rows: RawRows, config: Config) -> ValidatedMeter:
    """Put a meter on its grid and validate it, or raise MeterError."""
    return validate_ordered(put_in_order(rows, config), config)


def validate_ordered(readings: OrderedRows, config: Config) -> ValidatedMeter:
    readings = without_strays(readings)
    if np.isnan(readings.value).all():
        raise MeterError("It has no row with both a usable stamp and a value.")
    grid = lay_grid(readings.time, config)
    place = _place_register if config.kind == "register" else _place_interval_data
    meter = place(readings, grid, config)
    if np.isnan(meter.value).all():
        raise MeterError("None of its readings passed validation. Check `kind` and `interval`.")
    return meter


def _place_register(readings: OrderedRows, grid: Grid, config: Config) -> ValidatedMeter:
    sure, rivals = snap(readings, grid)
    valid, segment_starts = validate_register(sure, grid.step, config)
    if len(rivals):  # neighbouring winners can contradict each other, so look once more
        across = np.isin(np.searchsorted(valid.time, rivals.time), _at(valid, segment_starts))
        valid = settle(valid, rivals.without(across, Rule.CONFLICT))
        valid, segment_starts = validate_register(valid, grid.step, config)
    point, on_grid = grid.nearest(valid.time)
    value = np.full(len(grid.stamps), np.nan)
    placed = slice(None) if on_grid.all() else on_grid
    value[point[placed]] = valid.value[placed]
    reason = _reasons(value, readings, grid)
    if not on_grid.all():
        aligned, serving = _align(value, valid, _at(valid, segment_starts), grid, config)
        valid.without(~on_grid & ~serving, Rule.OFF_GRID)
        reason[aligned] = Reason.OFF_GRID
    breaks = np.unique(np.searchsorted(grid.stamps, segment_starts))
    return ValidatedMeter(
        grid.stamps, grid.step, value, reason, readings.rule, breaks[breaks < len(value)]
    )


def _at(readings: OrderedRows, instants: Ints) -> Ints:
    return np.searchsorted(readings.time, instants)


def _align(
    value: Floats, valid: OrderedRows, segment_starts: Ints, grid: Grid, config: Config
) -> tuple[Ints, np.ndarray]:
    """Interpolate, in place, the empty points between close readings of which one is off the grid.

    Gives those points, and a mask of the readings that served.
    """
    on_grid = grid.nearest(valid.time)[1]
    points = np.flatnonzero(np.isnan(value))
    points = points[(grid.stamps[points] > valid.time[0]) & (grid.stamps[points] < valid.time[-1])]
    after = _at(valid, grid.stamps[points])
    apart = valid.time[after] - valid.time[after - 1]
    close = (apart <= _CLOSE * grid.step) & ~(on_grid[after] & on_grid[after - 1])
    close &= ~np.isin(after, segment_starts)
    points, after, apart = points[close], after[close], apart[close]
    rise = unwrapped(valid.value[after] - valid.value[after - 1], config.rollover)
    share = (grid.stamps[points] - valid.time[after - 1]) / apart
    between = valid.value[after - 1] + share * rise
    value[points] = between % config.rollover if config.rollover else between
    serving = np.zeros(len(valid), bool)
    serving[after] = serving[after - 1] = True
    return points, serving


def _place_interval_data(readings: OrderedRows, grid: Grid, config: Config) -> ValidatedMeter:
    point, on_grid = grid.nearest(readings.time)
    if (off := np.count_nonzero(~on_grid)) > max(2, len(readings) / 4):
        raise MeterError(
            f"{off:,} of its {len(readings):,} stamps are off a grid of {grid.step} s, and values "
            "per interval cannot be moved. Check `interval`, or give the register."
        )
    readings, point = readings.without(~on_grid, Rule.OFF_GRID), np.unique(point[on_grid])
    spans = np.ones(len(grid.stamps), np.int64)
    if len(point) < len(spans):
        if config.stamps_mark_start:
            spans[point] = coarse_spans(-point[::-1], grid.step)[::-1]
        else:
            spans[point] = coarse_spans(point, grid.step)
    sure, rivals = snap(readings, grid)
    refuse_if_register(sure.time, sure.value)
    every = joined(sure, rivals) if len(rivals) else sure
    hours = spans[grid.nearest(every.time)[0]] * grid.step / HOUR
    power = every.value if config.kind == "power" else every.value / hours
    false = np.zeros(len(readings.rule), bool)
    false[every.row] = implausible_values(every.time, every.value, power, config)
    sure = sure.without(false[sure.row], Rule.SPIKE)
    rivals = rivals.without(false[rivals.row], Rule.SPIKE)
    valid = settle(sure, rivals, lone_wins=True)
    value = np.full(len(grid.stamps), np.nan)
    value[grid.nearest(valid.time)[0]] = valid.value
    meter = ValidatedMeter(
        grid.stamps, grid.step, value, _reasons(value, readings, grid), readings.rule
    )
    return _with_spans(meter, spans, config.stamps_mark_start) if spans.max() > 1 else meter


def _with_spans(meter: ValidatedMeter, spans: Ints, mark_start: bool) -> ValidatedMeter:
    """Lengthen the grid, so that it holds all of a coarse first or last value."""
    before, after = (0, spans[-1] - 1) if mark_start else (spans[0] - 1, 0)
    return padded(
        replace(meter, spans=spans),
        meter.stamps[0] - meter.step * np.arange(before, 0, -1),
        meter.stamps[-1] + meter.step * np.arange(1, after + 1),
    )


def padded(meter: ValidatedMeter, before: Ints, after: Ints) -> ValidatedMeter:
    """Lengthen the grid by points without a reading, at these earlier and later stamps."""

    def pad(column: np.ndarray, empty: float) -> np.ndarray:
        return np.pad(column, (len(before), len(after)), constant_values=empty)

    return replace(
        meter,
        stamps=np.concatenate([before, meter.stamps, after]),
        value=pad(meter.value, np.nan),
        reason=pad(meter.reason, Reason.NO_READING),
        breaks=meter.breaks + len(before),
        spans=None if meter.spans is None else pad(meter.spans, 1),
        no_donor=None if meter.no_donor is None else pad(meter.no_donor, False),
    )


def _reasons(value: Floats, readings: OrderedRows, grid: Grid) -> Codes:
    """For each point without a value, what became of its rows."""
    missing = np.isnan(value)
    reason = missing * np.int8(Reason.NO_READING)
    if missing.any() and grid.step < DAY:
        reason[_between_coarse_readings(np.flatnonzero(~missing), grid.step)] = (
            Reason.COARSE_INTERVAL
        )
    if readings.rule.any():
        rejection = reasons_of(readings.rule[readings.row])
        rejected = np.flatnonzero((rejection > Reason.NONE) & (rejection <= Reason.IMPLAUSIBLE))
        point = grid.nearest(readings.time[rejected])[0]
        np.maximum.at(reason, point, rejection[rejected] * missing[point])
    return reason


def _between_coarse_readings(points: Ints, step: int) -> Ints:
    spans = coarse_spans(points, step)
    if spans.max(initial=1) == 1:
        return points[:0]
    whole = np.flatnonzero((np.diff(points) == spans[1:]) & (spans[1:] > 1))
    return ranges(points[whole] + 1, points[whole + 1])
