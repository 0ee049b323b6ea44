"""Which meters of a large fleet are used: those with the lowest draws, on pandas as on Spark."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cpi_spark.config import Config
from cpi_spark.errors import UsageError
from cpi_spark.fleet.groups import name_of
from cpi_spark.fleet.pandas_driver import meters_of
from cpi_spark.intake.table import InputTable
from cpi_spark.meter.rows import RawRows

Work = Callable[[RawRows, int, str | None], pd.DataFrame]
"""From a meter's rows, its draw and any reason to refuse it, to rows of results."""


@dataclass(frozen=True)
class Sample:
    meters: int
    fleet: int

    @classmethod
    def of(cls, fleet: int, config: Config) -> "Sample":
        if not fleet:
            raise UsageError("There are no readings. Check the input, and any filter on it.")
        return cls(min(config.sample or fleet, fleet), fleet)

    @property
    def is_partial(self) -> bool:
        return self.meters < self.fleet

    @property
    def notice(self) -> str:
        return (
            f"This is a sample of {self.meters:,} of the {self.fleet:,} meters. "
            "Raise the option `sample` for more, or set it to 0 for all."
        )


def draw_of(key: Sequence[Any], seed: int) -> int:
    """A random number that depends only on the seed and a meter's id."""
    # Beside a null, pandas turns the id 7 into 7.0.
    values = [
        int(value) if isinstance(value, float) and value.is_integer() else value for value in key
    ]
    text = f"{seed}/{name_of(tuple(values))}".encode(errors="replace")
    return int.from_bytes(hashlib.sha256(text).digest()[:7], "big")


def for_sample(
    table: InputTable[pd.DataFrame], work: Work, config: Config
) -> tuple[pd.DataFrame, Sample]:
    """The id columns, beside what `work` gives for each meter of the sample."""
    draws = sorted(draw_of(group.key, config.seed) for _, group in meters_of(table))
    sample = Sample.of(len(draws), config)
    results, first_rows = [], []
    for first, group in meters_of(table):
        if (draw := draw_of(group.key, config.seed)) <= draws[sample.meters - 1]:
            results.append(work(group.rows, draw, group.refusal))
            first_rows += [first] * len(results[-1])
    ids = table.frame[list(table.ids)].iloc[first_rows].reset_index(drop=True)
    return pd.concat([ids, pd.concat(results, ignore_index=True)], axis=1), sample
