"""Which of the two autumn hours a stamp without an offset belongs to."""

from dataclasses import replace

import numpy as np

from cpi_spark.config import Config
from cpi_spark.meter.arrays import DAY, Bools, Floats, Ints
from cpi_spark.meter.rows import OrderedRows


def second_pass(
    readings: OrderedRows, shift: Ints, era: Ints, position: Ints, config: Config
) -> Bools:
    """Mark the readings of the second pass, given all as if they were of the first.

    `shift` is how much later that pass is, and 0 outside repeated hours. A register's values give
    the order; for interval data the `position` in the file does.
    """
    late = np.zeros(len(readings), bool)
    by_time = np.argsort(readings.time, kind="stable")
    times = readings.time[by_time]
    for one_era in np.unique(era[shift > 0]):
        hour = np.flatnonzero((shift > 0) & (era == one_era))
        middle = readings.time[hour].min()
        around = by_time[slice(*np.searchsorted(times, [middle - DAY, middle + DAY]))]
        around = around[shift[around] == 0]
        # Where every row stands twice, two rows for a stamp do not show a second pass.
        counts = np.unique(readings.time[around], return_counts=True)[1]
        copies = int(np.median(counts)) if len(counts) else 1
        if config.kind == "register":
            if not config.signed:
                readings = replace(readings, value=_rising(readings, hour, around))
            hour, split = _by_value(readings, hour, around, int(shift[hour[0]]), config.signed)
        else:
            hour, split = _by_position(readings, hour, around, position)
        late[hour] = _passes(readings.time[hour], readings.value[hour], split, copies)
    return late


def _rising(readings: OrderedRows, hour: Ints, around: Ints) -> Floats:
    """Values that can give the order: counted on across a reset, and NaN where they are false."""
    value = readings.value.copy()
    around = around[~np.isnan(value[around])]
    is_later = readings.time[around] > readings.time[hour[0]]
    earlier, later = around[~is_later], around[is_later]
    if not (len(earlier) and len(later)):
        return value
    low = value[earlier[readings.time[earlier] == readings.time[earlier[-1]]]].min()
    high = value[later[readings.time[later] == readings.time[later[0]]]].max()
    if high < low:
        anew = hour[value[hour] <= high]
        value[np.append(anew, later)] += np.nanmax(value[hour], initial=low)
    else:
        value[hour[(value[hour] < low) | (value[hour] > high)]] = np.nan
    return value


def _passes(time: Ints, value: Floats, split: int, copies: int) -> Bools:
    """For rows in their true order. A stamp that stands once is late from `split` on."""
    late = np.arange(len(time)) >= split
    value = np.nan_to_num(value, nan=np.inf)
    for stamp in np.unique(time):
        rows = np.flatnonzero(time == stamp)
        differs = value[rows] != value[rows[0]]
        if differs.any():
            # A register's nulls come last in the order, and take the pass that is left.
            lone_late_value = late[rows[0]] and np.isinf(value[rows[differs]]).all()
            late[rows] = differs != lone_late_value
        elif len(rows) >= 2 * copies:
            late[rows] = np.arange(len(rows)) >= len(rows) / 2
    return late


def _by_position(
    readings: OrderedRows, hour: Ints, around: Ints, position: Ints
) -> tuple[Ints, int]:
    newest_first = np.sign(np.diff(position[around])).sum() < 0
    hour = hour[np.argsort(-position[hour] if newest_first else position[hour])]
    falls_back = np.flatnonzero(np.diff(readings.time[hour]) < 0)
    return hour, falls_back[0] + 1 if len(falls_back) else len(hour)


def _by_value(
    readings: OrderedRows, hour: Ints, around: Ints, shift: int, signed: bool
) -> tuple[Ints, int]:
    time, value = readings.time, readings.value
    around = around[~np.isnan(value[around])]
    around = around[np.lexsort((value[around], time[around]))]

    def expected(instants: Ints) -> Floats:
        if not len(around):
            return np.zeros(len(instants))
        return np.interp(instants, time[around], value[around])

    falling = signed and (expected(time[hour] + shift) < expected(time[hour])).all()
    hour = hour[np.lexsort((time[hour], -value[hour] if falling else value[hour]))]
    known = hour[~np.isnan(value[hour])]
    falls_back = np.flatnonzero(np.diff(time[known]) < 0)
    if len(falls_back):
        return hour, falls_back[0] + 1
    # The stamps alone fit any split, so take the one that is closest to a steady rise.
    early, late = (np.abs(value[known] - expected(time[known] + by)) for by in (0, shift))
    misfit = np.append(0, np.cumsum(early - late))
    return hour, len(misfit) - 1 - int(np.argmin(misfit[::-1]))
