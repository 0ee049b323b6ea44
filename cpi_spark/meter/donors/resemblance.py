"""Which days resemble a day with gaps, by the calendar and by the load around it.

Each kind of evidence adds a penalty, and a day weighs exp(-penalty). Loads are compared by their
square roots, so that one peak does not decide, and relative to how much the meter's days usually
differ, so that no constant has a unit of energy.
"""

from dataclasses import dataclass

import numpy as np

from cpi_spark.meter.arrays import Floats, Ints, lengths_of
from cpi_spark.meter.calendar import YEAR_DAYS, Calendar, weekday_distances

# The strength of each kind of evidence, found by search on real meters.
_WEEKDAY = 3.0
_DATE = 0.4
_SEASON = 1.0
_SURROUNDINGS = 1.7

SAME = 0.05
"""A squared difference below this fraction of the usual one is as good as none."""
TINY = 1e-9
_SHORTLIST = 64
_DATE_DAYS, _SEASON_DAYS = 2, 20
"""Within about so many days, being closer still says little more."""
_FADING_HOURS = 12
"""Over so many hours from midnight, the weight of the adjacent day falls to a third."""
_PERIODS = 24
"""Days are compared hour by hour. Finer periods add as much noise as detail."""
_INCOMPLETE = 4.0
"""The penalty, for the shortlist alone, of a day with next to no readings."""
_REACH = 400
"""So many days with readings are searched on either side, which takes in the same season."""
_AT_ONCE = 64

_USUAL_CONTRAST = weekday_distances(alike=0.4, unlike=4.0)
_FEW_WEEKS = 3
"""With so many weeks of data, a meter's own contrast of weekdays counts as much as the usual."""


@dataclass(frozen=True)
class Shortlist:
    """Each array has a row for each day with gaps, and a column for each possible donor."""

    day: Ints
    penalty: Floats
    prior: Floats
    """Weights by the calendar alone. A mean by them is the usual difference between days."""


def shortlist(profile: Floats, gap_days: Ints, calendar: Calendar) -> Shortlist:
    """Find the 64 days that most resemble each of `gap_days`, with their penalties.

    `profile` has a row for each day and a column for each slot, in units of the meter's mean
    interval. It needs at least one reading.
    """
    known = ~np.isnan(profile)
    starts = np.unique(np.arange(_PERIODS) * calendar.slots // _PERIODS)
    periods = root(np.add.reduceat(profile, starts, axis=1) / lengths_of(starts, calendar.slots))
    by_weekday = _WEEKDAY * np.log1p(_weekday_contrast(periods, calendar.weekday))
    by_date = _by_date(len(profile))
    surroundings = _Surroundings.of(periods)
    incomplete = _INCOMPLETE * (1 - known.mean(axis=1))
    with_readings = np.flatnonzero(known.any(axis=1))
    count = min(_SHORTLIST, len(with_readings))
    blocks = []
    for days in np.split(gap_days, range(_AT_ONCE, len(gap_days), _AT_ONCE)):
        first, last = np.searchsorted(with_readings, days[[0, -1]])
        others = with_readings[max(first - _REACH, 0) : last + _REACH]
        penalty = by_date[others - days[:, None]]
        penalty += by_weekday[:, calendar.weekday[others]][calendar.weekday[days]]
        prior = np.exp(-penalty)
        penalty += _SURROUNDINGS * surroundings.penalty(days, others, prior)
        best = np.sort((penalty + incomplete[others]).argpartition(count - 1)[:, :count])
        rows = np.arange(len(days))[:, None]
        blocks.append((others[best], penalty[rows, best], prior[rows, best]))
    return Shortlist(*map(np.concatenate, zip(*blocks, strict=True)))


def root(energy: Floats) -> Floats:
    """The square root, with the sign kept."""
    return np.copysign(np.sqrt(np.abs(energy)), energy)


def weekday_means(table: Floats, weekday: Ints) -> Floats:
    """From a row for each day, a row for each weekday; NaN where none of its days has a value."""
    known, members = ~np.isnan(table), 1.0 * (weekday == np.arange(7)[:, None])
    count = members @ known
    return members @ np.where(known, table, 0) / np.where(count > 0, count, np.nan)


def _by_date(days: int) -> Floats:
    """The penalty of a day so many days later, or earlier for a negative index."""
    later = np.append(np.arange(days), np.arange(-days, 0))
    season = np.abs((later + YEAR_DAYS // 2) % YEAR_DAYS - YEAR_DAYS // 2)
    penalty = _DATE * np.log(np.abs(later) / _DATE_DAYS + 1)
    penalty += _SEASON * np.log(season / _SEASON_DAYS + 1) + 1e-6 * (later > 0)  # the earlier wins
    penalty[0] = 100  # a day is not its own donor
    return penalty


def _weekday_contrast(periods: Floats, weekday: Ints) -> Floats:
    """How far apart each two weekdays are, against a quarter of the change from week to week."""
    means = weekday_means(periods, weekday)
    between, change = (means[:, None] - means) ** 2, (periods[7:] - periods[:-7]) ** 2
    shared, pairs = (~np.isnan(between)).sum(axis=2), int((~np.isnan(change)).sum())
    noise = np.nansum(change) / max(pairs, 1) / 4 + TINY
    own = np.nansum(between, axis=2) / np.maximum(shared, 1) / noise
    weeks = (shared > 0) * pairs / periods.shape[1] / 7
    return (weeks * own + _FEW_WEEKS * _USUAL_CONTRAST) / (weeks + _FEW_WEEKS)


@dataclass(frozen=True)
class _Surroundings:
    """The hourly load of each day and the two beside it, laid out for a matrix product."""

    weight: Floats
    """How many hours each period counts for; 0 where it is not known."""
    known: Floats
    left: Floats
    right: Floats
    """`left @ right.T` is the sum of weight * (a - b)**2 over the periods that both know."""

    @classmethod
    def of(cls, periods: Floats) -> "_Surroundings":
        padded = np.pad(periods, ((1, 1), (0, 0)), constant_values=np.nan)
        level = np.hstack([padded[:-2], periods, padded[2:]])
        known, hours = ~np.isnan(level), 24 / periods.shape[1]
        level[~known] = 0
        outside = np.maximum(np.abs((np.arange(level.shape[1]) + 0.5) * hours - 36) - 12, 0)
        weight = known * (hours * np.exp(-outside / _FADING_HOURS))
        left = np.hstack([weight, -2 * weight * level, weight * level**2])
        return cls(weight, 1.0 * known, left, np.hstack([level**2, level, known]))

    def penalty(self, days: Ints, others: Ints, prior: Floats) -> Floats:
        """The log of each squared difference over the usual one, for `days` by `others`.

        Hours that the other day has no readings for count as differing by the usual amount.
        """
        squares = np.abs(self.left[days] @ self.right[others].T)
        shared = self.weight[days] @ self.known[others].T
        hours = self.weight[days].sum(axis=1, keepdims=True) + TINY
        usual = row_sums(prior, squares) / (row_sums(prior, shared) + TINY) + 1e-6
        relative = (squares / usual[:, None] - shared) / hours + (1 + SAME)
        return np.sqrt(np.minimum(hours / 24, 1)) * np.log(relative)


def row_sums(a: Floats, b: Floats) -> Floats:
    """The sum of `a * b` in each row. Unlike `@`, it rounds alike on any number of threads."""
    return np.einsum("ij,ij->i", a, b)
