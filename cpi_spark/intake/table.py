"""Readings in the one form that the drivers take, whatever form they came in."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from cpi_spark.meter.rows import RawRows

Frame = TypeVar("Frame")

TIME = "_cpi_time"
"""int64 seconds since 1970, rounded down. Never null: NO_TIME stands for no usable stamp."""
VALUE = "_cpi_value"
"""float64; null or NaN where the reading is missing."""
WALL = "_cpi_wall"
"""Optional bool, never null: the stamp had no offset. Without it, `InputTable.wall` says."""
ORDER = "_cpi_order"
"""Optional int64 that rises through each file. Only wall-clock interval data needs it."""
UNREADABLE = "_cpi_unreadable"
"""Optional text: the original row, where its stamp or value could not be parsed; else null."""


@dataclass(frozen=True)
class InputTable(Generic[Frame]):
    """A pandas or Spark frame with the id columns and the columns above, a row a reading.

    Stamps travel as integers, because Spark moves a TIMESTAMP in the repeated autumn hour on
    its way through pandas. Each optional column costs time in the shuffle.
    """

    frame: Frame
    ids: tuple[str, ...]
    """Empty where the readings are those of one nameless meter."""
    wall: bool = False


def rows_of(columns: pd.DataFrame | Mapping[str, np.ndarray], wall: bool) -> RawRows:
    """One meter's part of a table's frame."""

    def optional(name: str, dtype: type) -> Any:
        return np.asarray(columns[name], dtype) if name in columns else None

    time, walls, texts = (
        optional(TIME, np.int64),
        optional(WALL, bool),
        optional(UNREADABLE, object),
    )
    return RawRows(
        time=time,
        wall=np.full(len(time), wall) if walls is None else walls,
        value=optional(VALUE, np.float64),
        order=optional(ORDER, np.int64),
        unreadable=None if texts is None else np.where(pd.isna(texts), np.array(None), texts),
    )
