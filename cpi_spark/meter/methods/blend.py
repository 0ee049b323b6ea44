"""The most accurate fill: in each interval, a quantile of what similar days had there.

The median has the least absolute error. Where a gap's energy is known, the same holds for the one
quantile, common to all its intervals, at which they add up to that energy.
"""

import numpy as np

from cpi_spark.config import Config
from cpi_spark.meter.arrays import HOUR, Floats, Ints, changes
from cpi_spark.meter.donors.days import Pieces, list_days, pieces_of
from cpi_spark.meter.donors.lenders import DRAWS, Lenders
from cpi_spark.meter.donors.matching import NO_DAY
from cpi_spark.meter.donors.resemblance import TINY, row_sums
from cpi_spark.meter.donors.singles import interpolate_singles
from cpi_spark.meter.load import Estimate, Gaps, LoadProfile
from cpi_spark.meter.marks import Method
from cpi_spark.meter.methods import linear

_LEVELS = 5
"""The quantiles that are kept for each interval, from low to high."""
_BAND = 12
"""Each is the mean of so many neighbouring draws, which is steadier than any one of them."""
_EDGE_REACH = 5 * HOUR
"""For so long, the load at a gap's edge says something about the load inside."""
_MOST_GAIN = 1.5
"""A difference at the edge is carried into the gap at most so many times over."""
_UNLIKE = 0.5
"""The weight of the miss that all days share, against their spread around it."""
_SMOOTHING = 0.4
_SMOOTHING_LIMIT = 0.25
"""As a part of the donors' spread, so that a step on which they agree stays sharp."""
_LEAST = 1e-100
"""Keeps a divisor above zero, in any unit of energy."""
_AT_ONCE = 4096
"""Intervals in a block. Their draws then fit into the processor's cache."""


def shape(load: LoadProfile, config: Config) -> Estimate:
    """A part of a gap that no other day has readings for stays linear."""
    estimate, gaps = linear.shape(load, config), load.gaps
    profile = list_days(interpolate_singles(load)[0]).profile
    if np.isnan(profile).all():
        return estimate
    pieces = pieces_of(load)
    levels, closest = _quantiles(load, profile, pieces, config.signed)
    served = np.repeat(closest != NO_DAY, pieces.length) & ~np.isnan(levels[0])
    levels[:, ~served] = estimate.energy[gaps.intervals[~served]]
    donor = np.repeat(load.calendar.date[closest], pieces.length)
    intervals = gaps.intervals[served]
    estimate.write(intervals, _adding_up(levels, gaps)[served], Method.BLEND, donor[served])
    _smooth(estimate.energy, gaps.intervals, spread=levels[-2] - levels[1])
    return estimate


