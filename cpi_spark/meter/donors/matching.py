"""Step 4 of the paper: the most similar day, by energy, weekday and season."""

from dataclasses import dataclass

import numpy as np

from cpi_spark.config import Config
from cpi_spark.meter.arrays import Bools, Floats, Ints
from cpi_spark.meter.calendar import YEAR_DAYS, Calendar, weekday_distances
from cpi_spark.meter.donors.days import Days, Pieces
from cpi_spark.meter.load import LoadProfile
from cpi_spark.meter.rescale import MAX_FACTOR

NO_DAY = -1
_RESERVES = 64
"""How many of the closest days are tried where the very closest will not do."""
_AT_ONCE = 64
"""Days are compared in blocks, so that memory grows with the days and not their square."""

_WEEKDAY_DISTANCE = weekday_distances(alike=0.5, unlike=1.0)


@dataclass(frozen=True)
class Likeness:
    """What days are compared by."""

    calendar: Calendar
    energy: Floats
    """Of each day, with the estimate for its gaps."""
    complete: Bools

    def distances(self, days: Ints, others: Ints) -> tuple[Floats, Floats, Floats]:
        """The paper's D_e, D_w and D_s, with a row for each of `days`."""
        calendar, energy = self.calendar, self.energy
        spread = float(np.ptp(energy[self.complete] if self.complete.any() else energy))
        if spread <= 1e-9 * np.abs(energy).max():  # all the same, but for rounding
            spread = np.inf
        apart = np.abs(calendar.day_of_year[days, None] - calendar.day_of_year[others])
        return (
            np.abs(energy[days, None] - energy[others]) / spread,
            _WEEKDAY_DISTANCE[calendar.weekday[days]][:, calendar.weekday[others]],
            np.minimum(apart, YEAR_DAYS - apart) / (YEAR_DAYS // 2),
        )

    def closest(self, days: Ints, others: Ints, count: int, config: Config) -> Ints:
        """For each of `days`, up to `count` of `others`, best first."""
        weights = np.array([config.energy_weight, config.weekday_weight, config.season_weight])
        weights /= weights.sum()
        ranked = []
        for block in np.split(days, range(_AT_ONCE, len(days), _AT_ONCE)):
            energy, weekday, season = self.distances(block, others)
            dissimilarity = weights[0] * energy + weights[1] * weekday + weights[2] * season
            key = ranking_key(dissimilarity, others - block[:, None])
            key[:, ~self.complete[others]] += 2**62
            ranked.append(others[_lowest(key, count)])
        return np.concatenate(ranked)


def _lowest(key: Ints, count: int) -> Ints:
    """The columns of each row's lowest keys, in order."""
    if count == 1:
        return key.argmin(axis=1)[:, None]
    few = key.argpartition(min(count, key.shape[1]) - 1, axis=1)[:, :count]
    return np.take_along_axis(few, np.take_along_axis(key, few, 1).argsort(axis=1), 1)


def ranking_key(dissimilarity: Floats, days_later: Ints) -> Ints:
    """Integers that sort by dissimilarity, then the nearer date, then the earlier."""
    rounded = np.round(np.minimum(dissimilarity, 1e3) * 1e9).astype(np.int64)
    return rounded * 2**20 + 2 * np.abs(days_later) + (days_later > 0)


def match_days(
    load: LoadProfile, days: Days, pieces: Pieces, day_energy: Floats, config: Config
) -> Ints:
    """The donor day of each piece, or NO_DAY.

    It is the closest complete day, unless there is none or the gap would get next to nothing from
    it. Then it is the closest day that has enough in the piece's hours.
    """
    likeness = Likeness(load.calendar, day_energy, days.complete)
    donor = np.full(len(pieces.day), NO_DAY)
    wanting = np.ones(len(donor), bool)
    if days.complete.any():
        needy, which = np.unique(pieces.day, return_inverse=True)
        donor = likeness.closest(needy, np.flatnonzero(days.complete), 1, config)[which, 0]
        slots = load.calendar.slot[load.gaps.intervals]
        offered = load.gaps.sums(np.abs(days.profile[np.repeat(donor, pieces.length), slots]))
        wanting = (np.abs(load.gaps.energy) > MAX_FACTOR * offered)[pieces.gap]
    if wanting.any() and len(others := np.flatnonzero(~np.isnan(days.profile).all(axis=1))):
        stock = Stock.of(days)
        needy, which = np.unique(pieces.day[wanting], return_inverse=True)
        reserves = likeness.closest(needy, others, _RESERVES, config)
        wanted = np.flatnonzero(wanting)
        for block in np.split(np.arange(len(wanted)), range(2**14, len(wanted), 2**14)):
            donor[wanted[block]] = _first_with_enough(
                load, pieces, wanted[block], reserves[which[block]], stock
            )
    return donor


@dataclass(frozen=True)
class Stock:
    """Running sums along each day, which tell at once what it offers in any span of slots."""

    size: Floats
    holes: Floats

    @classmethod
    def of(cls, days: Days) -> "Stock":
        hole = np.isnan(days.profile)
        size, holes = np.zeros((2, len(hole), hole.shape[1] + 1))
        np.cumsum(np.where(hole, 0, np.abs(days.profile)), axis=1, out=size[:, 1:])
        np.cumsum(hole, axis=1, out=holes[:, 1:])
        return cls(size, holes)

    def within(self, day: Ints, first_slot: Ints, last_slot: Ints) -> Floats:
        """The absolute energy in these slots; NaN where one of them is not known."""
        covered = self.holes[day, last_slot + 1] == self.holes[day, first_slot]
        return np.where(covered, self.size[day, last_slot + 1] - self.size[day, first_slot], np.nan)


def _first_with_enough(
    load: LoadProfile, pieces: Pieces, which: Ints, reserves: Ints, stock: Stock
) -> Ints:
    """Failing that, the first that has anything, and then the first that covers the hours."""
    gap = pieces.gap[which]
    needed = np.nan_to_num(np.abs(load.gaps.energy[gap])) * pieces.length[which]
    needed /= load.gaps.length[gap]
    offered = stock.within(reserves, pieces.first_slot[which, None], pieces.last_slot[which, None])
    enough = MAX_FACTOR * offered >= needed[:, None]
    merit = np.where(enough, 3, np.where(offered > 0, 2, offered == 0))
    best = reserves[np.arange(len(which)), merit.argmax(axis=1)]
    return np.where(merit.any(axis=1), best, NO_DAY)
