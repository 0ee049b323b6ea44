"""What is new in a meter's delivery, compared with the rows that it has received before."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pandas.util import hash_array

from cpi_spark.config import Config
from cpi_spark.fleet.received import LOCAL, in_time_order, joined
from cpi_spark.meter.arrays import Bools, Floats, Ints, changes
from cpi_spark.meter.checks.timeline import same_value
from cpi_spark.meter.clock import clock_of
from cpi_spark.meter.months import months_of_rows
from cpi_spark.meter.rows import NO_TIME, RawRows
from cpi_spark.meter.versions import DELIVERY
from cpi_spark.nightly.migration import MIGRATED
from cpi_spark.nightly.night import MonthsNeeded, Night
from cpi_spark.nightly.stored_meter import StoredMeter
from cpi_spark.nightly.window import Window, history_months

_NOT_CONTENT = {LOCAL, DELIVERY, MIGRATED, "neighbours"}
"""Further columns in which two rows may differ, and still say the same of a reading."""
_JITTER = 300
"""Seconds. Format 1 kept only the grid point of a reading whose stamp was off by up to this."""
_MIXER = np.uint64(1_000_003)


@dataclass(frozen=True)
class Delivery:
    """A meter's new rows, sorted by time. Months are counted from January 1970."""

    rows: RawRows
    row_months: Ints

    @cached_property
    def months(self) -> Counter[int]:
        """How many of the rows each month has."""
        months, counts = np.unique(self.row_months, return_counts=True)
        return Counter(dict(zip(months.tolist(), counts.tolist(), strict=True)))

    def within(self, window: Window) -> RawRows:
        months = window.of(self.months)
        if len(months) == len(self.months):
            return self.rows
        return self.rows[np.flatnonzero(np.isin(self.row_months, list(months)))]


def delivery_of(rows: RawRows, stored: StoredMeter, night: Night) -> Delivery:
    """The news among the rows that a meter was given tonight. May raise MonthsNeeded."""
    config = night.config
    given = Delivery(rows, months_of_rows(rows, config))
    known = given.months.keys() & stored.months.keys()
    try:
        night.loaded.require(known)
        rows = new_rows(stored.received_in(known), rows, night.run, config)
        delivery = given = Delivery(rows, months_of_rows(rows, config))
        night.loaded.require((), delivery.months)
    except MonthsNeeded as needed:  # ask for the history too, which saves a further pass
        window = Window.around(set(given.months), stored, history_months(config))
        needed.received |= window.of(stored.months)
        raise
    return delivery


def new_rows(before: RawRows, delivered: RawRows, run: int, config: Config) -> RawRows:
    """The delivered rows that say something new, marked with the number of this run.

    Both are sorted by time. A row is no news if the last delivery that had its instant said the
    same there, or if it is a bare null at an instant that has a row.
    """
    if len(before) and len(delivered):
        delivered = _in_the_right_hour(before, delivered, config)
        known = np.isin(delivered.time, before.time) | _was_migrated(before, delivered)
        if known.any():
            news = ~known
            news[known] = _differs(before, delivered[np.flatnonzero(known)])
            delivered = delivered[np.flatnonzero(news)]
    return replace(
        delivered, extra={**delivered.extra, DELIVERY: np.full(len(delivered), float(run))}
    )


def _differs(before: RawRows, delivered: RawRows) -> Bools:
    """Mark the rows of each instant for which this delivery differs from the last that had it."""
    latest = before[np.flatnonzero(_is_latest(before))]
    beside = np.searchsorted(latest.time, delivered.time).clip(max=len(latest) - 1)
    stored_value = latest.value[beside]  # the same value again through float32 is no correction
    value = np.where(same_value(delivered.value, stored_value), stored_value, delivered.value)
    content = _content(joined([latest, replace(delivered, value=value)]))
    old, new = content[: len(latest)], content[len(latest) :]
    unseen = ~np.isin(new, old) & ~_is_bare_null(delivered)
    gone = ~np.isin(old, new) & ~_is_bare_null(latest)
    changed = np.union1d(delivered.time[unseen], latest.time[gone])
    differs = np.where(delivered.time == NO_TIME, unseen, np.isin(delivered.time, changed))
    return differs & ~_is_bare_null(delivered) & ~_was_migrated(before, delivered)


def _is_latest(rows: RawRows) -> Bools:
    """Mark the rows of the last delivery that had their instant, and all without an instant."""
    delivery = np.nan_to_num(rows.extra.get(DELIVERY, np.zeros(len(rows))))
    first = changes(rows.time)
    latest = np.repeat(np.maximum.reduceat(delivery, first), np.diff(first, append=len(rows)))
    return (delivery == latest) | (rows.time == NO_TIME)


