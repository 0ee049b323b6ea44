"""One meter's filled readings, as the arrays that a plot needs."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cpi_spark.meter.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from pyspark.sql import Column

QUANTITIES = ("power", "energy", "register")
"""The first that has values is plotted. A failed meter has only the one that it came with."""


@dataclass(frozen=True)
class Trace:
    time: Ints
    """Seconds since 1970, rising."""
    value: Floats
    estimated: Bools
    quantity: str

    @classmethod
    def of(cls, rows: pd.DataFrame) -> "Trace":
        """From rows with `time`, `estimated` and the QUANTITIES."""
        rows = rows.sort_values("time")
        quantity = next((name for name in QUANTITIES if rows[name].notna().any()), QUANTITIES[0])
        return cls(
            rows["time"].to_numpy(np.int64),
            rows[quantity].to_numpy(np.float64, na_value=np.nan),
            rows["estimated"].to_numpy(bool),
            quantity,
        )

    def __len__(self) -> int:
        return len(self.time)

    def between(self, start: float, end: float) -> "Trace":
        kept = (start <= self.time) & (self.time <= end)
        return replace(
            self, time=self.time[kept], value=self.value[kept], estimated=self.estimated[kept]
        )


def trace_columns() -> "list[Column]":
    """The columns for `Trace.of`. Times are seconds, so the session's zone cannot shift them."""
    from pyspark.sql import functions as F

    return [
        F.unix_seconds("timestamp").alias("time"),
        F.col("quality").eqNullSafe("estimated").alias("estimated"),
        *map(F.col, QUANTITIES),
    ]
