"""Where each interval lies in local time: its day, and its slot on that day's wall clock."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from cpi_spark.config import Config
from cpi_spark.meter.arrays import DAY, Bools, Floats, Ints
from cpi_spark.meter.clock import clock_of

SATURDAY, SUNDAY = 5, 6
YEAR_DAYS = 365


def weekday_distances(alike: float, unlike: float) -> Floats:
    """For each two weekdays: 0 if the same, `alike` if both work or both rest, else `unlike`."""
    is_weekend = np.arange(7) >= SATURDAY
    return np.where(is_weekend[:, None] == is_weekend, alike, unlike) * (1 - np.eye(7))


@dataclass(frozen=True)
class Calendar:
    step: int
    """The length of an interval in seconds."""

    # For each interval:
    day: Ints
    """Counted from the first. An interval belongs to the day on which it starts."""
    slot: Ints
    """By the wall clock, so 08:00 is the same slot on days of 23, 24 and 25 hours."""

    # For each day:
    date: Ints
    """Days since 1970."""
    weekday: Ints
    """Monday is 0. A holiday counts as a Sunday."""
    holiday: Bools
    day_of_year: Ints
    size: Ints
    """How many intervals it has."""
    whole: Bools
    """False for a first or last day that the grid covers only partly."""

    @property
    def slots(self) -> int:
        """The number of intervals in a day of 24 hours."""
        return DAY // self.step


def calendar_of(starts: Ints, step: int, config: Config) -> Calendar:
    """The calendar of intervals of `step` seconds that begin at `starts` (seconds since 1970)."""
    wall = clock_of(config.timezone).wall(starts)
    dates = wall // DAY
    slot = (wall - dates * DAY) // step
    date = np.arange(dates.min(), dates.max() + 1)
    day = dates - date[0]
    size = np.bincount(day)
    whole = size > 0
    whole[0] &= slot[0] == 0
    whole[-1] &= slot[-1] == DAY // step - 1
    years = date.astype("M8[D]").astype("M8[Y]")
    holiday = np.zeros(len(date), bool)
    if config.holidays:
        numbers = np.unique(years.astype(np.int64)) + 1970
        holiday = np.isin(date, [d for n in numbers for d in _holidays(config.holidays, int(n))])
    return Calendar(
        step=step,
        day=day,
        slot=slot,
        date=date,
        weekday=np.where(holiday, SUNDAY, (date + 3) % 7),
        holiday=holiday,
        day_of_year=date - years.astype("M8[D]").astype(np.int64) + 1,
        size=size,
        whole=whole,
    )


@cache
def _holidays(region: str, year: int) -> list[int]:
    import holidays

    country, _, subdivision = region.partition("-")
    found = holidays.country_holidays(country, subdiv=subdivision or None, years=year)
    return np.array(list(found), "M8[D]").astype(np.int64).tolist()
