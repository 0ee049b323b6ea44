"""CPI's error on one trial under all 4,400 weights of the paper's grid, without 4,400 fills.

Only the choice of donors depends on the weights. Few days can be the closest under any weights,
and a gap meets few different sets of donors. So the days' energies are estimated once, and each
set of donors is pasted, scaled and scored once.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from cpi_spark.config import Config
from cpi_spark.meter.arrays import Bools, Floats, Ints
from cpi_spark.meter.donors.day_energy import estimate_day_energy
from cpi_spark.meter.donors.days import Days, Pieces, list_days, pieces_of
from cpi_spark.meter.donors.matching import Likeness, Stock
from cpi_spark.meter.donors.singles import interpolate_singles
from cpi_spark.meter.donors.typical import CANDIDATES, most_typical
from cpi_spark.meter.load import Estimate, Gaps, LoadProfile
from cpi_spark.meter.rescale import MAX_FACTOR, rescale

_FULL = np.array(list(product(range(1, 21), range(11), range(1, 21))))
_COARSE = np.array(list(product((1, 2, 5, 10, 20), (0, 1, 2, 5, 10), (1, 2, 5, 10, 20))))
_TIE_WEIGHT = 1e-13


def grid_of(config: Config) -> Ints:
    """A row for each combination of the energy, weekday and season weight.

    Without a register, `cpi` chooses among a dozen closest days. Far less of that work can be
    shared, so the paper's range is covered in 125 steps.
    """
    return _FULL if config.kind == "register" else _COARSE


def grid_errors(load: LoadProfile, actual: Floats, weight: Floats, config: Config) -> Floats:
    """Sums of weight * |error|, with a row for each combination and the columns of `weight`.

    `actual` and `weight` have a row for each interval of the load. Gaps without weight cost
    nothing, and a load without a complete day adds the same to every combination.
    """
    grid = grid_of(config)
    load, singles = interpolate_singles(load)
    missed = np.nan_to_num(np.abs(singles.energy - actual))
    errors = np.tile((missed[:, None] * weight).sum(axis=0), (len(grid), 1))
    if not len(load.gaps) or not (days := list_days(load)).complete.any():
        return errors
    pieces = pieces_of(load)
    day_energy = estimate_day_energy(load, days, pieces, replace(config, energy_weight=1))
    likeness = Likeness(load.calendar, day_energy, days.complete)
    weights = np.column_stack([grid / grid.sum(axis=1)[:, None], np.full(len(grid), _TIE_WEIGHT)])
    search = _Search(load, days, pieces, likeness, Stock.of(days), weights)
    for gap, span in enumerate(map(slice, load.gaps.start, load.gaps.stop)):
        if weight[span].any():
            fills, which = search.fills(gap, config.signed)
            errors += (np.abs(fills - actual[span]) @ weight[span])[which]
    return errors


@dataclass(frozen=True)
class _Search:
    load: LoadProfile
    days: Days
    pieces: Pieces
    likeness: Likeness
    stock: Stock
    weights: Floats
    """A row for each combination. A fourth, tiny weight breaks ties by date."""

    def fills(self, gap: int, signed: bool) -> tuple[Floats, Ints]:
        """The different fills of a gap, a row each, and the row that each combination gives."""
        gaps, pieces = self.load.gaps, self.pieces
        own = list(range(*np.searchsorted(pieces.gap, [gap, gap + 1])))
        choose = self._closest if gaps.known[gap] else self._most_typical
        donors, which = _distinct([choose(piece, self.days.complete) for piece in own])
        offered = self.stock.within(donors, pieces.first_slot[own], pieces.last_slot[own])
        if (wanting := abs(gaps.energy[gap]) > MAX_FACTOR * offered.sum(axis=1)).any():
            reserves = [self._closest(piece, self._with_enough(piece)) for piece in own]
            donors, which = _distinct(list(np.where(wanting[which], reserves, donors[which].T)))
        slots = self.load.calendar.slot[gaps.start[gap] : gaps.stop[gap]]
        shapes = self.days.profile[np.repeat(donors, pieces.length[own], axis=1), slots]
        return self._scaled(shapes, gaps.energy[gap], signed), which

    def _closest(self, piece: int, allowed: Bools) -> Ints:
        """For each combination, the closest of the allowed days."""
        others = np.flatnonzero(allowed)
        energy, weekday, season, tie = distances = self._distances(piece, others)
        # Among days at one weekday distance, a day that another beats in both energy and season
        # never wins. A shift by the weekday distance lets one running minimum serve all three.
        order = np.lexsort((tie, energy, season, weekday))
        shifted = (energy.round(10) - 4 * (1 + energy.max()) * weekday)[order]
        best = order[np.append(True, shifted[1:] < np.minimum.accumulate(shifted)[:-1])]
        return others[best][(self.weights @ distances[:, best]).argmin(axis=1)]

    def _most_typical(self, piece: int, allowed: Bools) -> Ints:
        """For each combination, the day that `typical_days` picks."""
        others = np.flatnonzero(allowed)
        closest = (self.weights @ self._distances(piece, others)).argsort(axis=1)[:, :CANDIDATES]
        repeated = np.full(len(closest), piece)
        return most_typical(self.load, self.days, self.pieces, repeated, others[closest])

    def _distances(self, piece: int, others: Ints) -> Floats:
        day = self.pieces.day[piece]
        by_date = 2 * np.abs(others - day) + (others > day)
        return np.vstack([*self.likeness.distances(np.array([day]), others), by_date])

    def _with_enough(self, piece: int) -> Bools:
        """The days that stand in where the closest has next to nothing, as in `match_days`.

        That looks among the 64 closest days only, and this among all complete ones.
        """
        gaps, pieces, complete = self.load.gaps, self.pieces, self.days.complete
        gap = pieces.gap[piece]
        needed = abs(gaps.energy[gap]) * pieces.length[piece] / gaps.length[gap]
        every_day = np.arange(len(complete))
        offered = self.stock.within(every_day, pieces.first_slot[piece], pieces.last_slot[piece])
        choices = (complete & (MAX_FACTOR * offered >= needed), complete & (offered > 0), complete)
        return next(days for days in choices if days.any())

    def _scaled(self, shapes: Floats, energy: float, signed: bool) -> Floats:
        """`rescale` on a load in which each shape is a gap of its own."""
        count, length = shapes.shape
        start = np.arange(count) * length
        gaps = Gaps(start, start + length, np.full(count, energy))
        load = replace(self.load, energy=shapes.ravel(), gaps=gaps)
        return rescale(load, Estimate.blank(load), signed).energy.reshape(count, length)


def _distinct(donors: list[Ints]) -> tuple[Ints, Ints]:
    """From each piece's donor under each combination: the different sets, and each one's set."""
    changed = np.append(True, np.diff(donors, axis=1).any(axis=0))  # neighbours mostly agree
    sets = np.array(donors).T[changed]
    order = np.lexsort(sets.T)
    new = np.append(True, np.diff(sets[order], axis=0).any(axis=1))
    which = np.empty(len(sets), np.int64)
    which[order] = np.cumsum(new) - 1
    return sets[order][new], which[np.cumsum(changed) - 1]
