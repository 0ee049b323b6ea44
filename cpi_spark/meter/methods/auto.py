"""Choosing a meter's method by trial: hide some known readings, and see which comes closest."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from cpi_spark.config import Config
from cpi_spark.meter.load import Estimate, LoadProfile
from cpi_spark.meter.trials import Trials, lower_bound

FAVOURITE = "blend"
"""The most accurate on most meters, so it fills unless another does clearly better."""
_CLEARLY = 2.5
"""In standard errors of the difference between two methods, over the trial gaps."""
_ROOM_FOR = 8
"""Trial gaps stay long even if few then fit, since short ones would favour a straight line."""


def choose(
    load: LoadProfile,
    methods: Iterable[str],
    fill: Callable[[LoadProfile, str, Config], Estimate],
    config: Config,
) -> str:
    """The method with the least absolute error on trial gaps as long as the meter's own."""
    if (trials := Trials.of(load, _ROOM_FOR)) is None:
        return FAVOURITE
    config = replace(config, weekly_pattern="fast")  # Prophet is fitted for the real gaps alone
    errors = {method: trials.errors(fill(trials.load, method, config)) for method in methods}
    rounding = 1e-9 * float(np.abs(trials.truth).mean())

    def sure_gain(method: str) -> float:
        return lower_bound(errors[FAVOURITE] - errors[method], _CLEARLY) - rounding

    best = max(errors, key=sure_gain)
    return best if sure_gain(best) > 0 else FAVOURITE
