"""Loads with known truths, for the tests of the methods and of their expected errors."""

from functools import cache

import numpy as np

from cpi_spark.config import Config
from cpi_spark.meter.arrays import DAY, HOUR, ranges
from cpi_spark.meter.calendar import calendar_of
from cpi_spark.meter.load import Gaps, LoadProfile
from cpi_spark.meter.methods import estimate_gaps
from cpi_spark.sample import sample_fleet

FAST = Config(weekly_pattern="fast")
MONDAY = 19_723
"""1 January 2024, on which every load starts."""


def with_gaps(energy, spans, known=True, step=HOUR, config=FAST):
    """A load without the intervals from each start to its stop."""
    energy = np.array(energy, float)
    start, stop = np.array(spans, np.int64).reshape(-1, 2).T
    held = np.array([energy[a:b].sum() if known else np.nan for a, b in spans])
    energy[ranges(start, stop)] = np.nan
    calendar = calendar_of(MONDAY * DAY + step * np.arange(len(energy)), step, config)
    return LoadProfile(energy, Gaps(start, stop, held), calendar)


@cache
def generated_year(meter):
    """A year at 15 minutes of a home (0), a shop (1) or a solar roof (3), and spans to hide."""
    readings = sample_fleet(1, 364, missing=0, first_meter=meter)
    energy = np.diff(readings.register)
    rng = np.random.default_rng(meter)
    starts = np.arange(100, len(energy) - 400, 310)
    stops = starts + (2 * 125 ** rng.random(len(starts))).astype(int)
    return energy, list(zip(starts, stops, strict=True))


def gap_errors(load, truth, estimate):
    return load.gaps.sums(np.abs(estimate.energy - truth)[load.gaps.intervals])


def error(load, truth, method):
    return gap_errors(load, truth, estimate_gaps(load, method, FAST)).sum()
