"""Joining a new fill to the stored months before it, which stay as they are."""

from dataclasses import dataclass, fields, replace
from datetime import datetime, timedelta
from typing import TypeVar
from zoneinfo import ZoneInfo

import numpy as np

from cpi_spark.config import Config
from cpi_spark.meter.arrays import DAY, HOUR
from cpi_spark.meter.checks.register import unwrapped
from cpi_spark.meter.checks.timeline import YEAR
from cpi_spark.meter.clock import clock_of
from cpi_spark.meter.fill import FilledSeries, GapTable
from cpi_spark.meter.marks import Method, Reason
from cpi_spark.meter.months import instants_of, measured_points, month_name
from cpi_spark.meter.pipeline import MeterResult
from cpi_spark.meter.rows import RawRows

_Columns = TypeVar("_Columns", FilledSeries, GapTable)


@dataclass(frozen=True)
class Window:
    """The months that a run with `since` rewrites."""

    first_month: int
    start: int
    """The instant at which that month begins."""

    @property
    def name(self) -> str:
        return str(month_name(self.first_month))

    @classmethod
    def of(cls, config: Config) -> "Window | None":
        if (since := config.since) is None:
            return None
        if isinstance(since, timedelta):
            since = (datetime.now(ZoneInfo(config.timezone)) - since).date()
        month = (since.year - 1970) * 12 + since.month - 1
        return cls(month, int(clock_of(config.timezone).month_starts(np.array([month]))[0]))


@dataclass(frozen=True)
class StoredEnd:
    """How a meter's stored months end. The names are columns of the table `months`."""

    filled_until: int
    last_measured_timestamp: int
    last_measured_value: float
    energy_after_last_measured: float


def with_gap_start(rows: RawRows, stored: StoredEnd, edge: int, config: Config) -> RawRows:
    """Add the last stored reading, if the rows begin later: a gap can be longer than `history`.

    A few null rows follow it through the gap, so that it is not taken for a stray clock.
    """
    time, dated = instants_of(rows, config)
    if (dated & np.isfinite(rows.value) & (time <= stored.last_measured_timestamp)).any():
        return rows
    later = time[dated & (time > stored.last_measured_timestamp) & (time < edge + YEAR)]
    added = np.arange(stored.last_measured_timestamp, later.min() if len(later) else edge, 10 * DAY)
    values = np.where(added == stored.last_measured_timestamp, stored.last_measured_value, np.nan)
    return RawRows(
        np.append(rows.time, added),
        np.append(rows.wall, np.zeros(len(added), bool)),
        np.append(rows.value, values),
        None if rows.order is None else np.append(rows.order, 0 * added),
        None if rows.unreadable is None else np.append(rows.unreadable, np.full(len(added), None)),
    )


def continue_stored(
    result: MeterResult, edge: int, stored: StoredEnd | None, config: Config
) -> tuple[MeterResult, int | None]:
    """The outcome from the instant `edge` on, and from when the stored months are outdated."""
    series, lag = result.series, 0 if config.stamps_mark_start else 1
    cut = int(np.searchsorted(series.timestamp, edge + lag))
    if cut == len(series.timestamp):
        return replace(
            result, series=_select(series, slice(0)), gaps=_select(result.gaps, slice(0))
        ), None
    edge = int(series.timestamp[max(cut - lag, 0)])  # a grid need not have a point at midnight
    gaps, outdated = _select(result.gaps, result.gaps.end > edge), None
    if stored and cut and not result.error:
        measured, values = measured_points(result, config)
        measured = measured[measured < cut]
        since = measured[series.timestamp[measured] >= stored.last_measured_timestamp]
        stands = series.timestamp[since[:1]].tolist() == [stored.last_measured_timestamp]
        reaches_edge = (
            np.isnan(series.energy[cut - 1]) or stored.filled_until == series.timestamp[cut - 1]
        )
        if not (stands and values[since].tolist() == [stored.last_measured_value] and reaches_edge):
            outdated = stored.last_measured_timestamp
        across = len(gaps.start) and gaps.start[0] < edge and gaps.method[0] != Method.NONE
        if across and stands and Reason.BREAK not in series.reason[since[0] + 1 : since[-1] + 1]:
            _settle_gap(series, gaps, cut, stored, config)
    return replace(result, series=_select(series, slice(cut, None)), gaps=gaps), outdated


def _select(columns: _Columns, which: slice | np.ndarray) -> _Columns:
    return type(columns)(*(getattr(columns, column.name)[which] for column in fields(columns)))


def _settle_gap(
    series: FilledSeries, gaps: GapTable, cut: int, stored: StoredEnd, config: Config
) -> None:
    """Give the rest of the gap across the edge, in place, what the stored months left of it."""
    lag = 0 if config.stamps_mark_start else 1
    rest = slice(cut, int(np.searchsorted(series.timestamp, gaps.end[0] + lag)))
    opening = stored.last_measured_timestamp
    if config.stamps_mark_start:
        opening += int(series.timestamp[cut] - series.timestamp[cut - 1])
    if gaps.start[0] > max(stored.filled_until, opening):
        return  # the stored months do not reach this gap
    if config.kind == "register" and gaps.energy_known[0]:
        closing = series.register[rest.stop - 1]
        total = unwrapped(closing - stored.last_measured_value, config.rollover)
        left = total - stored.energy_after_last_measured
        if left < -1e-9 * abs(closing) and not config.signed:
            return  # a late reading has shown the stored estimate to be too high
        _rescale_rest(series, rest, left if config.signed else max(left, 0.0), config)
        if stored.filled_until < series.timestamp[cut - 1]:
            series.reason[rest] = gaps.reason[0] = Reason.CARRIED_OVER
    elif gaps.energy_known[0]:
        return
    gaps.energy[0] = stored.energy_after_last_measured + series.energy[rest].sum()
    step = (gaps.end[0] - gaps.start[0]) / gaps.intervals[0]
    gaps.start[0], gaps.intervals[0] = opening, round((gaps.end[0] - opening) / step)


def _rescale_rest(series: FilledSeries, rest: slice, left: float, config: Config) -> None:
    energy = series.energy[rest]
    if abs(energy.sum() - left) <= 1e-12 * abs(left):
        return
    if not config.signed and energy.sum() > 0:
        energy = energy * (left / energy.sum())
    else:
        energy = energy + (left - energy.sum()) / len(energy)
    hours = np.diff(series.timestamp[rest.start - 1 : rest.stop]) / HOUR
    register = series.register[rest.stop - 1] - (np.cumsum(energy[::-1])[::-1] - energy)
    series.energy[rest], series.power[rest] = energy, energy / hours
    series.register[rest] = register % config.rollover if config.rollover else register
