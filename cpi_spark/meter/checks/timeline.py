"""From rows as they were read to readings in time order: instants, twins and stray clocks."""

from dataclasses import replace

import numpy as np

from cpi_spark.config import Config
from cpi_spark.meter.arrays import DAY, Bools, Ints, changes
from cpi_spark.meter.checks.findings import Rule
from cpi_spark.meter.checks.repeated_hour import second_pass
from cpi_spark.meter.clock import Clock, clock_of
from cpi_spark.meter.rows import NO_TIME, OrderedRows, RawRows

YEAR = 366 * DAY
EARLIEST, LATEST = -2_208_988_800, 7_258_118_400
"""The years 1900 and 2200, which pandas can hold."""
_SILENCE = 30 * DAY
"""A shorter silence is an outage, whatever comes after it."""
_BRIEF = DAY // 2
"""A meter that is really back soon covers more than this."""
_HANDFUL = 0.05
"""A wrong clock stamps at most this share of a meter's rows."""


def rows_with_a_time(rows: RawRows) -> OrderedRows:
    """The rows whose stamp is there and in range, as they came. Infinite values become NaN."""
    value = np.where(np.isfinite(rows.value), rows.value, np.nan)
    readings = OrderedRows(np.arange(len(rows)), rows.time, value, np.zeros(len(rows), np.int8))
    if rows.unreadable is not None:  # such a row still marks a gap, if its stamp could be read
        readings.rule[np.not_equal(rows.unreadable, np.array(None))] = Rule.UNREADABLE
    readings = readings.without(readings.time == NO_TIME, Rule.NO_TIME)
    out_of_range = (readings.time < EARLIEST) | (readings.time > LATEST)
    return readings.without(out_of_range, Rule.STRAY_TIME)


def put_in_order(rows: RawRows, config: Config) -> OrderedRows:
    """Every row that has a place in time, by instant and then by value, without duplicates."""
    readings = rows_with_a_time(rows)
    if rows.wall.any():
        readings = _to_instants(readings, rows, config)
    if (np.diff(readings.time) <= 0).any():
        readings = _sorted_without_twins(readings)
    return readings


def _sorted_without_twins(readings: OrderedRows) -> OrderedRows:
    readings = readings[np.argsort(readings.time, kind="stable")]
    if np.diff(readings.time).all():
        return readings
    readings = readings[np.lexsort((readings.rule[readings.row], readings.value, readings.time))]
    twin = np.ones(len(readings), bool)
    twin[changes(readings.time, np.nan_to_num(readings.value, nan=np.inf))] = False
    return readings.without(twin, Rule.DUPLICATE)


def _to_instants(readings: OrderedRows, rows: RawRows, config: Config) -> OrderedRows:
    clock = clock_of(config.timezone)
    wall = rows.wall[readings.row]
    if not len(clock.changes):
        return replace(readings, time=readings.time - wall * clock.offsets[0])
    first, last = _eras(readings.time, wall, clock)
    repeated = wall & (first < last)
    position = readings.row if rows.order is None else rows.order[readings.row]
    placed = replace(readings, time=readings.time - wall * clock.offsets[first])
    if repeated.any():
        shift = repeated * (clock.offsets[first] - clock.offsets[last])
        late = second_pass(placed, shift, first, position, config)
        placed = replace(placed, time=placed.time + late * shift)
    return placed.without(wall & (first > last), Rule.NONEXISTENT_TIME)


def _eras(time: Ints, wall: Bools, clock: Clock) -> tuple[Ints, Ints]:
    """As `Clock.eras`, but in the convention that the meter follows at the instant of a change.

    Most write that instant as the new clock shows it (03:00 in spring, 02:00 in autumn). Some
    write it as the old one does (02:00 and 03:00), which is how it stood a second before.
    """
    first, last = clock.eras(time)
    by_old_clock = clock.changes + clock.offsets[:-1]
    suspects = wall & (first > 0) & (time == by_old_clock[first - 1])
    for change in np.unique(first[suspects]) - 1:
        new_stamp = clock.changes[change] + clock.offsets[change + 1]
        old, new = wall & (time == by_old_clock[change]), wall & (time == new_stamp)
        if new_stamp > by_old_clock[change]:  # spring: only one of the two may be there
            follows_old = not new.any()
        else:  # autumn: the one that stands twice tells
            follows_old = old.sum() == 2 and new.sum() == 1
        if follows_old:
            first[old | new], last[old | new] = clock.eras(time[old | new] - 1)
    return first, last


def without_strays(readings: OrderedRows) -> OrderedRows:
    """Drop readings that a wrong clock has put far from all the others.

    They cover little time, beyond a silence of years or of far longer than the meter's own span.
    A meter that returns from a long outage is therefore kept once it has a day or so of readings.
    """
    time = readings.time
    if not (np.diff(time) > _SILENCE).any():
        return readings
    readings = readings.without(_years_away(time), Rule.STRAY_TIME)
    return readings.without(_outlying_ends(readings.time), Rule.STRAY_TIME)


def _clusters(time: Ints, silence: int) -> tuple[Ints, Ints, Ints]:
    """The first instant, the last, and the number of readings between such silences."""
    start = np.append(0, np.flatnonzero(np.diff(time) > silence) + 1)
    count = np.diff(start, append=len(time))
    return time[start], time[start + count - 1], count


def _years_away(time: Ints) -> Bools:
    """Mark clusters that are brief for each year between them and the largest one."""
    first, last, count = _clusters(time, YEAR)
    main = len(count) - 1 - np.argmax(count[::-1])
    silence = np.maximum(first[main] - last, first - last[main])
    return np.repeat((silence > YEAR // _BRIEF * (last - first)) | (silence > 10 * YEAR), count)


def _outlying_ends(time: Ints) -> Bools:
    """Mark a handful of readings that are further from the lasting ones than twice their span."""
    first, last, count = _clusters(time, _SILENCE)
    lasting = np.flatnonzero(last - first >= _BRIEF)
    if not len(lasting):
        return np.zeros(len(time), bool)
    begin, end = first[lasting[0]], last[lasting[-1]]
    far = np.repeat(np.maximum(begin - last, first - end) > 2 * (end - begin), count)
    return far & (far.mean() <= _HANDFUL)