def _is_bare_null(rows: RawRows) -> Bools:
    """Mark the rows that have a stamp, and say nothing but that its reading is missing."""
    bare = ~np.isfinite(rows.value) & (rows.time != NO_TIME)
    if rows.unreadable is not None:
        bare &= np.equal(rows.unreadable, np.array(None))
    return bare & np.isnan(rows.extra["register"]) if "register" in rows.extra else bare


def _content(rows: RawRows) -> np.ndarray:
    """A 64-bit hash of all that each row says."""
    columns = [rows.value, rows.unreadable]
    columns += [column for name, column in rows.extra.items() if name not in _NOT_CONTENT]
    content = hash_array(rows.time)
    for column in columns:
        if column is not None:
            cells = column if column.dtype == object else np.where(column == column, column, np.nan)
            content = content * _MIXER + hash_array(cells)
    return content


def _was_migrated(before: RawRows, delivered: RawRows) -> Bools:
    """Mark the rows that a format-1 output had already taken in, at the grid point beside them."""
    found = np.zeros(len(delivered), bool)
    if MIGRATED in before.extra and (is_migrated := before.extra[MIGRATED] > 0).any():
        time, value = before.time[is_migrated], before.value[is_migrated]
        after = np.searchsorted(time, delivered.time)
        for beside in np.clip([after - 1, after], 0, len(time) - 1):
            off = np.abs(time[beside] - delivered.time)
            found |= (off > 0) & (off <= _JITTER) & (value[beside] == delivered.value)
    return found


def _in_the_right_hour(before: RawRows, delivered: RawRows, config: Config) -> RawRows:
    """Move rows between the two autumn hours, where the stored rows show that they belong.

    A delivery that has a stamp twice settles that itself. One that begins within those hours, or
    brings a single late reading, cannot.
    """
    if LOCAL not in delivered.extra:
        return delivered
    clock = clock_of(config.timezone)
    local = np.flatnonzero((delivered.extra[LOCAL] == 1) & ~delivered.wall)
    wall = clock.wall(delivered.time[local])
    first, last = clock.eras(wall)
    repeated = first < last
    time = delivered.time.copy()
    for row, stamp, *eras in zip(
        *(one[repeated] for one in (local, wall, first, last)), strict=True
    ):
        passes = stamp - clock.offsets[eras]
        if np.isin(passes, delivered.time).all():
            continue
        hour = passes[1] - passes[0]
        leads_out = passes[0] - hour < delivered.time[0] and passes[1] + hour <= delivered.time[-1]
        if leads_out:  # unless what follows is stored too, and so this row may have come before
            leads_out = (
                delivered.time[np.searchsorted(delivered.time, passes[1] + hour)] not in before.time
            )
        change = clock.changes[eras[0]]
        leads_in = delivered.time[0] < change - hour and delivered.time[-1] < change + hour
        if leads_in and time[row] == passes[0] and passes[0] not in before.time:
            continue  # even if the second hour happens to have the same value
        if (
            leads_out
            and passes[1] not in before.time
            and (
                passes[0] in before.time or _begins_late(before.time, delivered.time, change, hour)
            )
        ):
            time[row] = passes[1]  # even if the first hour happens to have the same value
        else:
            time[row] = _fitting_pass(before, passes, time[row], delivered.value[row], config)
    return in_time_order(replace(delivered, time=time))


def _begins_late(before: Ints, delivered: Ints, change: int, hour: int) -> bool:
    """Whether a delivery that leads out of the autumn hours begins in the second of them.

    It does if it has only one pass, unless as the first that would follow straight on the stored
    rows. `change` is the instant between the two hours.
    """
    first = delivered[0]
    if first < change - hour or ((delivered >= change) & (delivered < change + hour)).any():
        return False
    step = min(np.diff(np.unique(delivered)).min(), hour)
    return bool(first in before or not ((before < first) & (before > first - 1.5 * step)).any())


def _fitting_pass(before: RawRows, passes: Ints, own: int, value: float, config: Config) -> int:
    """Of the two instants of a stamp, the one that fits the stored rows; else `own`."""
    has_value = np.isfinite(before.value)
    time, values = before.time[has_value], before.value[has_value]
    there: list[Floats] = [values[time == instant] for instant in passes]
    for fits in ([value in found for found in there], [not len(found) for found in there]):
        if fits[0] != fits[1]:  # it came before, or only one of the two is still free
            return int(passes[fits.index(True)])
    if config.kind == "register" and len(time) and time[0] < passes[0] and passes[1] < time[-1]:
        return int(passes[np.argmin(np.abs(np.interp(passes, time, values) - value))])
    goes_on = len(time) and passes[0] < time[-1] < passes[1]
    return int(passes[1]) if goes_on else own
