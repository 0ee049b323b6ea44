"""Array types, and the few operations on runs that numpy lacks."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Codes = NDArray[np.int8]

HOUR = 3_600
DAY = 86_400

# glibc keeps freed memory only up to twice the largest block that it has seen freed. Without this
# one, it would return each meter's arrays to the system, and a fill would take a quarter longer.
np.empty(2**23, np.uint8)


def runs(mask: Bools) -> tuple[Ints, Ints]:
    """The start and the exclusive stop of each run of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def changes(*keys: np.ndarray) -> Ints:
    """The positions at which a run of equal keys starts."""
    differs = np.zeros(len(keys[0]), bool)
    differs[:1] = True
    for key in keys:
        differs[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(differs)


def ranges(start: Ints, stop: Ints) -> Ints:
    """`arange(start, stop)` for each pair, joined."""
    length = stop - start
    return np.arange(length.sum()) + np.repeat(start - (np.cumsum(length) - length), length)


def steps_passed(steps: Ints, times: Ints) -> Ints:
    """How many of a few sorted steps each time has reached. Quick if the times are sorted too."""
    if len(times) > len(steps) and (times[1:] >= times[:-1]).all():
        reached = np.diff(np.searchsorted(times, steps), prepend=0, append=len(times))
        return np.repeat(np.arange(len(steps) + 1), reached)
    return np.searchsorted(steps, times, "right")
