"""Estimating the gaps of one meter: choosing the method, running it, and judging the result."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cpi_spark.config import Config
from cpi_spark.meter.arrays import Floats
from cpi_spark.meter.checks.findings import MeterWarning
from cpi_spark.meter.donors.weekly import with_fallback
from cpi_spark.meter.expected_error import expected_error
from cpi_spark.meter.intervals import Intervals, loads_of
from cpi_spark.meter.load import Estimate
from cpi_spark.meter.methods import choose_method, estimate_gaps


@dataclass(frozen=True)
class MeterEstimate:
    estimate: Estimate
    """With an entry for each of the meter's intervals."""
    expected_error: Floats
    """For each gap, in the input's unit of energy; NaN where it was not asked for."""
    method: str
    """The one that was asked for, or that `auto` chose."""
    warnings: tuple[MeterWarning, ...]


def estimate_meter(
    intervals: Intervals, step: int, config: Config, with_errors: bool
) -> MeterEstimate:
    """Estimate every gap of a meter whose intervals last `step` seconds.

    A meter that changed its unit has a load profile for each unit. The longest one chooses the
    method, and Prophet is fitted for that one alone.
    """
    loads = loads_of(intervals, step, config)
    main = max(loads, key=lambda load: len(load.energy))
    method = choose_method(main, config)
    estimates, warnings = [], []
    for load in loads:
        options = config if load is main else replace(config, weekly_pattern="fast")
        estimate, failure = with_fallback(partial(estimate_gaps, load, method), options)
        estimates.append(estimate)
        if failure:
            warnings.append(_prophet_warning(failure, intervals))
    error = np.full(len(intervals.gaps), np.nan)
    if with_errors and len(error):
        error = np.concatenate(
            [expected_error(*pair, config) for pair in zip(loads, estimates, strict=True)]
        )
    joined = Estimate(
        np.concatenate([each.energy for each in estimates]),
        np.concatenate([each.method for each in estimates]),
        np.concatenate([each.donor for each in estimates]),
    )
    return MeterEstimate(joined, error, method, tuple(warnings))


def _prophet_warning(failure: str, intervals: Intervals) -> MeterWarning:
    message = (
        f"Prophet failed ({failure}), so the gaps were filled with the fast weekly pattern, which "
        "is as accurate. Set weekly_pattern=fast to skip Prophet."
    )
    first, last = int(intervals.start[0]), int(intervals.end[-1])
    return MeterWarning(first, last, "prophet_failed", message, energy_at_stake=0.0)
