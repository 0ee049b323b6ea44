"""Which days resemble a day with gaps, by the calendar and by the load around it.

Each kind of evidence adds a penalty, and a day weighs exp(-penalty). Loads are compared by their
square roots, so that one peak does not decide, and relative to how much the meter's days usually
differ, so that no constant has a unit of energy.
"""

from dataclasses import dataclass

import numpy as np

from cpi_spark.meter.arrays import Floats, Ints
from cpi_spark.meter.calendar import YEAR_DAYS, Calendar, weekday_distances

# The strength of each kind of evidence, found by search on real meters.
_WEEKDAY = 3.0
_DATE = 0.4
_SEASON = 1.0
_SURROUNDINGS = 1.7

SAME = 0.05
"""A squared difference below this part of the usual one is as good as none."""
TINY = 1e-9
_SHORTLIST = 64
_DATE_DAYS, _SEASON_DAYS = 2, 20
"""Within about so many days, being closer still says little more."""
_FADING_HOURS = 12
"""Over so many hours from midnight, the say of the day before or after falls to a third."""
_PERIODS = 24
"""Days are compared hour by hour. Finer parts add as much noise as detail."""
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
    """Each array has a row for each day in need, and a column for each day that might lend."""

    day: Ints
    penalty: Floats
    plausible: Floats
    """Weights by the calendar alone, which tell what a usual difference is."""


def shortlist(profile: Floats, needy: Ints, calendar: Calendar) -> Shortlist:
    """For a profile in units of the meter's mean interval, with at least one reading."""
    known = ~np.isnan(profile)
    starts = np.unique(np.arange(_PERIODS) * calendar.slots // _PERIODS)
    periods = root(
        np.add.reduceat(profile, starts, axis=1) / np.diff(starts, append=calendar.slots)
    )
    by_weekday = _WEEKDAY * np.log1p(_weekday_contrast(periods, calendar.weekday))
    by_date = _by_date(len(profile))
    surroundings = _Surroundings.of(periods)
    incomplete = _INCOMPLETE * (1 - known.mean(axis=1))
    lenders = np.flatnonzero(known.any(axis=1))
    count = min(_SHORTLIST, len(lenders))
    parts = []
    for days in np.split(needy, range(_AT_ONCE, len(needy), _AT_ONCE)):
        first, last = np.searchsorted(lenders, days[[0, -1]])
        others = lenders[max(first - _REACH, 0) : last + _REACH]
        penalty = by_date[others - days[:, None]]
        penalty += by_weekday[:, calendar.weekday[others]][calendar.weekday[days]]
        plausible = np.exp(-penalty)
        penalty += _SURROUNDINGS * surroundings.surprise(days, others, plausible)
        best = np.sort((penalty + incomplete[others]).argpartition(count - 1)[:, :count])
        rows = np.arange(len(days))[:, None]
        parts.append((others[best], penalty[rows, best], plausible[rows, best]))
    return Shortlist(*map(np.concatenate, zip(*parts, strict=True)))


def root(energy: Floats) -> Floats:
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
    penalty[0] = 100  # a day cannot lend to itself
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
    """The periods of each day and its two neighbours, set out so that a product compares them."""

    say: Floats
    """How many hours each period counts for; 0 where it is not known."""
    known: Floats
    asking: Floats
    offering: Floats
    """`asking @ offering.T` is the sum of say * (a - b)**2 over the periods that both know."""

    @classmethod
    def of(cls, periods: Floats) -> "_Surroundings":
        padded = np.pad(periods, ((1, 1), (0, 0)), constant_values=np.nan)
        level = np.hstack([padded[:-2], periods, padded[2:]])
        known, hours = ~np.isnan(level), 24 / periods.shape[1]
        level[~known] = 0
        outside = np.maximum(np.abs((np.arange(level.shape[1]) + 0.5) * hours - 36) - 12, 0)
        say = known * (hours * np.exp(-outside / _FADING_HOURS))
        asking = np.hstack([say, -2 * say * level, say * level**2])
        return cls(say, 1.0 * known, asking, np.hstack([level**2, level, known]))

    def surprise(self, days: Ints, others: Ints, plausible: Floats) -> Floats:
        """The log of the difference over the usual one, which stands in for what a lender lacks."""
        squares = np.abs(self.asking[days] @ self.offering[others].T)
        shared = self.say[days] @ self.known[others].T
        hours = self.say[days].sum(axis=1, keepdims=True) + TINY
        usual = row_sums(plausible, squares) / (row_sums(plausible, shared) + TINY) + 1e-6
        relative = (squares / usual[:, None] - shared) / hours + (1 + SAME)
        return np.sqrt(np.minimum(hours / 24, 1)) * np.log(relative)


def row_sums(a: Floats, b: Floats) -> Floats:
    """Of the product. Unlike a matrix product, it rounds alike on any number of threads."""
    return np.einsum("ij,ij->i", a, b)
