"""Choosing a meter's method by trial: hide some known readings, and see which comes closest."""

import zlib
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from cpi_spark.config import Config
from cpi_spark.meter.arrays import DAY, runs
from cpi_spark.meter.donors.singles import interpolate_singles
from cpi_spark.meter.load import Estimate, Gaps, LoadProfile

FAVOURITE = "blend"
"""The most accurate on most meters, so it fills unless another does clearly better."""
_TRIALS = 60
_FEWEST_TRIALS = 10
_HIDDEN_SHARE = 0.15
"""Hiding more would take away the donors that the real gaps will have."""
_LONGEST = 3 * DAY
_CLEARLY = 2.5
"""In standard errors of the difference between two methods, over the trial gaps."""


def choose(
    load: LoadProfile,
    methods: Iterable[str],
    fill: Callable[[LoadProfile, str, Config], Estimate],
    config: Config,
) -> str:
    """The method with the least absolute error on trial gaps as long as the meter's own."""
    trials = trial_gaps(load)
    if len(trials) < _FEWEST_TRIALS:
        return FAVOURITE
    energy = interpolate_singles(load)[0].energy  # or hardly a day would be complete
    energy[trials.intervals] = np.nan
    hidden, truth = replace(load, energy=energy, gaps=trials), load.energy[trials.intervals]
    config = replace(config, weekly_pattern="fast")  # Prophet is fitted for the real gaps alone
    errors = {
        method: trials.sums(np.abs(fill(hidden, method, config).energy[trials.intervals] - truth))
        for method in methods
    }

    def sure_gain(method: str) -> float:
        gain = errors[FAVOURITE] - errors[method]
        chance = _CLEARLY * gain.std(ddof=1) / np.sqrt(len(gain))
        return float(gain.mean() - chance - 1e-9 * np.abs(truth).mean())

    best = max(errors, key=sure_gain)
    return best if sure_gain(best) > 0 else FAVOURITE


def trial_gaps(load: LoadProfile) -> Gaps:
    """Copies of the meter's gaps, laid over its known intervals at places that its data seeds."""
    gaps = load.gaps
    first, stop = runs(~np.isnan(load.energy))
    room = stop - first - 2  # a known interval stays on either side
    if not len(gaps) or not (room > 0).any():
        return gaps[np.zeros(0, np.int64)]
    rng = np.random.default_rng(
        zlib.crc32(np.append(gaps.start, gaps.stop).astype("<i8").tobytes())
    )
    budget = _HIDDEN_SHARE * room[room > 0].sum()
    longest = max(2, min(_LONGEST // load.calendar.step, room.max(), int(budget / 8)))
    # Long gaps hold most of the error, but many short trials tell more than a few long ones.
    chance = np.sqrt(gaps.length)
    models = gaps[rng.choice(len(gaps), _TRIALS, p=chance / chance.sum())]
    taken = np.isnan(load.energy)
    places = rng.choice(np.flatnonzero(~taken), (_TRIALS, 8))
    found = []
    for length, known, starts in zip(
        np.minimum(models.length, longest), models.known, places, strict=True
    ):
        for start in starts[(starts > 0) & (starts + length < len(taken))]:
            if length <= budget and not taken[start - 1 : start + length + 1].any():
                taken[start : start + length] = True
                budget -= length
                held = load.energy[start : start + length].sum() if known else np.nan
                found.append((start, start + length, held))
                break
    start, stop, energy = np.array(sorted(found)).reshape(-1, 3).T
    return Gaps(start.astype(np.int64), stop.astype(np.int64), energy)
