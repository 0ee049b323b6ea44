"""Weighting the donor days of each piece of a gap, and drawing days by those weights."""

from dataclasses import dataclass

import numpy as np

from cpi_spark.meter.arrays import Floats, Ints
from cpi_spark.meter.donors.days import Pieces
from cpi_spark.meter.donors.matching import NO_DAY
from cpi_spark.meter.donors.resemblance import (
    SAME,
    TINY,
    Shortlist,
    root,
    row_sums,
    shortlist,
    weekday_means,
)
from cpi_spark.meter.load import LoadProfile

DRAWS = 32
"""Days drawn for a piece. A day is repeated by its weight, so a sort gives weighted quantiles."""

# The strength of each kind of evidence, beside those in `resemblance`.
_EDGES = 0.8
_ENERGY = 1.0
_HOLES = 30
"""The penalty that makes a day with gaps of its own in the piece's hours the last resort."""
_ENOUGH_DAYS = 12
"""Weights are softened where fewer days would carry them, and sharpened where more would."""
_TEMPERING = 0.3


@dataclass(frozen=True)
class DonorWeights:
    """What is needed to weight a meter's days. Energies are in units of its mean interval."""

    pieces: Pieces
    shortlist: Shortlist
    row: Ints
    """Each piece's row in the shortlist."""
    expected: Floats
    """The energy that each piece probably held."""
    certainty: Floats
    """Of `expected`: the piece's share of its gap, or 0 where the gap's energy is unknown."""

    # Along the meter's whole history, at day * slots + slot:
    slots: int
    energy_before: Floats
    holes_before: Ints
    level_before: Floats
    """The root of the energy in the slot before."""

    @classmethod
    def of(cls, load: LoadProfile, profile: Floats, pieces: Pieces) -> "DonorWeights":
        hole = np.isnan(profile)
        unit = np.abs(profile[~hole]).mean() or 1.0
        profile = profile / unit
        gap_days, row = np.unique(pieces.day, return_inverse=True)
        return cls(
            pieces,
            shortlist(profile, gap_days, load.calendar),
            row,
            *_divide_gaps(load, pieces, profile, unit),
            load.calendar.slots,
            energy_before=np.append(0, np.cumsum(np.where(hole, 0, profile))),
            holes_before=np.append(0, np.cumsum(hole)),
            level_before=np.pad(root(profile).ravel(), 1, constant_values=np.nan),
        )

    def draw(self, block: slice) -> tuple[Ints, Ints]:
        """Draw DRAWS days for each piece in `block`.

        Returns the days, shaped (pieces, DRAWS), and each piece's day of the highest weight, which
        is NO_DAY if no other day has readings in its hours.
        """
        days = self.shortlist.day[self.row[block]]
        weight = self._weigh(block, days)
        closest = np.where(
            weight.any(axis=1), days[np.arange(len(days)), weight.argmax(axis=1)], NO_DAY
        )
        # Draws at even steps through the running weight need no random numbers.
        running = np.cumsum(weight + TINY**2, axis=1)
        drawn = (running * (DRAWS / running[:, -1:]) + 0.499).astype(np.int64)
        times = np.diff(drawn, axis=1, prepend=0)
        return np.repeat(days.ravel(), times.ravel()).reshape(-1, DRAWS), closest

    def _weigh(self, block: slice, days: Ints) -> Floats:
        """Weight `days`, a row a piece, by their holes, their load at its edges and energy."""
        pieces, row = self.pieces, self.row[block]
        day, first = pieces.day[block, None], pieces.first_slot[block, None]
        length = pieces.last_slot[block, None] + 1 - first
        own, start = day * self.slots + first, days * self.slots + first
        stop = start + length
        missing = (self.holes_before[stop] - self.holes_before[start]) / length
        prior = self.shortlist.prior[row] * (missing == 0)
        prior /= prior.sum(axis=1, keepdims=True) + TINY**4
        penalty = self.shortlist.penalty[row] + _HOLES * (missing + (missing > 0))

        edges = np.zeros(days.shape)
        for ours, theirs in ((own, start), (own + length + 1, stop + 1)):
            squares = (self.level_before[theirs] - self.level_before[ours]) ** 2
            unknown = np.isnan(squares)
            squares[unknown] = 0
            edges += squares + unknown * row_sums(squares, prior)[:, None]
        penalty += _EDGES * _relative_log(edges, prior)

        held = self.energy_before[stop] - self.energy_before[start]
        squares = (root(held) - root(self.expected[block, None])) ** 2
        penalty += _ENERGY * self.certainty[block, None] * _relative_log(squares, prior)
        unusable = (missing == 1) | (days == day)
        penalty[unusable] = 10 * _HOLES
        return _tempered(penalty) * ~unusable


def _divide_gaps(
    load: LoadProfile, pieces: Pieces, profile: Floats, unit: float
) -> tuple[Floats, Floats]:
    """Each gap's energy, divided among its pieces by the usual load of their weekdays and hours."""
    gaps, calendar = load.gaps, load.calendar
    means = np.nan_to_num(weekday_means(profile, calendar.weekday), nan=1.0)
    usual = means[calendar.weekday[calendar.day[gaps.intervals]], calendar.slot[gaps.intervals]]
    offsets = pieces.offsets
    net, size = np.add.reduceat(usual, offsets), np.add.reduceat(np.abs(usual), offsets) + TINY
    share = size / np.bincount(pieces.gap, size)[pieces.gap]
    rest = np.nan_to_num(gaps.energy / unit - np.bincount(pieces.gap, net))
    return net + share * rest[pieces.gap], share * gaps.known[pieces.gap]


def _relative_log(squares: Floats, prior: Floats) -> Floats:
    """The log of squared differences, with a floor relative to the usual one in each row."""
    return np.log(squares + (SAME * row_sums(squares, prior) + TINY)[:, None])


def _tempered(penalty: Floats) -> Floats:
    """Turn each row of penalties into weights that about _ENOUGH_DAYS days share."""
    merit = penalty.min(axis=1, keepdims=True) - penalty
    weight = np.exp(merit)
    effective_days = weight.sum(axis=1) ** 2 / row_sums(weight, weight)
    return np.exp(merit * ((effective_days / _ENOUGH_DAYS) ** _TEMPERING)[:, None])
