"""Estimating the gaps of one meter: choosing the method, running it, and judging the result."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cpi_spark.config import Config
from cpi_spark.meter.arrays import Bools, Floats
from cpi_spark.meter.checks.findings import MeterWarning
from cpi_spark.meter.donors.weekly import with_fallback
from cpi_spark.meter.expected_error import expected_error
from cpi_spark.meter.intervals import Intervals, loads_of
from cpi_spark.meter.load import Estimate
from cpi_spark.meter.methods import choose_method, estimate_gaps, uses_neighbours
from cpi_spark.meter.neighbours.group import Neighbours, bounds_of
from cpi_spark.meter.neighbours.selection import predictors_for
from cpi_spark.meter.neighbours.trial import with_neighbours


@dataclass(frozen=True)
class MeterEstimate:
    estimate: Estimate
    """With an entry for each of the meter's intervals."""
    expected_error: Floats
    """For each gap, in the input's unit of energy; NaN where it was not asked for."""
    neighbours_helped: Bools
    """For each gap."""
    method: str
    """The one that was asked for, or that `auto` chose."""
    warnings: tuple[MeterWarning, ...]


def estimate_meter(
    intervals: Intervals,
    step: int,
    config: Config,
    with_errors: bool,
    neighbours: Neighbours | None = None,
) -> MeterEstimate:
    """Estimate every gap of a meter whose intervals last `step` seconds.

    A meter that changed its unit has a load profile for each unit. The longest one chooses the
    method, and Prophet is fitted for that one alone.
    """
    loads = loads_of(intervals, step, config)
    main = max(loads, key=lambda load: len(load.energy))
    method = choose_method(main, config)
    results, errors, warnings = [], [], []
    for load, bounds in zip(loads, bounds_of(loads, intervals), strict=True):
        options = config if load is main else replace(config, weekly_pattern="fast")
        alone, failure = with_fallback(partial(estimate_gaps, load, method), options)
        if failure:
            warnings.append(_prophet_warning(failure, intervals))
        predictors = None
        if neighbours and len(load.gaps) and uses_neighbours(method):
            predictors = predictors_for(load, bounds, neighbours())
        results.append(with_neighbours(load, alone, predictors, method, config))
        error = np.full(len(load.gaps), np.nan)
        if with_errors and len(error):
            error = expected_error(load, alone, config) * results[-1].error_ratio
        errors.append(error)
    estimate = Estimate(
        np.concatenate([each.estimate.energy for each in results]),
        np.concatenate([each.estimate.method for each in results]),
        np.concatenate([each.estimate.donor for each in results]),
    )
    helped = np.concatenate([each.gaps for each in results])
    return MeterEstimate(estimate, np.concatenate(errors), helped, method, tuple(warnings))


def _prophet_warning(failure: str, intervals: Intervals) -> MeterWarning:
    message = (
        f"Prophet failed ({failure}), so the gaps were filled with the fast weekly pattern, which "
        "is as accurate. Set weekly_pattern=fast to skip Prophet."
    )
    first, last = int(intervals.start[0]), int(intervals.end[-1])
    return MeterWarning(first, last, "prophet_failed", message, energy_at_stake=0.0)
