"""Using a meter's neighbours where trial gaps show that they help."""

from dataclasses import dataclass, replace

import numpy as np

from cpi_spark.config import Config
from cpi_spark.meter.arrays import Bools, Floats
from cpi_spark.meter.load import Estimate, Gaps, LoadProfile, Predictors
from cpi_spark.meter.methods import estimate_gaps
from cpi_spark.meter.trials import Trials, lower_bound

_STANDARD_ERRORS = 0.5
"""The neighbours' gain over the trial gaps must exceed so many of its standard errors."""
_ROOM_FOR = 20
"""In a short history, trial gaps are cut until so many fit. What helps in them helps in longer."""
_LEAST_ERROR = 0.02
"""Of the error alone: even a perfect neighbour leaves an expected error."""


@dataclass(frozen=True)
class Helped:
    estimate: Estimate
    gaps: Bools
    """For each gap, whether neighbours changed its fill."""
    error_ratio: Floats
    """For each gap, its expected error over that of filling alone."""


def with_neighbours(
    load: LoadProfile, alone: Estimate, predictors: Predictors | None, method: str, config: Config
) -> Helped:
    """Fill again with the neighbours, if that beats filling alone on the meter's trial gaps.

    A gap during which no neighbour has a value keeps its fill from `alone`, bit for bit.
    """
    gaps = load.gaps
    unhelped = Helped(alone, np.zeros(len(gaps), bool), np.ones(len(gaps)))
    if predictors is None or not (explained := _explained(predictors, gaps)).any():
        return unhelped
    if not (gain := _trial_gain(load, predictors, method, config)):
        return unhelped
    together = estimate_gaps(replace(load, predictors=predictors), method, config)
    change = gaps.sums(np.abs(together.energy - alone.energy)[gaps.intervals])
    helped = (explained > 0) & (change > 1e-9 * gaps.sums(np.abs(alone.energy[gaps.intervals])))
    kept = gaps[~helped].intervals
    together.energy[kept], together.method[kept] = alone.energy[kept], alone.method[kept]
    together.donor[kept] = alone.donor[kept]
    return Helped(together, helped, np.maximum(1 - gain * explained * helped, _LEAST_ERROR))


def _explained(predictors: Predictors, gaps: Gaps) -> Floats:
    """For each gap, the mean of `Predictors.explained` over its intervals."""
    return gaps.sums(predictors.explained[gaps.intervals]) / gaps.length


def _trial_gain(load: LoadProfile, predictors: Predictors, method: str, config: Config) -> float:
    """The share of the error that neighbours remove, per unit of `explained`; 0 if unproven."""
    if (trials := Trials.of(load, _ROOM_FOR)) is None:
        return 0.0
    alone, together = (
        trials.errors(estimate_gaps(replace(trials.load, predictors=each), method, config))
        for each in (None, predictors)
    )
    removable = (alone * _explained(predictors, trials.load.gaps)).sum()
    if not removable > 0 or lower_bound(alone - together, _STANDARD_ERRORS) <= 0:
        return 0.0
    return float((alone - together).sum() / removable)
