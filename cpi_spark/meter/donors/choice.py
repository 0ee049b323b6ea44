"""Choosing the day that `cpi` copies into each piece of a gap.

`choose_donors` does it for one set of weights, and `DonorSearch` for the thousands that `calibrate`
tries. Both apply the same rules, from `matching` and `typical`.
"""

from dataclasses import dataclass, replace

import numpy as np

from cpi_spark.config import Config
from cpi_spark.meter.arrays import Floats, Ints
from cpi_spark.meter.donors.day_energy import estimate_day_energy
from cpi_spark.meter.donors.days import Days, Pieces
from cpi_spark.meter.donors.matching import (
    Likeness,
    SlotSums,
    grade_reserves,
    match_days,
    offers_too_little,
)
from cpi_spark.meter.donors.typical import CANDIDATES, most_typical, typical_days
from cpi_spark.meter.load import LoadProfile


def choose_donors(
    load: LoadProfile, days: Days, pieces: Pieces, day_energy: Floats, config: Config
) -> Ints:
    """The donor day of each piece, or NO_DAY.

    It is the closest day where the gap's energy is known, and else the most typical of the closest.
    """
    donors = match_days(load, days, pieces, day_energy, config)
    return typical_days(load, days, pieces, day_energy, donors, config)


@dataclass(frozen=True)
class DonorSearch:
    """The donors that `choose_donors` gives under each of many weights.

    The load must have a complete day. One thing differs: a donor with too little energy is replaced
    from all complete days, and not from the 64 closest days.
    """

    load: LoadProfile
    days: Days
    pieces: Pieces
    likeness: Likeness
    sums: SlotSums
    weights: Floats

    @classmethod
    def of(
        cls, load: LoadProfile, days: Days, pieces: Pieces, weights: Ints, config: Config
    ) -> "DonorSearch":
        """`weights` has a row for each combination of the energy, weekday and season weight."""
        day_energy = estimate_day_energy(load, days, pieces, replace(config, energy_weight=1))
        likeness = Likeness(load.calendar, day_energy, days.complete)
        shares = weights / weights.sum(axis=1)[:, None]
        return cls(load, days, pieces, likeness, SlotSums.of(days), shares)

    def donors(self, gap: int) -> tuple[Ints, Ints]:
        """The distinct sets of donors for one gap, and the set that each combination chooses.

        A set is a row with a day for each of the gap's pieces.
        """
        gaps, pieces = self.load.gaps, self.pieces
        own = pieces.of_gap(gap)
        complete = np.flatnonzero(self.days.complete)
        choose = self._closest if gaps.known[gap] else self._most_typical
        donors, chosen = _distinct([choose(piece, complete) for piece in own])
        offered = self.sums.within(donors, pieces.first_slot[own], pieces.last_slot[own])
        lacking = offers_too_little(offered.sum(axis=1), gaps.energy[gap])
        if not lacking.any():
            return donors, chosen
        grades = grade_reserves(self.load, pieces, own, complete[None], self.sums)
        reserves = [
            self._closest(piece, complete[grade == grade.max()])
            for piece, grade in zip(own, grades, strict=True)
        ]
        return _distinct(list(np.where(lacking[chosen], reserves, donors[chosen].T)))

    def _closest(self, piece: int, others: Ints) -> Ints:
        day = self.pieces.day[piece]
        return self.likeness.closest_by_weights(day, others, 1, self.weights)[:, 0]

    def _most_typical(self, piece: int, others: Ints) -> Ints:
        day = self.pieces.day[piece]
        closest = self.likeness.closest_by_weights(day, others, CANDIDATES, self.weights)
        return most_typical(
            self.load, self.days, self.pieces, np.full(len(closest), piece), closest
        )


def _distinct(donors: list[Ints]) -> tuple[Ints, Ints]:
    """From each piece's donor under each combination: the different sets, and each one's set."""
    changed = np.append(True, np.diff(donors, axis=1).any(axis=0))  # adjacent ones mostly agree
    sets = np.array(donors).T[changed]
    order = np.lexsort(sets.T)
    new = np.append(True, np.diff(sets[order], axis=0).any(axis=1))
    which = np.empty(len(sets), np.int64)
    which[order] = np.cumsum(new) - 1
    return sets[order][new], which[np.cumsum(changed) - 1]
