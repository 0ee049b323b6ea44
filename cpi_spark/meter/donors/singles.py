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
    beside = np.clip([gaps.start - 1, gaps.stop], 0, len(load.energy) - 1)
    level = np.where(gaps.known, gaps.energy / 2, load.energy[beside].mean(axis=0))
    single = (gaps.length == 1 + gaps.known) & ~np.isnan(level)
    singles, estimate = gaps[single], Estimate.blank(load)
    estimate.write(singles.intervals, level[single][singles.owner], Method.named("linear"))
    return replace(load, energy=estimate.energy.copy(), gaps=gaps[~single]), estimate
