"""The rows that share their id values, as both drivers hand them over."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cpi_spark.meter.checks.grid import MAX_POINTS
from cpi_spark.meter.rows import RawRows

MAX_ROWS = 2 * MAX_POINTS
"""A meter is held in one process's memory. This leaves room for every row to stand twice."""


@dataclass(frozen=True)
class MeterInput:
    key: tuple[Any, ...]
    """The id values."""
    rows: RawRows
    """The meter's rows, or a part of them if it is too large to hold."""
    size: int
    """How many rows the whole meter has."""
    notes: Sequence[str] = ()
    """What the caller sent along with them."""

    @property
    def is_nameless(self) -> bool:
        return bool(self.key) and all(pd.isna(part) for part in self.key)

    @property
    def refusal(self) -> str | None:
        """Why it is not to be filled, if it is not."""
        if self.size > MAX_ROWS:
            return (
                f"It has {self.size:,} rows, and the limit is {MAX_ROWS:,}. If these are several "
                "meters, name the columns that tell them apart in `id_column`."
            )
        if self.is_nameless:
            return "These rows have no id, so they may come from any meter."
        return None


def name_of(key: tuple[Any, ...]) -> str:
    """A meter's id values as one text, for messages."""
    return "/".join("(no id)" if pd.isna(part) else str(part) for part in key) or "the meter"
