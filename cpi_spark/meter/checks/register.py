"""Validation of a register: which readings are false, and where the series breaks.

An implausible step is either bridged, by dropping the few readings that stand out of line, or it
is a break between two segments, as after a reset or a change of meter.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from cpi_spark.config import Config
from cpi_spark.errors import MeterError
from cpi_spark.meter.arrays import DAY, HOUR, Bools, Floats, Ints, changes, ranges
from cpi_spark.meter.checks.findings import Rule
from cpi_spark.meter.checks.plausible import Allowance, catch_up, register_allowance, with_stays
from cpi_spark.meter.rows import OrderedRows

_Rise = TypeVar("_Rise", float, Floats)
_FEW = 3
"""So many readings on either side of a fall may always be dropped to bridge it."""
_LONGEST_DIP = 100
_LONGEST_EXCURSION = 7 * DAY
"""A register that is out of line for longer has been replaced, even if it later fits again."""


def unwrapped(rise: _Rise, rollover: float | None) -> _Rise:
    """The shorter way round, for a register that wraps."""
    return rise - rollover * np.round(rise / rollover) if rollover else rise


@dataclass(frozen=True)
class _Levels:
    """The values that a register takes in turn. Repeats count once, so a day of zeros is one."""

    value: Floats
    reached: Ints
    left: Ints
    held_back: Floats
    """The energy that may have flowed while the register stood at this level."""
    count: Ints
    allowance: Allowance
    config: Config

    def rise(self, before: Ints, after: Ints) -> Floats:
        return unwrapped(self.value[after] - self.value[before], self.config.rollover)

    def within_allowance(self, before: Ints, after: Ints) -> Bools:
        allowed = self.allowance.over(self.reached[after] - self.left[before])
        return np.abs(self.rise(before, after)) <= allowed + self.held_back[before]

    def follows(self, before: Ints, after: Ints) -> Bools:
        forward = self.config.signed | (self.rise(before, after) >= 0)
        return forward & self.within_allowance(before, after)

    def can_bridge(self, before: Ints, after: Ints) -> Bools:
        """One level does not outweigh many, so the next must confirm where a long bridge lands."""
        fits = self.follows(before, after)
        long = after - before - 1 > _FEW
        fits[long & (after + 1 == len(self.value))] = False
        landing = after[fits & long]
        fits[fits & long] = self.follows(landing, landing + 1)
        return fits


def validate_register(readings: OrderedRows, step: int, config: Config) -> tuple[OrderedRows, Ints]:
    """The plausible readings, and the instant at which each segment after the first begins."""
    if config.stuck_after and len(readings) > 1:
        readings = readings.without(_stuck(readings, config), Rule.STUCK_REGISTER)
    if len(readings) < 2:
        return readings, np.zeros(0, np.int64)
    rise = unwrapped(np.diff(readings.value), config.rollover)
    seconds = np.diff(readings.time)
    at_least_a_step = np.maximum(seconds, step)
    allowance = register_allowance(readings.value, rise, at_least_a_step, step, config)
    if (config.signed or rise.min() >= 0) and (np.abs(rise) <= allowance.over(seconds)).all():
        return readings, np.zeros(0, np.int64)
    allowance = with_stays(allowance, rise, at_least_a_step, step, config)
    levels = _levels(readings, allowance, config)
    each = np.arange(len(levels.value))
    cuts = np.flatnonzero(~levels.follows(each[:-1], each[1:])) + 1
    if not len(cuts):
        return readings, cuts
    _refuse_if_no_register(levels, cuts)
    kept, unbridged = _bridge(levels, cuts, step)
    starts = _confirmed(levels, kept, unbridged, step)
    false = np.repeat(~kept, levels.count)
    return readings.without(false, Rule.OUT_OF_LINE), levels.reached[starts[1:]]


def _levels(readings: OrderedRows, allowance: Allowance, config: Config) -> _Levels:
    time, value = readings.time, readings.value
    first = changes(value)
    count = np.diff(first, append=len(value))
    value, reached, left = value[first], time[first], time[first + count - 1]
    held_back = catch_up(reached, left, unwrapped(np.diff(value), config.rollover), allowance)
    # A register may stand still and then catch up. Zeros do not earn that, nor does a stated limit.
    held_back[(value == 0) | (config.max_power is not None)] = 0
    return _Levels(value, reached, left, held_back, count, allowance, config)


def _refuse_if_no_register(levels: _Levels, cuts: Ints) -> None:
    """Falls of an ordinary size that come often, or one after another, are not faults."""
    falls = cuts[levels.within_allowance(cuts - 1, cuts)]
    often = len(falls) >= _FEW and 4 * len(falls) > len(levels.value)
    third_in_a_row = np.count_nonzero(falls[2:] - falls[:-2] == 2)
    if often or third_in_a_row >= max(2, len(levels.value) // 5_000):
        raise _no_register(f"It falls {len(falls):,} times in {levels.count.sum():,} readings")


def _no_register(finding: str) -> MeterError:
    return MeterError(
        f"{finding}, which a register does not. If these are values per interval, set `kind` to "
        "energy or power. If the meter also runs backwards, set `signed`."
    )


def _bridge(levels: _Levels, cuts: Ints, step: int) -> tuple[Bools, list[int]]:
    """Walk the implausible steps in order. Gives the levels kept, and where segments start."""
    kept = np.ones(len(levels.value), bool)
    most_breaks = max(10, int(levels.reached[-1] - levels.reached[0]) // (3 * DAY))
    whole_is_rare = np.mean(levels.value % 1 == 0) < 0.05
    starts, settled = [0], 0
    for position, cut in enumerate(cuts):
        if cut <= settled:
            continue
        later_cuts = cuts[position + 1 : position + 1 + _LONGEST_DIP]
        for before, after in _bridges(levels, kept, starts[-1], cut, later_cuts, step):
            fits = levels.can_bridge(before, after)
            if fits.any():
                left, settled = _cheapest(levels, kept, before[fits], after[fits], whole_is_rare)
                kept[left + 1 : settled] = False
                break
        else:
            starts.append(int(cut))
            if len(starts) > 2 * most_breaks:  # twice, as a false reading can start one too
                raise _no_register(f"It starts anew over {most_breaks} times")
    return kept, starts


def _bridges(
    levels: _Levels, kept: Bools, segment_start: int, cut: int, later_cuts: Ints, step: int
) -> Iterator[tuple[Ints, Ints]]:
    """Pairs of levels that might be neighbours once all between them are dropped; near ones first.

    A jump up is only bridged to where the register has come down again. Any other bridge would
    merely wait until enough time has passed to excuse the jump.
    """
    last = np.array([cut - 1])
    jump = levels.rise(last, last + 1)[0]
    oldest = max(segment_start, cut - 4 * _LONGEST_DIP)
    behind = oldest + np.flatnonzero(kept[oldest:cut])[::-1]
    if jump < 0 and not levels.config.signed:
        # A new meter soon climbs past a small old register, which does not make it a dip.
        from_scratch = levels.value[cut] < levels.value[cut - 1] / 2
        reach = _FEW if from_scratch else max(_FEW, min(_LONGEST_DIP, DAY // step))
        for width in (_FEW, reach):
            before = behind[: width + 1]
            after = np.arange(cut, min(cut + width + 1, len(kept)))
            yield np.repeat(before, len(after)), np.tile(after, len(before))
    soon = later_cuts[later_cuts - cut <= _LONGEST_EXCURSION // step]
    before, after = _past_zeros(levels, behind, np.append(cut, soon))
    if jump > 0:
        soon = soon[levels.rise(last, soon) < np.maximum(jump, levels.rise(last, soon - 1))]
    yield np.append(np.full(len(soon), cut - 1), before), np.append(soon, after)


def _past_zeros(levels: _Levels, behind: Ints, landings: Ints) -> tuple[Ints, Ints]:
    """Bridges that also drop a zero at either end, as a gap beside it can excuse its other step.

    The register must go on nearer to where it was than to zero; else the zero was a reset.
    """
    zeros = landings[(levels.value[landings] == 0) & (landings + 1 < len(levels.value))]
    before, after = np.full(len(zeros), behind[0]), zeros + 1
    if levels.value[behind[0]] == 0 and len(behind) > 1:
        before = np.append(before, np.full(len(landings), behind[1]))
        after = np.append(after, landings)
    resumes = np.abs(levels.rise(before, after)) < np.abs(levels.value[after])
    return before[resumes], after[resumes]


def _cheapest(
    levels: _Levels, kept: Bools, before: Ints, after: Ints, whole_is_rare: bool
) -> tuple[int, int]:
    """The bridge that drops the fewest levels, then a zero, the fewest readings, or a rounded one.

    If all that is equal, the later reading is the false one.
    """
    low, high = before.min(), after.max()
    value, alive = levels.value[low:high], kept[low:high]

    def dropped(amount: np.ndarray) -> np.ndarray:
        running = np.cumsum(amount * alive)
        return running[after - low - 1] - running[before - low]

    rounded = (value % 1 == 0) & whole_is_rare
    costs = (dropped(alive), -dropped(value == 0), dropped(levels.count[low:high]))
    best = np.lexsort((-before, -dropped(rounded), *costs[::-1]))[0]
    return int(before[best]), int(after[best])


def _confirmed(levels: _Levels, kept: Bools, starts: list[int], step: int) -> Ints:
    """Drop, in place, segments of one level: nothing shows that the register really stood there.

    A day at a value other than zero is let stand, as that is an empty house.
    """
    first = np.array(starts)
    lone = np.add.reduceat(kept, first, dtype=np.int64) == 1
    lone &= (levels.value[first] == 0) | (levels.count[first] * step < max(DAY, 2 * step))
    if lone.all():
        return first
    kept[first[lone]] = False
    return first[~lone]


def _stuck(readings: OrderedRows, config: Config) -> Bools:
    """Mark the repeats of a value that is held for long and ends in an unusual step."""
    assert config.stuck_after
    time, value = readings.time, readings.value
    rate = np.abs(unwrapped(np.diff(value), config.rollover)) / np.diff(time)
    level = changes(value)
    first, last = level[:-1], level[1:] - 1
    held = (time[last] - time[first] >= config.stuck_after.total_seconds()) & (value[first] != 0)
    first, last = first[held], last[held]
    ordinary = np.delete(rate, last)
    ordinary = ordinary[ordinary > 0]
    stuck = np.zeros(len(value), bool)
    if len(first) and len(ordinary):
        # Unusual is above the meter's peaks, or twice what that hour of the day sees. The second
        # finds a quiet night's catch-up, and leaves a solar meter's dawn alone.
        bar = np.full(24, 1.25 * np.quantile(ordinary, 0.95, method="lower"))
        hour = time[1:] % DAY // HOUR
        for one in np.unique(hour[last]):
            if len(same_hour := rate[hour == one]) >= 7:
                usual = np.quantile(same_hour, 0.9, method="lower")
                bar[one] = np.clip(bar[one], 1.25 * usual, 2 * max(usual, np.median(ordinary) / 2))
        caught_up = rate[last] > bar[hour[last]]
        stuck[ranges(first[caught_up] + 1, last[caught_up] + 1)] = True
    return stuck
