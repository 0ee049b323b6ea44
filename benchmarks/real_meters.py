"""The real meter-years that the benchmarks of validation read."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from cpi_spark.meter.arrays import DAY, Floats, Ints
from cpi_spark.meter.rows import RawRows


@dataclass(frozen=True)
class RealMeter:
    set: str
    name: str
    time: Ints
    """Seconds since 1970, evenly spaced."""
    register: Floats

    @property
    def step(self) -> int:
        return int(self.time[1] - self.time[0])

    @property
    def energy(self) -> Floats:
        """For each of `time[1:]`, without the noise of subtraction."""
        return np.diff(self.register).round(9)

    def every(self, step: int) -> "RealMeter":
        """As if it had been read at a longer interval, in seconds."""
        read = self.time % step == 0
        return RealMeter(self.set, self.name, self.time[read], self.register[read])

    def part(self, first_day: int, days: int) -> "RealMeter":
        """So many days of it. The register starts from zero."""
        per_day = DAY // self.step
        read = slice(first_day * per_day, (first_day + days) * per_day + 1)
        register = self.register[read]
        return RealMeter(self.set, self.name, self.time[read], register - register[0])


def real_meters(folder: Path) -> Iterator[RealMeter]:
    """The complete meters of the Parquet files with just meter_id, timestamp and register."""
    for path in sorted(folder.glob("*.parquet")):
        if pq.read_schema(path).names == ["meter_id", "timestamp", "register"]:
            for name, meter in pd.read_parquet(path).groupby("meter_id"):
                time = meter.timestamp.to_numpy("M8[s]").astype(np.int64)
                if meter.register.notna().all() and np.ptp(np.diff(time)) == 0:
                    yield RealMeter(path.stem, str(name), time, meter.register.to_numpy())


def rows_of(time: Ints, value: Floats) -> RawRows:
    """A row for each value that is not NaN."""
    there = ~np.isnan(value)
    return RawRows(time[there], np.zeros(there.sum(), bool), value[there])
