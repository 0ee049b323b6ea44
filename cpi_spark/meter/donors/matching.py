"""Step 4 of the paper: the most similar day, by energy, weekday and season."""

from dataclasses import dataclass
from functools import cached_property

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
_SAME_SEASON = 400
"""In a history of several years, about so many days are tried first. It changes no result."""

_TIE_WEIGHT = 1e-13
"""The weight of the date, small enough to decide only between equally similar days."""

_WEEKDAY_DISTANCE = weekday_distances(alike=0.5, unlike=1.0)
_APART = np.abs(np.append(np.arange(YEAR_DAYS + 2), np.arange(-YEAR_DAYS - 1, 0)))
_SEASON_DISTANCE = np.minimum(_APART, YEAR_DAYS - _APART) / (YEAR_DAYS // 2)
"""D_s, by the difference of two days of the year, which may be negative."""


@dataclass(frozen=True)
class Likeness:
    """The three things by which the paper compares days: energy, weekday and season."""

    calendar: Calendar
    energy: Floats
    """Of each day, with the estimate for its gaps."""
    complete: Bools

    @cached_property
    def _energy_range(self) -> float:
        """Of the complete days. It is infinite if they are all the same, but for rounding."""
        spread = float(np.ptp(self.energy[self.complete] if self.complete.any() else self.energy))
        return np.inf if spread <= 1e-9 * np.abs(self.energy).max() else spread

    def distances(self, days: Ints, others: Ints) -> tuple[Floats, Floats, Floats]:
        """The paper's D_e, D_w and D_s, with a row for each of `days`."""
        calendar, energy = self.calendar, self.energy
        return (
            np.abs(energy[days, None] - energy[others]) / self._energy_range,
            _WEEKDAY_DISTANCE[:, calendar.weekday[others]][calendar.weekday[days]],
            _SEASON_DISTANCE.take(calendar.day_of_year[days, None] - calendar.day_of_year[others]),
        )

    def closest(self, days: Ints, others: Ints, count: int, config: Config) -> Ints:
        """Rank `others` by the weights in `config`: a row of up to `count` for each of `days`.

        The best comes first, and complete days come before all incomplete ones.
        """
        weights = np.array([config.energy_weight, config.weekday_weight, config.season_weight])
        weights /= weights.sum()
        ranked = []
        for some in (others[self.complete[others]], others[~self.complete[others]]):
            if taken := min(count, len(some)):
                ranked.append(self._ranked(days, some, taken, weights))
                count -= taken
        return np.hstack(ranked)

    def _ranked(self, days: Ints, others: Ints, count: int, weights: Floats) -> Ints:
        """The `count` closest of `others`, without comparing every pair of days in a long history.

        A block of days is first compared with the _SAME_SEASON others that are nearest to it in the
        year. That settles each day whose matches are closer than the rest are by season alone.
        """
        day_of_year = self.calendar.day_of_year
        order = np.argsort(day_of_year[days], kind="stable")
        ranked = np.empty((len(days), count), np.int64)
        for first in range(0, len(days), _AT_ONCE):
            rows = order[first : first + _AT_ONCE]
            if len(others) > 2 * _SAME_SEASON:
                apart = np.unique(day_of_year[days[rows]])[:, None] - np.arange(YEAR_DAYS + 2)
                season = _SEASON_DISTANCE.take(apart).min(axis=0)[day_of_year[others]]
                limit = _SEASON_DISTANCE[YEAR_DAYS * _SAME_SEASON // len(others) // 2 + 1]
                if len(near := others[season < limit]) >= count:
                    ranked[rows], worst = self._compared(days[rows], near, count, weights)
                    rows = rows[worst >= _rounded(weights[2] * limit)]
            if len(rows):
                ranked[rows] = self._compared(days[rows], others, count, weights)[0]
        return ranked

    def _compared(self, days: Ints, others: Ints, count: int, weights: Floats) -> tuple[Ints, Ints]:
        """The `count` closest for each day, and the `_rounded` dissimilarity of the last of them.

        Among equals the nearer date wins, and then the earlier.
        """
        energy, weekday, season = self.distances(days, others)
        rounded = _rounded(weights[0] * energy + weights[1] * weekday + weights[2] * season)
        best = _lowest(rounded * 2**20 + _date_rank(others - days[:, None]), count)
        return others[best], rounded[np.arange(len(days)), best[:, -1]]

    def closest_by_weights(self, day: int, others: Ints, count: int, weights: Floats) -> Ints:
        """Rank complete `others` for one day under many weights: a row for each row of `weights`.

        A row of `weights` has those of energy, weekday and season, and sums to 1.
        """
        by_date = _date_rank(others - day)
        distances = np.vstack([*self.distances(np.array([day]), others), by_date])
        weights = np.column_stack([weights, np.full(len(weights), _TIE_WEIGHT)])
        if count > 1:
            return others[(weights @ distances).argsort(axis=1)[:, :count]]
        # Among days at one weekday distance, a day that another beats in both energy and season
        # never wins. A shift by the weekday distance lets one running minimum serve all three.
        energy, weekday, season, _ = distances
        order = np.lexsort((by_date, energy, season, weekday))
        shifted = (energy.round(10) - 4 * (1 + energy.max()) * weekday)[order]
        best = order[np.append(True, shifted[1:] < np.minimum.accumulate(shifted)[:-1])]
        return others[best][(weights @ distances[:, best]).argmin(axis=1)][:, None]


def _lowest(key: Ints, count: int) -> Ints:
    """The columns of each row's lowest keys, in order."""
    if count == 1:
        return key.argmin(axis=1)[:, None]
    few = key.argpartition(count - 1, axis=1)[:, :count]
    return np.take_along_axis(few, np.take_along_axis(key, few, 1).argsort(axis=1), 1)


def _rounded(dissimilarity: Floats) -> Ints:
    """In billionths, so that days which differ only by rounding are equal."""
    return np.rint(np.minimum(dissimilarity, 1e3) * 1e9).astype(np.int64)


def _date_rank(days_later: Ints) -> Ints:
    return 2 * np.abs(days_later) + (days_later > 0)


def match_days(
    load: LoadProfile, days: Days, pieces: Pieces, day_energy: Floats, config: Config
) -> Ints:
    """The donor day of each piece, or NO_DAY.

    It is the closest complete day, unless there is none or the gap would get next to nothing from
    it. Then it is the closest day that has enough in the piece's hours.
    """
    likeness = Likeness(load.calendar, day_energy, days.complete)
    donor = np.full(len(pieces.day), NO_DAY)
    lacking = np.ones(len(donor), bool)
    if days.complete.any():
        gap_days, which = np.unique(pieces.day, return_inverse=True)
        donor = likeness.closest(gap_days, np.flatnonzero(days.complete), 1, config)[which, 0]
        slots = load.calendar.slot[load.gaps.intervals]
        offered = load.gaps.sums(np.abs(days.profile[np.repeat(donor, pieces.length), slots]))
        lacking = offers_too_little(offered, load.gaps.energy)[pieces.gap]
    if lacking.any() and len(others := np.flatnonzero(~np.isnan(days.profile).all(axis=1))):
        sums = SlotSums.of(days)
        gap_days, which = np.unique(pieces.day[lacking], return_inverse=True)
        reserves = likeness.closest(gap_days, others, _RESERVES, config)
        wanted = np.flatnonzero(lacking)
        for block in np.split(np.arange(len(wanted)), range(2**14, len(wanted), 2**14)):
            tried = reserves[which[block]]
            grade = grade_reserves(load, pieces, wanted[block], tried, sums)
            best = tried[np.arange(len(block)), grade.argmax(axis=1)]
            donor[wanted[block]] = np.where(grade.any(axis=1), best, NO_DAY)
    return donor


def offers_too_little(offered: Floats, energy: Floats | float) -> Bools:
    """Whether donors with this absolute energy would have to be scaled up beyond MAX_FACTOR."""
    return np.abs(energy) > MAX_FACTOR * offered


@dataclass(frozen=True)
class SlotSums:
    """Running sums along each day, which give its energy in any span of slots at once."""

    size: Floats
    holes: Floats

    @classmethod
    def of(cls, days: Days) -> "SlotSums":
        hole = np.isnan(days.profile)
        size, holes = np.zeros((2, len(hole), hole.shape[1] + 1))
        np.cumsum(np.where(hole, 0, np.abs(days.profile)), axis=1, out=size[:, 1:])
        np.cumsum(hole, axis=1, out=holes[:, 1:])
        return cls(size, holes)

    def within(self, day: Ints, first_slot: Ints, last_slot: Ints) -> Floats:
        """The absolute energy in these slots; NaN where one of them is not known."""
        covered = self.holes[day, last_slot + 1] == self.holes[day, first_slot]
        return np.where(covered, self.size[day, last_slot + 1] - self.size[day, first_slot], np.nan)


def grade_reserves(
    load: LoadProfile, pieces: Pieces, which: Ints, days: Ints, sums: SlotSums
) -> Ints:
    """Grade `days`, a row for each of these pieces, as replacements for a donor with too little.

    3: it has enough energy in the piece's hours. 2: it has some. 1: it has none, but the hours are
    known. 0: some of the hours are not known.
    """
    gap = pieces.gap[which]
    needed = np.nan_to_num(np.abs(load.gaps.energy[gap])) * pieces.length[which]
    needed /= load.gaps.length[gap]
    offered = sums.within(days, pieces.first_slot[which, None], pieces.last_slot[which, None])
    enough = MAX_FACTOR * offered >= needed[:, None]
    return np.where(enough, 3, np.where(offered > 0, 2, offered == 0))
