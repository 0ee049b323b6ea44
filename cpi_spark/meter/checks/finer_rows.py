"""Interval data that is finer for a while, such as a day of minutes in a year of hours."""

from dataclasses import dataclass, replace

import numpy as np

from cpi_spark.config import Config
from cpi_spark.meter.arrays import Bools, Ints, changes, lengths_of, runs
from cpi_spark.meter.checks import thresholds as limit
from cpi_spark.meter.checks.conflicts import joined, shares_its_instant
from cpi_spark.meter.checks.false_values import negative_values
from cpi_spark.meter.checks.findings import Rule
from cpi_spark.meter.checks.grid import is_interval, lay_grid, whole_minutes
from cpi_spark.meter.clock import clock_of
from cpi_spark.meter.rows import OrderedRows


@dataclass(frozen=True)
class Sums:
    """How finer rows were summed. Rows are positions in the meter's input."""

    member: Ints
    leader: Ints
    """For each member, the row that now carries the sum of its interval."""
    incomplete: Ints
    """The instants of the sums whose rows did not cover the whole interval."""


NO_SUMS = Sums(*[np.zeros(0, np.int64)] * 3)


def main_step(time: Ints, finest: int) -> int:
    """The meter's interval in seconds, passing over settings that are finer for a short while."""
    steps = np.diff(time)
    if finest * np.count_nonzero(steps == finest) >= _short_while(time[-1] - time[0]):
        return finest
    lengths, counts = np.unique(whole_minutes(steps), return_counts=True)
    covered = lengths * counts
    settings = [
        at for at in np.flatnonzero(counts >= limit.COARSE_STEPS) if is_interval(lengths[at])
    ]
    main = max(settings, key=lambda at: covered[at], default=0)
    if counts[main] >= limit.MAIN_STEP_SHARE * counts[main:].sum():
        for at in (at for at in reversed(settings) if 0 < at <= main):
            is_brief = covered[:at].sum() < _short_while(covered[: main + 1].sum())
            finer = lengths[np.argmax(counts[:at])]
            if is_brief and finer and lengths[at] % finer == 0:
                return int(lengths[at])
    return finest


def _short_while(seconds: int) -> float:
    """How long finer settings may last in all, and be summed, in a meter of so many seconds."""
    short = min(limit.FINER_BRIEF_SECONDS, limit.FINER_BRIEF_SHARE * seconds)
    return max(short, limit.FINER_SHARE * seconds)


def sum_finer_rows(readings: OrderedRows, step: int, config: Config) -> tuple[OrderedRows, Sums]:
    """Replace the rows of each finer stretch by one for each interval of `step` seconds.

    Energies are summed and powers averaged. Where some rows of an interval are lost, the sum is
    scaled up to all of it, except in the meter's first and last interval.
    """
    steps = np.diff(readings.time)
    short = (steps > 0) & (steps < limit.FINER_STEP_MOST * step)
    if np.count_nonzero(short) < limit.FINER_ROWS - 1:
        return readings, NO_SUMS
    time = readings.time[changes(readings.time)]
    stamps = _bounds(time, step, config)
    if not len(stamps):
        return readings, NO_SUMS
    # Turned round, stamps that mark the start are stamps that mark the end.
    turn = -1 if config.stamps_mark_start else 1
    time, stamps = turn * time[::turn], turn * stamps[::turn]
    point, seconds, is_finer = _finer_stretches(time, stamps, step)
    instant = np.searchsorted(time, turn * readings.time)
    others, finer = readings[~is_finer[instant]], readings[is_finer[instant]]
    finer = finer[~np.isnan(finer.value)]
    finer = finer.without(negative_values(finer.value, config), Rule.NEGATIVE)
    finer = finer.without(shares_its_instant(finer.time), Rule.CONFLICT)
    if not len(finer):
        return others, NO_SUMS

    instant = np.searchsorted(time, turn * finer.time)
    first = changes(point[instant])
    own, covered = point[instant][first], np.add.reduceat(seconds[instant], first)
    share = covered / (stamps[own] - stamps[own - 1])
    incomplete = share < limit.COMPLETE_SHARE
    if config.kind == "power":
        value = np.add.reduceat(finer.value * seconds[instant], first) / covered
    else:
        scaled = incomplete & (point[0] < own) & (own < point[-1])
        value = np.add.reduceat(finer.value, first) / np.where(scaled, share, 1)
    summed = replace(finer[first], time=turn * stamps[own], value=value)
    leader = np.repeat(summed.row, lengths_of(first, len(finer)))
    return joined(others, summed), Sums(finer.row, leader, summed.time[incomplete])


def _bounds(time: Ints, step: int, config: Config) -> Ints:
    """Grid points from before the first row to after the last; none if no row shows where.

    They follow the rows that are not finer, or else the local clock.
    """
    steps = np.diff(time, prepend=time[0] - step, append=time[-1] + step)
    apart = steps >= limit.FINER_STEP_MOST * step
    anchors = time[apart[:-1] & apart[1:]]
    if len(anchors) < limit.STEADY_STEPS:
        anchors = time[whole_minutes(clock_of(config.timezone).wall(time)) % step == 0]
    if not len(anchors):
        return anchors
    beyond = max(anchors[0] - time[0], time[-1] - anchors[-1])
    return lay_grid(anchors, step, config, beyond + 2 * step).stamps


def _finer_stretches(time: Ints, stamps: Ints, step: int) -> tuple[Ints, Ints, Bools]:
    """For each instant: the point that ends its interval, its seconds, and whether it is finer.

    A row covers the time since the one before. If that step is longer than both of its neighbours,
    rows were lost in it, and the row covers as much as the longer neighbour.
    """
    slack = limit.JITTER_LEAST_SECONDS // 2
    point = np.searchsorted(stamps, time - slack)
    steps = np.pad(whole_minutes(np.diff(time)), (2, 1), mode="edge")
    seconds = np.minimum(steps[1:-1], np.maximum(steps[:-2], steps[2:]))
    seconds = np.minimum(seconds, whole_minutes(time - stamps[point - 1]))
    divided = np.zeros(len(stamps), bool)
    divided[point[stamps[point] - time > slack]] = True
    divided[1:-1] |= divided[:-2] & divided[2:]  # it may have lost all rows but its last
    first, stop = np.searchsorted(point, runs(divided))
    is_finer = np.zeros(len(time), bool)
    for rows in map(slice, first, stop):
        if rows.stop - rows.start >= limit.FINER_ROWS:
            setting = int(np.median(seconds[rows]))
            kept_to = np.count_nonzero(seconds[rows] == setting)
            is_setting = 0 < setting < step and step % setting == 0 and kept_to * setting >= step
            is_finer[rows] = is_setting and 2 * kept_to > rows.stop - rows.start
    return point, np.maximum(seconds, 1), is_finer
