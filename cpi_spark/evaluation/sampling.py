"""Which meters of a large fleet are used: those with the lowest draws, on pandas as on Spark."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cpi_spark.config import Config
from cpi_spark.errors import UsageError
from cpi_spark.fleet.groups import MeterInput, name_of
from cpi_spark.fleet.neighbourhoods import neighbourhoods
from cpi_spark.fleet.pandas_driver import meters_of
from cpi_spark.intake.table import InputTable

Work = Callable[[Sequence[MeterInput], Sequence[int]], list[pd.DataFrame]]
"""Gives rows of results for the meters of a neighbourhood at some positions: those in the sample.

Without `neighbour_column`, each meter is a neighbourhood of its own.
"""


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
    fleet = list(meters_of(table))
    draws = [draw_of(meter.key, config.seed) for _, meter in fleet]
    sample = Sample.of(len(draws), config)
    highest = sorted(draws)[sample.meters - 1]
    results: dict[int, pd.DataFrame] = {}
    for members in neighbourhoods([meter for _, meter in fleet]):
        if chosen := [place for place, at in enumerate(members) if draws[at] <= highest]:
            found = work([fleet[at][1] for at in members], chosen)
            results |= zip((members[place] for place in chosen), found, strict=True)
    order = sorted(results)
    first_rows = [fleet[at][0] for at in order for _ in range(len(results[at]))]
    ids = table.frame[list(table.ids)].iloc[first_rows].reset_index(drop=True)
    rows = pd.concat([results[at] for at in order], ignore_index=True)
    return pd.concat([ids, rows], axis=1), sample
