"""Copy-Paste Imputation: Weber et al., doi:10.1109/TSG.2021.3101831, section II."""

import numpy as np

from cpi_spark.config import Config
from cpi_spark.meter.arrays import Ints
from cpi_spark.meter.donors.choice import choose_donors
from cpi_spark.meter.donors.day_energy import estimate_day_energy
from cpi_spark.meter.donors.days import Days, list_days, pieces_of
from cpi_spark.meter.donors.matching import NO_DAY
from cpi_spark.meter.donors.singles import interpolate_singles
from cpi_spark.meter.load import Estimate, FillMethod, LoadProfile
from cpi_spark.meter.marks import Method


def shape(load: LoadProfile, config: Config) -> Estimate:
    """The paper's five steps. The scaling that ends the fifth is `rescale`, as for any method."""
    load, estimate = interpolate_singles(load)
    if len(load.gaps):
        days, pieces = list_days(load), pieces_of(load)
        day_energy = estimate_day_energy(load, days, pieces, config)
        donors = choose_donors(load, days, pieces, day_energy, config)
        paste(load, days, np.repeat(donors, pieces.length), estimate)
    return estimate


def paste(load: LoadProfile, days: Days, donor: Ints, estimate: Estimate) -> None:
    """Copy into each interval of the gaps what its donor day has at the same wall-clock time."""
    intervals, donor = load.gaps.intervals[donor != NO_DAY], donor[donor != NO_DAY]
    energy = days.profile[donor, load.calendar.slot[intervals]]
    estimate.write(intervals, energy, Method.named("cpi"), load.calendar.date[donor])


METHOD = FillMethod(
    shape, "copies the most similar day", bias_known_energy=1.0, bias_unknown_energy=0.96
)
