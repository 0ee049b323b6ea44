"""Step 1 of the paper: single missing readings."""

from dataclasses import replace

import numpy as np

from cpi_spark.meter.load import Estimate, LoadProfile
from cpi_spark.meter.marks import Method


def interpolate_singles(load: LoadProfile) -> tuple[LoadProfile, Estimate]:
    """Fill single missing readings linearly. From here on they count as known, as in the paper.

    Gives the load with only its longer gaps, and an estimate that holds the singles. One missing
    register reading leaves two intervals to share an energy; one missing value of interval data
    lies between two known ones.
    """
    gaps = load.gaps
    beside = load.energy.take([gaps.start - 1, gaps.stop], mode="clip")
    level = np.where(gaps.known, gaps.energy / 2, (beside[0] + beside[1]) / 2)
    single = (gaps.length == 1 + gaps.known) & ~np.isnan(level)
    estimate = Estimate.blank(load)
    if not single.any():
        return replace(load, energy=load.energy.copy()), estimate
    singles = gaps[single]
    estimate.write(singles.intervals, level[single][singles.owner], Method.named("linear"))
    return replace(load, energy=estimate.energy.copy(), gaps=gaps[~single]), estimate
