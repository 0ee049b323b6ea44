"""Several rows for one grid point."""

from dataclasses import replace

import numpy as np

from cpi_spark.errors import MeterError
from cpi_spark.meter.arrays import Bools, Ints, changes
from cpi_spark.meter.checks.findings import Rule
from cpi_spark.meter.checks.grid import Grid
from cpi_spark.meter.rows import OrderedRows


def snap(readings: OrderedRows, grid: Grid) -> tuple[OrderedRows, OrderedRows]:
    """Move jittered readings onto the grid, and drop the nulls, which only mark gaps.

    Gives the readings that are alone at their instant, and those that have a rival there.
    """
    point, on_grid = grid.nearest(readings.time)
    time = np.where(on_grid, grid.stamps[point], readings.time)
    given, null = readings.time, np.isnan(readings.value)
    readings = replace(readings, time=time)
    if np.diff(time).all():
        return readings[~null] if null.any() else readings, readings[np.zeros(0, np.int64)]
    # A value beats a null, and a stamp beats one that is further from the point.
    distance = np.where(null, grid.step, np.abs(time - given))
    first = changes(time)
    beaten = distance > np.repeat(np.minimum.reduceat(distance, first), _sizes(first, len(time)))
    readings.without(beaten & null, Rule.CONFLICT)
    readings.without(beaten, Rule.OFF_GRID)
    readings = readings[~beaten & ~null]
    rival = _has_rival(readings.time)
    contested, instants = len(changes(readings.time[rival])), len(changes(readings.time))
    if contested > max(10, instants / 2):
        raise MeterError(
            f"{contested:,} of its {instants:,} stamps have several values, so it holds more than "
            "one series. Name the columns that tell them apart in `id_column`, or pick one "
            "with `where`."
        )
    return readings[~rival], readings[rival]


def settle(sure: OrderedRows, rivals: OrderedRows, lone_wins: bool = False) -> OrderedRows:
    """Add each rival that alone fits between the sure readings around it, and reject the rest.

    With `lone_wins`, one whose rivals have all been rejected need not fit.
    """
    if not len(rivals):
        return sure
    fits = np.zeros(len(rivals), bool)
    if len(sure):
        after = np.searchsorted(sure.time, rivals.time)
        around = sure.value[np.clip([after - 1, after], 0, len(sure) - 1)]
        fits = (around.min(0) <= rivals.value) & (rivals.value <= around.max(0))
        fits[fits] = ~_has_rival(rivals.time[fits])
    if lone_wins:
        fits |= ~_has_rival(rivals.time)
    return joined(sure, rivals.without(~fits, Rule.CONFLICT))


def joined(some: OrderedRows, others: OrderedRows) -> OrderedRows:
    both = OrderedRows(
        np.append(some.row, others.row),
        np.append(some.time, others.time),
        np.append(some.value, others.value),
        some.rule,
    )
    return both[np.argsort(both.time, kind="stable")]


def _sizes(first: Ints, length: int) -> Ints:
    return np.diff(first, append=length)


def _has_rival(time: Ints) -> Bools:
    sizes = _sizes(changes(time), len(time))
    return np.repeat(sizes > 1, sizes)
