"""Filled readings on their way from Python to the JVM.

Moving rows costs more than filling them. So Python sends few numbers, with all of a row's marks
in one integer, and the JVM spells them out.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql.types import DoubleType, IntegerType, LongType, StructField

from cpi_spark.config import Config
from cpi_spark.meter.fill import FilledSeries
from cpi_spark.meter.marks import MARKED, NO_DONOR

_BITS = {name: (len(marks) - 1).bit_length() for name, marks in MARKED.items()}
"""Of each mark, from the lowest bits on. The donor's date has the 18 above them."""
_DAY_ZERO = -30_000
"""Donor dates count from this day, before 1900, and 0 is no donor."""


def _numbers(config: Config) -> list[str]:
    return ["register", "energy", "power"] if config.kind == "register" else ["energy", "power"]


def packed_fields(config: Config) -> list[StructField]:
    return [
        StructField("timestamp", LongType()),
        *(StructField(name, DoubleType()) for name in _numbers(config)),
        StructField("_cpi_marks", IntegerType()),
    ]


def pack(series: FilledSeries, config: Config) -> dict[str, np.ndarray]:
    donor = series.donor_date
    marks = np.where(donor == NO_DONOR, 0, donor - _DAY_ZERO).astype(np.int32)
    for name, bits in reversed(_BITS.items()):
        marks <<= bits
        marks |= getattr(series, name)
    numbers = {name: getattr(series, name) for name in _numbers(config)}
    return {"timestamp": series.timestamp, **numbers, "_cpi_marks": marks}


def repeated(texts: Sequence[str | None], counts: Sequence[int]) -> pd.arrays.ArrowExtensionArray:
    """Each text so many times. It is in Spark's own Arrow type, so that nothing is converted."""
    runs = (
        pa.repeat(pa.scalar(text, pa.string()), int(count))
        for text, count in zip(texts, counts, strict=True)
    )
    return pd.arrays.ArrowExtensionArray(pa.concat_arrays(list(runs)))


def unpacked(config: Config) -> dict[str, Column]:
    """The columns of `readings` after the ids."""
    columns = {"timestamp": F.timestamp_seconds("timestamp")}
    for name in ("register", "energy", "power"):
        columns[name] = F.col(name) if name in _numbers(config) else F.lit(None).cast("double")
    shift = 0
    for name, bits in _BITS.items():
        words = F.array(*(F.lit(word).cast("string") for word in MARKED[name].words()))
        columns[name] = words[F.shiftright("_cpi_marks", shift).bitwiseAND(2**bits - 1)]
        shift += bits
    donor = F.shiftright("_cpi_marks", shift)
    columns["donor_date"] = F.when(donor > 0, F.date_from_unix_date(donor + _DAY_ZERO))
    return columns