def _quantiles(
    load: LoadProfile, profile: Floats, pieces: Pieces, signed: bool
) -> tuple[Floats, Ints]:
    """A row for each level with a column for each of `gaps.intervals`, and each piece's donor."""
    calendar, lenders = load.calendar, Lenders.of(load, profile, pieces)
    history = np.append(profile, np.nan)  # so that there is an unknown slot beyond either end
    slots = calendar.slot[load.gaps.intervals]
    offsets = np.append(0, np.cumsum(pieces.length))
    levels, closest = np.empty((_LEVELS, len(slots))), np.empty(len(pieces.day), np.int64)
    firsts = changes(offsets[:-1] // _AT_ONCE)
    for first, stop in zip(firsts, [*firsts[1:], len(closest)], strict=True):
        block, span = slice(first, stop), slice(offsets[first], offsets[stop])
        days, closest[block] = lenders.draw(block)
        midnights, slot = days * calendar.slots, slots[span]
        piece = np.repeat(np.arange(len(days)), pieces.length[block])
        draws = history.take(midnights.take(piece, axis=0) + slot[:, None])
        _patch(draws)
        before, after = pieces.first_slot[block] - 1, pieces.last_slot[block] + 1
        apart = (slot - before[piece]) * calendar.step, (after[piece] - slot) * calendar.step
        for edge, say in ((before, _bridge(*apart)), (after, _bridge(*apart[::-1]))):
            ours = history[pieces.day[block] * calendar.slots + edge]
            _meet_edge(draws, piece, say, ours, theirs=history[midnights + edge[:, None]])
        draws.sort(axis=1)
        for level, low in enumerate(np.linspace(0, DRAWS - _BAND, _LEVELS).astype(int)):
            levels[level, span] = _mean(draws[:, low : low + _BAND])
    return levels if signed else np.maximum(levels, 0, out=levels), closest


def _patch(rows: Floats) -> None:
    """Put, in place, each row's mean where it has no value."""
    hole = np.isnan(rows)
    if hole.any():
        rows[hole] = 0
        count = rows.shape[1] - hole.sum(axis=1, keepdims=True)
        np.copyto(
            rows, rows.sum(axis=1, keepdims=True) / np.where(count, count, np.nan), where=hole
        )


def _bridge(to_edge: Ints, to_other: Ints) -> Floats:
    """One edge's say at so many seconds from it and from the other: kriging with two points."""
    this, other, across = (
        np.maximum(1 - seconds / _EDGE_REACH, 0) ** 2
        for seconds in (to_edge, to_other, to_edge + to_other)
    )
    return (this - other * across) / (1 - across**2)


def _meet_edge(draws: Floats, piece: Ints, say: Floats, ours: Floats, theirs: Floats) -> None:
    """Move each draw, in place, by what its day missed the load at one edge of the piece by.

    A miss carries as far as days that are high at the edge are also high inside. Where all days
    miss alike, they cannot tell, and it carries in full unless the load is lower inside.
    """
    _patch(theirs)
    near = np.flatnonzero((say > 0) & ~np.isnan(ours + theirs[:, 0])[piece])
    inside, ours, theirs = draws[near], ours[piece[near]], theirs[piece[near]]
    inner, outer = _mean(inside), _mean(theirs)
    variation = theirs - outer[:, None]
    unlike = DRAWS * (_UNLIKE * (ours - outer) ** 2 + TINY * outer**2) + _LEAST
    plain = np.abs(inner) / np.maximum(np.abs(inner), np.abs(outer) + _LEAST)
    gain = (row_sums(inside, variation) + unlike * plain) / (
        row_sums(variation, variation) + unlike
    )
    carried = say[near] * np.clip(gain, 0, _MOST_GAIN)
    draws[near] = inside + carried[:, None] * (ours[:, None] - theirs)


def _mean(rows: Floats) -> Floats:
    """Several times faster than `mean` on short rows."""
    return np.einsum("ij->i", rows) / rows.shape[1]


def _adding_up(levels: Floats, gaps: Gaps) -> Floats:
    """The level that gives each gap its energy, or comes nearest; else the median."""
    totals = np.add.reduceat(levels, np.cumsum(gaps.length) - gaps.length, axis=1)
    energy = np.where(gaps.known, gaps.energy, totals[_LEVELS // 2])
    result = levels[0].copy()
    for low in range(_LEVELS - 1):
        room = totals[low + 1] - totals[low]
        taken = np.clip(energy - totals[low], 0, room) / np.where(room > 0, room, 1)
        result += taken[gaps.owner] * (levels[low + 1] - levels[low])
    return result


def _smooth(energy: Floats, intervals: Ints, spread: Floats) -> None:
    """Move these intervals, in place, towards their neighbours, since habits keep no exact time."""
    beside = energy.take([intervals - 1, intervals + 1], mode="clip").mean(axis=0)
    pull, limit = _SMOOTHING * np.nan_to_num(beside - energy[intervals]), _SMOOTHING_LIMIT * spread
    energy[intervals] += np.clip(pull, -limit, limit)
