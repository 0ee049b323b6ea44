"""How a meter's load differs from its usual day. This is what neighbours have in common."""

from dataclasses import dataclass

import numpy as np

from cpi_spark.meter.arrays import Floats
from cpi_spark.meter.donors.days import by_day
from cpi_spark.meter.load import LoadProfile

_USUAL_DAYS = {1: 0.4, 2: 0.3, 3: 0.3, 7: 1.0, 14: 0.7, 21: 0.5}
"""A day's usual load is the mean of the days so far before and after it, with these weights."""
_MOST_DEVIATIONS = 4
"""A residual is cut off here, so that a few spikes cannot make a correlation."""


@dataclass(frozen=True)
class Residuals:
    """Each array has an entry for each interval of the load, and NaN where that is not known."""

    unit: float
    """The standard deviation of the load around its usual day, in the input's unit of energy."""
    whole: Floats
    """The load less its usual day, in multiples of `unit`."""
    within_day: Floats
    """`whole` less its mean over 24 hours. Unrelated meters often share a trend, but not this."""


def residuals_of(load: LoadProfile) -> Residuals | None:
    """None if the load never differs from its usual day, or is too short to have one."""
    calendar = load.calendar
    usual = _usual_days(by_day(load.energy, calendar))[calendar.day, calendar.slot]
    difference = load.energy - usual
    known = ~np.isnan(difference)
    unit = float(difference[known].std()) if known.any() else 0.0
    if unit <= 1e-9 * np.abs(load.energy[known]).max(initial=0):
        return None
    whole = np.clip(difference / unit, -_MOST_DEVIATIONS, _MOST_DEVIATIONS)
    reach = max(calendar.slots // 2, 3)  # daily values are compared with their week
    total, count = (_moving_sum(each, reach) for each in (np.where(known, whole, 0), known))
    return Residuals(unit, whole, whole - total / np.maximum(count, 1))


def _usual_days(profile: Floats) -> Floats:
    reach, days = max(_USUAL_DAYS), len(profile)
    known = ~np.isnan(profile)
    padded = np.pad([np.where(known, profile, 0), known], ((0, 0), (reach, reach), (0, 0)))
    sums = np.zeros((2, *profile.shape))
    for apart, weight in _USUAL_DAYS.items():
        sums += weight * (
            padded[:, reach - apart :][:, :days] + padded[:, reach + apart :][:, :days]
        )
    return sums[0] / np.where(sums[1] > 0, sums[1], np.nan)


def _moving_sum(values: np.ndarray, reach: int) -> Floats:
    """The sum of each value and the `reach` values on either side of it."""
    running = np.cumsum(np.pad(values, (reach + 1, reach)), dtype=float)
    return running[2 * reach + 1 :] - running[: -2 * reach - 1]
