"""How far each fill is likely to be from the truth.

The truth in a gap is one more stretch of the meter's life, like the same hours in the weeks around
it. So those stretches are witnesses: each is given what the fill knew, the gap's energy or its
edges, and the fill's distance from them is the error to expect. That takes no second fill.
"""

import numpy as np

from cpi_spark.config import Config
from cpi_spark.meter.arrays import HOUR, Floats, Ints
from cpi_spark.meter.calendar import Calendar
from cpi_spark.meter.load import Estimate, Gaps, LoadProfile
from cpi_spark.meter.marks import Method

_WITNESSES = np.array([[-3], [-2], [-1], [1], [2], [3]])
"""In weeks from the gap, or in days where those weeks have gaps too."""
_EDGE_REACH = 3 * HOUR
"""In a gap this long, its edges give away half of the difference in level to a witness."""
_SAMPLES = 48
"""A long gap is judged by so many of its intervals."""
_GOLDEN = (5**0.5 - 1) / 2
"""Steps of this part of a stride spread the samples, so that they meet every time of day."""
_AT_ONCE = 2048
"""Gaps in a block, which bounds the memory."""

_BIAS = {
    Method.BLEND: (0.88, 0.93),
    Method.CPI: (0.96, 1.0),
    Method.LIKE_DAY: (1.12, 1.16),
    Method.LINEAR: (0.98, 1.08),
}
"""Actual error over the witnesses' distance on real meters, without and with a known energy.

`blend` and `cpi` choose days that are closer to the truth than a witness is, and `like_day` is
made of witnesses.
"""
_PINNED_BIAS = 0.25
"""Meeting a witness's edges adds their noise, which overstates a short gap's error by this part."""


def expected_error(load: LoadProfile, estimate: Estimate, config: Config) -> Floats:
    """For each gap, the expected sum of its intervals' absolute errors, in the input's unit.

    It is NaN only where the gap has no fill, or the load no two measured intervals.
    """
    gaps = load.gaps
    error = np.full(len(gaps), np.nan)
    history = np.pad(load.energy, 1, constant_values=np.nan)  # unknown beyond either end
    for days in (7, 1):
        pending = np.flatnonzero(np.isnan(error))
        for first in range(0, len(pending), _AT_ONCE):
            block = pending[first : first + _AT_ONCE]
            error[block] = _distance(history, load.calendar, gaps[block], estimate, days)
    if (unheard := np.isnan(error)).any():
        error[unheard] = _wandering(load.energy, gaps.length[unheard])
    error *= 1 - _PINNED_BIAS * _pinned(gaps, load.calendar.step)
    method = estimate.method[gaps.start]
    for which, (unknown, known) in _BIAS.items():
        error *= np.where(method == which, np.where(gaps.known, known, unknown), 1)
    if not config.signed:
        error[gaps.energy == 0] = 0
    return np.where(np.isnan(estimate.energy[gaps.start]), np.nan, error * gaps.length)


def _distance(
    history: Floats, calendar: Calendar, gaps: Gaps, estimate: Estimate, days: int
) -> Floats:
    """The mean distance in an interval between each gap's fill and its witnesses, or NaN."""
    period = days * calendar.slots
    count = np.minimum(gaps.length, _SAMPLES)
    offsets, at = np.cumsum(count) - count, _samples(gaps, count)
    fill = estimate.energy[at]
    donor_shift = (estimate.donor[at] - calendar.date[calendar.day[at]]) * calendar.slots
    edges = np.array([gaps.start, gaps.stop + 1])
    shifts = (_WITNESSES + np.sign(_WITNESSES) * (gaps.length // period)) * period

    def sums(amounts: np.ndarray) -> Floats:
        return np.add.reduceat(amounts, offsets, axis=1, dtype=float)

    shift = np.repeat(shifts, count, axis=1)
    witness = history.take(at + 1 + shift, mode="clip")
    heard = ~np.isnan(witness) & (shift != donor_shift)
    witness[~heard] = 0
    ours = fill * heard
    miss, size = ours - witness, np.abs(ours) + np.abs(witness)
    # With a known energy, a witness's surplus goes where its load is. Else its edges are met.
    gross = sums(size) + np.finfo(float).tiny
    miss -= size * np.repeat(gaps.known * sums(miss) / gross, count, axis=1)
    if not gaps.known.all():
        at_edges = history[edges] - history.take(edges + shifts[:, None], mode="clip")
        level = np.nansum(at_edges, axis=1) / np.maximum((~np.isnan(at_edges)).sum(axis=1), 1)
        miss -= heard * np.repeat(level * _pinned(gaps, calendar.step), count, axis=1)
    our_size = sums(np.abs(ours))
    to_our_scale = np.where(gaps.known & (our_size > 0), 2 * our_size / gross, 1)
    distance, voices = (sums(np.abs(miss)) * to_our_scale).sum(axis=0), sums(heard).sum(axis=0)
    return distance / np.where(voices >= count, voices, np.nan)


def _pinned(gaps: Gaps, step: int) -> Floats:
    """How much of each gap's level its edges tell, where no known energy tells it."""
    return ~gaps.known / (1 + gaps.length * step / _EDGE_REACH)


def _samples(gaps: Gaps, count: Ints) -> Ints:
    """One interval from each of so many equal strides through each gap."""
    number = np.arange(count.sum()) - np.repeat(np.cumsum(count) - count, count)
    within = (number + number * _GOLDEN % 1) * np.repeat(gaps.length / count, count)
    return np.repeat(gaps.start, count) + within.astype(np.int64)


def _wandering(energy: Floats, length: Ints) -> Floats:
    """Without witnesses: a random walk with the meter's steps, up to the spread of its load."""
    known = energy[~np.isnan(energy)]
    if len(known) < 2:
        return np.full(len(length), np.nan)
    step, spread = np.abs(np.diff(known)).mean(), np.abs(known - known.mean()).mean()
    return np.minimum(step * np.sqrt(length) / 2, spread)
