"""How far a register can move between two readings, going by its history or by `max_power`."""

from dataclasses import dataclass

import numpy as np

from cpi_spark.config import Config
from cpi_spark.meter.arrays import DAY, HOUR, Floats, Ints, runs
from cpi_spark.meter.checks import thresholds as limit
from cpi_spark.meter.checks.usual import counting_unit, peak


@dataclass(frozen=True)
class Allowance:
    """The most energy that can pass between two readings: a fixed part, and one for each second."""

    at_once: float
    per_second: float

    @classmethod
    def of_peak(cls, rate: float, step: int) -> "Allowance":
        """For a meter whose peak is `rate`, in energy per second, and whose interval is `step`."""
        sustained = limit.SUSTAINED_FACTOR
        return cls((limit.BURST_FACTOR - sustained) * rate * step, sustained * rate)

    def over(self, seconds: Ints) -> Floats:
        return self.at_once + self.per_second * seconds


def register_allowance(
    value: Floats, rise: Floats, seconds: Ints, step: int, config: Config
) -> Allowance:
    """The allowance of a register with these readings, which `rise` in so many `seconds` each.

    A register of whole kWh may always move by one, however short the time.
    """
    if config.max_power:
        return Allowance(counting_unit(rise), config.max_power / HOUR * (1 + limit.ROUNDING))
    rate = rise / seconds
    # A mean over a gap is no peak, and may itself be a change of meter.
    single = (seconds < 2 * step) & (rise != 0)
    rate = rate[single] if np.count_nonzero(single) >= limit.ENOUGH_VALUES else rate[rise != 0]
    # Each false reading shows as a fall, and adds a false rise or two.
    if config.signed:
        size = _sizes_not_undone(rate)
        first_guess = peak(size, int(limit.SIGNED_FAULT_SHARE * len(rate)))
        falls = np.count_nonzero(rate[size > limit.BURST_FACTOR * first_guess] < 0)
        faults = limit.FALSE_STEPS_PER_SIGNED_FALL * int(falls)
    else:
        size, faults = rate, limit.FALSE_RISES_PER_FALL * int(np.count_nonzero(rate < 0))
    if len(rise) >= limit.ENOUGH_VALUES and np.count_nonzero(size > 0) <= 1 and value.any():
        # A lone step cannot vouch for itself. The only scale left is all that was counted before.
        counted = float(np.abs(value[value != 0]).min())
        return Allowance(counted, counted / DAY)
    return Allowance.of_peak(peak(size, faults), step)


def _sizes_not_undone(rate: Floats) -> Floats:
    """The size of each step, but 0 for a step away and straight back, however many there are."""
    size = np.abs(rate)
    away = np.flatnonzero(limit.BURST_FACTOR * np.abs(rate[:-1] + rate[1:]) < size[1:])
    size[away] = size[away + 1] = 0
    return size


def with_stays(
    allowance: Allowance, rise: Floats, seconds: Ints, step: int, config: Config
) -> Allowance:
    """Widen an allowance to rare use: similar steps in a row that the register does not undo."""
    if config.max_power:
        return allowance
    rate = np.where(np.abs(rise) > allowance.over(seconds), rise / seconds, np.nan)
    ratio = rate[1:] / rate[:-1]
    start, last = runs((ratio >= 1 / limit.SIMILAR_FACTOR) & (ratio <= limit.SIMILAR_FACTOR))
    long = last - start + 1 >= limit.STAY_INTERVALS
    top = 0.0
    for first, stop in zip(start[long], last[long] + 1, strict=True):
        undone = (rate[max(first - 1, 0) : stop + 1] * rate[first] < 0).any()
        if not undone and (config.signed or rate[first] > 0):
            top = max(top, peak(np.abs(rate[first:stop])))
    return Allowance.of_peak(top, step) if top else allowance


def catch_up(reached: Ints, left: Ints, rise: Floats, allowance: Allowance) -> Floats:
    """For each value that a register took in turn, the energy it may have missed while it stood.

    `reached` and `left` are the instants of its first and last reading at each value. The energy
    follows its mean rate, or the rate just before or after if that season is busier. The first day
    is allowed what a gap is, as the mean of a meter that is mostly idle says little.
    """
    ordinary = np.abs(rise) <= allowance.over(reached[1:] - left[:-1])
    counted = np.append(0, np.cumsum(np.abs(rise) * ordinary))
    mean = counted[-1] / max(1, np.diff(reached)[ordinary].sum())
    stood = np.flatnonzero(left > reached)
    start, end = reached[stood], left[stood]
    seconds = end - start
    before = counted[stood] - np.interp(start - seconds, reached, counted)
    after = np.interp(end + seconds, left, counted) - counted[stood]
    usual = np.maximum(mean * seconds, np.maximum(before, after))
    held = np.zeros(len(reached))
    held[stood] = limit.CATCH_UP_FACTOR * usual + allowance.per_second * np.minimum(seconds, DAY)
    return held
