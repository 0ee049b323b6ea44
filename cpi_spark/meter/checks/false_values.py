"""Values of interval data that no consumption explains.

Size alone cannot tell, as a charger is thousands of times its standby. So a value far above the
rest is false unless it behaves like load. A `size` is an absolute mean power, in time order.
"""

import numpy as np

from cpi_spark.config import Config
from cpi_spark.errors import MeterError
from cpi_spark.meter.arrays import DAY, HOUR, Bools, Codes, Floats, Ints, runs
from cpi_spark.meter.checks import thresholds as limit
from cpi_spark.meter.checks import usual
from cpi_spark.meter.checks.findings import Rule

_CODES = np.unique(
    [(10**nines - 1) / 10**decimals for nines in range(3, 13) for decimals in range(nines - 2)]
    + [(2**bits - 1) / 10**decimals for bits in (15, 16, 24, 31, 32) for decimals in range(4)]
)
"""Nines from 999 on, and full binary words in units down to thousandths."""


def refuse_if_register(time: Ints, value: Floats) -> None:
    """Fail values that climb as only a register does: always, unevenly, and by little."""
    rise = np.diff(value)
    if np.count_nonzero(rise > 0) < limit.CLIMB_ROWS or rise.min() < 0:
        return
    rate = rise / np.diff(time)
    uneven = rate.std() > limit.CLIMB_SPREAD * rate.mean()
    by_little = limit.BURST_FACTOR * np.median(rise[rise > 0]) < np.median(value)
    if uneven and by_little and time[-1] - time[0] >= limit.CLIMB_SECONDS:
        raise MeterError(
            f"Its {len(value):,} values climb from {value[0]:g} to {value[-1]:g} and never fall, "
            "which values per interval do not. If it is cumulative, set `kind` to register."
        )


def false_values(time: Ints, value: Floats, hours: Floats, step: int, config: Config) -> Codes:
    """For each value, the `Rule` that shows it to be false, or 0. `hours` is what each covers."""
    rule = np.zeros(len(value), np.int8)
    size = np.abs(value if config.kind == "power" else value / hours)

    def reject(which: Bools, name: Rule) -> None:
        if which.any():
            rule[which & (rule == Rule.NONE)], size[which] = name, 0

    reject(negative_values(value, config), Rule.NEGATIVE)
    if config.max_power:
        reject(above_max_power(size, value, hours, config), Rule.ABOVE_MAX_POWER)
        return rule
    code = spells_a_code(value)
    load = np.where(code, 0, size)
    repeated = repeated_spikes(time, load, step)
    top = _peak_of_load(time, np.where(repeated, 0, load))
    reject(code & (size > limit.SUSTAINED_FACTOR * top), Rule.ERROR_CODE)
    reject(repeated | (size > limit.BURST_FACTOR * top), Rule.SPIKE)
    return rule


def negative_values(value: Floats, config: Config) -> Bools:
    """Mark the negative values of a meter that is not `signed`, or fail it if they are many.

    One repeated value such as -1 or -999.9 is a code for a missing reading, however many there are.
    """
    negative = np.zeros(len(value), bool) if config.signed else value < 0
    if np.count_nonzero(negative) > max(limit.RECURRING, limit.NEGATIVE_SHARE * len(value)):
        below = value[negative]
        is_code = below[0] % 1 == 0 or below[0] < -1 or spells_a_code(below[:1])[0]
        if below.min() != below.max() or not is_code:
            raise MeterError(
                f"{len(below):,} of its {len(value):,} values are negative. "
                "If it feeds energy back, or draws some on standby, set `signed`."
            )
    return negative


def above_max_power(size: Floats, value: Floats, hours: Floats, config: Config) -> Bools:
    """Mark the values above `max_power`, by over one unit where the meter counts whole ones."""
    assert config.max_power
    most = config.max_power * (1 + limit.ROUNDING)
    if size.max(initial=0) <= most:
        return np.zeros(len(size), bool)
    return size > most + usual.counting_unit(value) / (1 if config.kind == "power" else hours)


