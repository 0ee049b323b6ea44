"""Loads with known truths, for the tests of the methods and of their expected errors."""

from functools import cache

import numpy as np
import pandas as pd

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


def roofs(count, days=60, freq="1h", weather=0):
    """Registers of solar roofs under the same clouds, which change from hour to hour."""
    stamps = pd.date_range("2024-03-01", periods=days * 96 + 1, freq="15min", tz="UTC")
    hour = np.asarray(stamps.hour + stamps.minute / 60)
    clouds = np.repeat(np.random.default_rng(weather).uniform(0.1, 1, len(stamps)), 4)[: len(hour)]
    frames = []
    for number in range(count):
        rng = np.random.default_rng([weather, number])
        sun = np.maximum(0, 1 - ((hour - rng.uniform(11, 13)) / 6) ** 2)
        energy = rng.uniform(1, 3) * sun * clouds * rng.uniform(0.95, 1.05, len(hour))
        columns = {"timestamp": stamps, "register": 100 + np.cumsum(energy).round(4)}
        frame = pd.DataFrame({"meter_id": f"roof-{weather}-{number:02d}", **columns})
        frames.append(frame[:: pd.Timedelta(freq) // pd.Timedelta("15min")].reset_index(drop=True))
    return frames
