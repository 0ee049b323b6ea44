"""What a meter's rows suggest about the options, whatever the options say."""

import numpy as np

from cpi_spark.meter.arrays import DAY, HOUR, Ints
from cpi_spark.meter.clock import Clock, clock_of
from cpi_spark.meter.rows import NO_TIME, RawRows

ZONES_THAT_CHANGE = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York"),
    *("Australia/Sydney", "Pacific/Auckland", "America/Santiago"),
)
"""One for each common rule of clock changes."""


def likely_kind(rows: RawRows) -> str | None:
    """register, signed (a register that also falls), interval, or None if the values are flat."""
    usable = (rows.time != NO_TIME) & np.isfinite(rows.value)
    values = rows.value[usable][np.argsort(rows.time[usable], kind="stable")]
    steps = np.diff(values)
    if np.count_nonzero(steps) < 5:
        return None
    if np.count_nonzero(steps < 0) < 0.15 * np.count_nonzero(steps):
        return "register"
    return "signed" if steps.std() < 0.01 * values.std() else "interval"


def likely_label(rows: RawRows, timezone: str) -> str | None:
    """Whole days of intervals begin at midnight if stamped at their start, and else end there."""
    stamped = rows.time != NO_TIME
    if not stamped.any():
        return None
    time = rows.time[stamped]
    wall = np.where(rows.wall[stamped], time, clock_of(timezone).wall(time))
    begins, ends = wall.min() % DAY == 0, wall.max() % DAY == 0
    return None if begins == ends else "start" if begins else "end"


def likely_zone(rows: RawRows) -> str | None:
    """A zone whose clock changes explain an hour that the wall-clock stamps skip or repeat."""
    time, count = np.unique(rows.time[rows.wall & (rows.time != NO_TIME)], return_counts=True)
    if len(time) < 2 or (step := int(np.median(np.diff(time)))) > HOUR:
        return None
    twice = count >= 2 * np.median(count)
    scores = {zone: _evidence(clock_of(zone), time, twice, step) for zone in ZONES_THAT_CHANGE}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] > 0 else None


def _evidence(clock: Clock, time: Ints, twice: np.ndarray, step: int) -> int:
    """Points for each change that the stamps follow, and against each skipped hour they fill."""
    score = 0
    for change in np.flatnonzero((time[0] < clock.changes) & (clock.changes < time[-1])):
        old, new = clock.changes[change] + clock.offsets[change : change + 2]
        first, last = np.searchsorted(time, sorted((old, new)))
        if new < old:
            score += 2 * int(last > first and twice[first:last].all())
        elif last - first > 1 or (last > first and new in time[last : last + 1]):
            score -= 2
        elif first > 0 and last < len(time) and time[last] - time[first - 1] <= HOUR + 2 * step:
            score += 2 if last == first else 1  # some meters stamp the change by the old clock
    return score
