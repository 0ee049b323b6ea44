"""The day to copy where a gap's energy is not known, which the paper does not cover.

No scaling will correct such a copy, and the single closest day may have been an odd one in just
those hours. So the closest days are candidates, and the most typical of them is copied.
"""

import numpy as np

from cpi_spark.config import Config
from cpi_spark.meter.arrays import HOUR, Floats, Ints, changes, ranges
from cpi_spark.meter.donors.days import Days, Pieces
from cpi_spark.meter.donors.matching import Likeness
from cpi_spark.meter.load import LoadProfile

CANDIDATES = 12
_EDGE_REACH = 3 * HOUR
"""Missing the load at a piece's edge counts like missing the candidates' median for so long."""
_AT_ONCE = 2**14
"""Intervals in a block, which bounds the memory."""


def typical_days(
    load: LoadProfile, days: Days, pieces: Pieces, day_energy: Floats, donors: Ints, config: Config
) -> Ints:
    """`donors`, with other days for the pieces of unknown energy."""
    unknown = np.flatnonzero(~load.gaps.known[pieces.gap])
    if not len(unknown) or not days.complete.any():
        return donors
    gap_days, row = np.unique(pieces.day[unknown], return_inverse=True)
    likeness = Likeness(load.calendar, day_energy, days.complete)
    closest = likeness.closest(gap_days, np.flatnonzero(days.complete), CANDIDATES, config)
    donors = donors.copy()
    blocks = changes(np.cumsum(pieces.length[unknown]) // _AT_ONCE)[1:]
    for which, rows in zip(np.split(unknown, blocks), np.split(row, blocks), strict=True):
        donors[which] = most_typical(load, days, pieces, which, closest[rows])
    return donors


def most_typical(
    load: LoadProfile, days: Days, pieces: Pieces, which: Ints, candidates: Ints
) -> Ints:
    """From a row of complete days for each of these pieces, closest first, the one to copy.

    It is nearest to the row's median inside the piece, and to the measured load at its two edges.
    """
    slots, history = load.calendar.slots, days.profile.ravel()
    first, stop = pieces.first_slot[which], pieces.last_slot[which] + 1
    length, count = stop - first, candidates.shape[1]
    offered = history[np.repeat(candidates * slots, length, axis=0) + ranges(first, stop)[:, None]]
    median = np.sort(offered, axis=1)[:, [(count - 1) // 2, count // 2]].mean(axis=1, keepdims=True)
    distance = np.add.reduceat(np.abs(offered - median), np.cumsum(length) - length)
    for edge in (first - 1, stop):
        at = np.column_stack([pieces.day[which], candidates]) * slots + edge[:, None]
        level = history.take(at, mode="clip")
        miss = np.abs(level[:, 1:] - level[:, :1])
        # A candidate whose own edge is in a gap counts as the worst of the others.
        worst = np.nan_to_num(miss).max(axis=1, keepdims=True)
        distance += _EDGE_REACH / load.calendar.step * np.where(np.isnan(miss), worst, miss)
    rounding = 1e-9 * np.abs(offered).max()
    best = (distance <= distance.min(axis=1, keepdims=True) + rounding).argmax(axis=1)
    return candidates[np.arange(len(which)), best]