def spells_a_code(value: Floats) -> Bools:
    """Mark values such as 999.9 or 65535, which devices send when they have no reading."""
    size = np.abs(value)
    code = size >= _CODES[0] * (1 - limit.CODE_ERROR)
    if code.any():
        large = size[code]
        above = np.searchsorted(_CODES, large * (1 - limit.CODE_ERROR))
        code[code] = np.append(_CODES, np.inf)[above] < large * (1 + limit.CODE_ERROR)
    return code


def repeated_spikes(time: Ints, size: Floats, step: int) -> Bools:
    """Mark values far above the recurring peak, even if they are many and unequal.

    Lone ones are false from a hundred times that peak on, and short runs from a thousand times.
    The other values must show that the meter is in use: by their spread or by a daily shape for
    lone ones, and by both for runs, which a charge resembles.
    """
    high, top = far_above_recurring_peak(size, DAY // step, limit.REPEATED_SPIKE_FACTOR)
    if not high.any():
        return high
    varies, has_shape = not is_on_standby(size), has_daily_shape(time[~high], size[~high])
    start, stop = runs(high)
    length = stop - start
    lone = (length < limit.STAY_INTERVALS) & (not is_punctual(time, start))
    lowest = np.minimum.reduceat(size[high], np.cumsum(length) - length)
    huge = (lowest > limit.HUGE_RUN_FACTOR * top) & (length * step <= limit.HUGE_RUN_SECONDS)
    false = (lone & (varies or has_shape)) | (huge & (varies and has_shape))
    stays = lowest[~false & (length >= limit.STAY_INTERVALS)]
    if len(stays):  # a short charge is as high as the long ones
        false &= ~(lone & (lowest <= limit.SIMILAR_FACTOR * np.median(stays)))
    high[high] = np.repeat(false, length)
    return high


def has_daily_shape(time: Ints, size: Floats) -> bool:
    """Whether the hour of the day explains more of the sizes' variance than chance would."""
    hour = time % DAY // HOUR
    count = np.bincount(hour)
    means = np.bincount(hour, size) / np.maximum(count, 1)
    by_chance = np.count_nonzero(count) / len(size)
    return bool(means[hour].var() > (limit.DAILY_SHAPE_SHARE + by_chance) * size.var())


def far_above_recurring_peak(size: Floats, per_day: int, factor: float) -> tuple[Bools, float]:
    """Mark the sizes over `factor` times a peak that spikes cannot raise, and give that peak.

    It is what the meter holds for two intervals in a row on five days. It is raised to what the
    meter exceeds for a twentieth of the time in which it draws anything, unless the sizes far above
    it are of no one kind. Sizes have no NaN.
    """
    none = np.zeros(len(size), bool)
    if np.count_nonzero(size) < limit.ENOUGH_VALUES:
        return none, np.inf
    held = np.minimum(size[:-1], size[1:])
    days = np.maximum.reduceat(held, np.arange(0, len(held), per_day))
    top = usual.peak(days) if np.count_nonzero(days) >= limit.COMMON_VALUES else 0.0
    if size.max() <= factor * top:
        return none, top
    if not top or _are_alike(size[size > factor * top]) or is_on_standby(size):
        top = max(top, usual.lower_quantile(size[size > 0], 1 - limit.COMMON_SHARE))
    return size > factor * top, top


def _are_alike(size: Floats) -> bool:
    lower, upper = np.quantile(size, limit.SIMILAR_QUANTILES)
    return bool(upper <= limit.SIMILAR_FACTOR * lower)


def is_on_standby(size: Floats) -> bool:
    """Whether the meter's ordinary values are so alike that it draws next to nothing then."""
    ordinary = size[(size > 0) & (size <= limit.BURST_FACTOR * usual.typical(size))]
    low, high = np.quantile(ordinary, [limit.COMMON_SHARE, 1 - limit.COMMON_SHARE])
    levels = np.unique((ordinary / high).round(limit.LEVEL_DECIMALS))
    return bool(high <= limit.STANDBY_SPREAD * low or len(levels) <= limit.STANDBY_LEVELS)


def is_punctual(time: Ints, start: Ints) -> bool:
    """Whether most of these rows are at one time of day (or of the week), as under a timer."""
    if len(start) < limit.RECURRING:
        return False
    cycle = DAY if np.median(np.diff(time)) < limit.TIMER_STEP_SECONDS else 7 * DAY
    return bool(2 * np.unique(time[start] % cycle, return_counts=True)[1].max() > len(start))


def _peak_of_load(time: Ints, size: Floats) -> float:
    """The peak of the distinct sizes, or of the highest tier above it that behaves like load."""
    levels = np.unique(size)
    top = usual.peak(levels)
    high = levels[levels > limit.SUSTAINED_FACTOR * top]
    if len(high):
        jumps = np.flatnonzero(high[1:] > limit.SIMILAR_FACTOR * high[:-1]) + 1
        for tier in np.split(high, jumps)[::-1]:
            inside = (tier[0] <= size) & (size <= tier[-1])
            if _varies_in_a_stay(size, inside) or _is_common(inside) or _is_habit(time, inside):
                return usual.peak(size[inside])
    return top


def _varies_in_a_stay(size: Floats, inside: Bools) -> bool:
    start, stop = runs(inside)
    stays = stop - start >= limit.STAY_INTERVALS
    return any(np.ptp(size[a:b]) for a, b in zip(start[stays], stop[stays], strict=True))


def _is_common(inside: Bools) -> bool:
    return bool(inside.sum() >= max(limit.COMMON_VALUES, limit.COMMON_SHARE * len(inside)))


def _is_habit(time: Ints, inside: Bools) -> bool:
    """Whether a level comes back, mostly for several intervals or at one time of day."""
    start, stop = runs(inside)
    lasting = len(start) >= limit.RECURRING and 2 * np.count_nonzero(stop - start > 1) > len(start)
    return bool(lasting) or is_punctual(time, start)


def other_unit(energy: Floats, step: int) -> Bools:
    """Mark a stretch in Wh among kWh: a thousand times the usual, and as uneven as usual.

    `energy` has an entry for each grid point. A change that lasts to either end is not marked, as
    nothing shows which unit is meant.
    """
    size, per_day = np.abs(energy), DAY // step
    marked = np.zeros(len(size), bool)
    start, stop = runs(size > limit.UNIT_BAR_FACTOR * usual.typical(size))
    lasts = stop - start >= max(limit.UNIT_INTERVALS, limit.UNIT_SECONDS / step)
    lasts &= (start > 0) & (stop < len(size))
    for first, end in zip(start[lasts], stop[lasts], strict=True):
        then = np.arange(first, end)[:, None] + usual.shifts(np.array([end - first]), per_day)
        marked[first:end] = _resembles(
            size[first:end] / limit.UNIT_FACTOR, usual.taken_at(size, then)
        )
    return marked


def _resembles(given: Floats, other_days: Floats) -> bool:
    """Whether values are like the meter's on other days, which have a column each.

    They are if they have the usual sum and follow the usual shape. A home has little shape, so it
    is enough that their low, middle and high values are each the usual ones, and well apart.
    """
    shape = usual.quantile_of_rows(other_days, 0.5)
    if not (np.ptp(shape) > 0 and np.ptp(given) > 0):
        return False
    factor = limit.UNIT_FIT_FACTOR
    has_usual_sum = shape.sum() / factor < given.sum() < shape.sum() * factor
    if has_usual_sum and np.corrcoef(given, shape)[0, 1] >= limit.UNIT_CORRELATION:
        return True
    own, usual_ones = (np.nanquantile(one, limit.UNIT_QUANTILES) for one in (given, other_days))
    fits = (usual_ones / factor < own) & (own < usual_ones * factor)
    return bool(fits.all() and own[-1] > limit.STANDBY_SPREAD * own[0])
