"""Handing each meter's rows to a Python function, with `groupBy(...).applyInPandas`."""

import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructField, StructType

from cpi_spark.fleet.bundles import MOST_METERS, bundle, unbundle
from cpi_spark.fleet.groups import MAX_ROWS, MeterInput
from cpi_spark.fleet.packing import repeated
from cpi_spark.intake.columns import quoted
from cpi_spark.intake.table import TIME, VALUE, InputTable, rows_of
from cpi_spark.meter.rows import NO_TIME
from cpi_spark.spark_compat import cores_of, unset

NOTE = "_cpi_note"
_SIZE, _PART, _NAMELESS = "_cpi_size", "_cpi_part", "_cpi_meter"
_ROWS_PER_TASK = 30_000_000
"""Each task writes a file for each month, so this makes files of some 30 MB from a year."""
_ROWS_PER_PART = 1_000_000


@dataclass(frozen=True)
class FleetSize:
    meters: int
    rows: int
    largest: int
    """The rows of the largest meter, or more."""
    earliest: int | None = None
    """The first stamp, on whichever clock it is written; only on request."""

    @classmethod
    def guessed(cls, rows: int) -> "FleetSize":
        """Without a count, there may be any number of meters, of any size."""
        return cls(sys.maxsize, rows, sys.maxsize)


def tuning(spark: SparkSession) -> dict[str, str]:
    """Settings that make a pass quicker, other than those that the user has set."""
    settings = {
        # Below this limit, Spark 4 measures a batch for Python again at each row that it adds.
        # That is most of what a row costs there. The number of rows still limits a batch.
        "spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1),
        # With one reading task a core, the cores wait for whichever has the newest files.
        "spark.sql.files.minPartitionNum": str(4 * cores_of(spark)),
    }
    return unset(spark, settings)


def count_fleet(table: InputTable[DataFrame], earliest: bool = False) -> FleetSize:
    """Count the meters and their rows. From Parquet this reads the id columns alone."""
    time = F.when(F.col(TIME) != int(NO_TIME), F.col(TIME)) if earliest else F.lit(None)
    meters = table.frame.groupBy(*map(quoted, table.ids)).agg(
        F.count("*").alias(_SIZE), F.min(time).alias(TIME)
    )
    count, rows, largest, first = meters.agg(
        F.count("*"), F.sum(_SIZE), F.max(_SIZE), F.min(TIME)
    ).collect()[0]
    return FleetSize(count, rows or 0, largest or 0, first)


def for_each_meter(
    table: InputTable[DataFrame],
    work: Callable[[MeterInput], Mapping[str, Any] | pd.DataFrame],
    columns: list[StructField],
    fleet_size: FleetSize | None = None,
    notes: DataFrame | None = None,
) -> DataFrame:
    """The id columns, beside the `columns` that `work` gives for each meter.

    `notes` has the id columns and the text NOTE. A meter that has only notes is worked on too.

    A group is loaded whole, so a meter above MAX_ROWS is cut into parts before it reaches Python.
    A census that shows no such meter saves looking for one.
    """
    frame, ids, wall = table.frame, table.ids, table.wall
    names = [f"_cpi_id_{number}" for number in range(len(ids))]  # applyInPandas trips over dots
    schema = [
        StructField(new, frame.schema[old].dataType) for old, new in zip(ids, names, strict=True)
    ]
    renamed = dict(zip(ids, names, strict=True))
    frame = frame.withColumnsRenamed(renamed)
    keys = names or [_NAMELESS]
    if not ids:
        frame = frame.withColumn(_NAMELESS, F.lit(True))
    readings = [name for name in frame.columns if name not in keys]
    bundled = fleet_size is None or not MOST_METERS < fleet_size.meters < sys.maxsize
    if bundled:
        frame = bundle(frame, keys)
    if notes is not None:
        frame = frame.unionByName(notes.withColumnsRenamed(renamed), allowMissingColumns=True)
    # Adaptive execution would merge many small meters into one task, so the count is explicit.
    frame = frame.repartition(_task_count(cores_of(frame.sparkSession), fleet_size), *keys)
    if fleet_size is None or fleet_size.largest > MAX_ROWS:
        frame, keys = _cut_large_meters(frame, keys, bundled), [*keys, _PART]

    def apply(key: tuple[Any, ...], rows: pd.DataFrame) -> pd.DataFrame:
        given = dict(rows.items())
        result = work(_group(key[: len(names)], given, readings, bundled, wall))
        arrays = [result[column.name] for column in columns]
        arrays[:0] = (_first_repeated(given[name], len(arrays[0])) for name in names)
        # Spark takes numbered columns by position, far quicker than it finds them by name.
        return pd.DataFrame(dict(enumerate(arrays)), copy=False)

    apply.__annotations__ = {}  # pyspark would try to read a kind of function from them
    result = frame.groupBy(*keys).applyInPandas(apply, StructType(schema + columns))
    return result.toDF(*ids, *(column.name for column in columns))


def _group(
    key: tuple[Any, ...],
    given: Mapping[Any, pd.Series],
    names: list[str],
    bundled: bool,
    wall: bool,
) -> MeterInput:
    cells = {name: given[name].to_numpy() for name in names}
    notes: list[str] = []
    if NOTE in given:
        texts = given[NOTE].to_numpy()
        is_reading = pd.isna(texts)
        notes = texts[~is_reading].tolist()
        cells = {name: column[is_reading] for name, column in cells.items()}
    rows = rows_of(unbundle(cells) if bundled else cells, wall)
    size = int(given[_SIZE].array[0]) if _SIZE in given else 0
    return MeterInput(key, rows, size or len(rows), notes)


def _first_repeated(cells: pd.Series, count: int) -> Any:
    if isinstance(first := cells.array[0], str):
        return repeated([first], [count])
    return cells.array.take(np.zeros(count, np.int64))


def _task_count(cores: int, fleet_size: FleetSize | None) -> int:
    """Two waves, so that a slow task leaves no core idle for long; more where the data asks."""
    if fleet_size is None:
        return 4 * cores
    waves = max(2, math.ceil(fleet_size.rows / _ROWS_PER_TASK / cores))
    return min(waves * cores, max(fleet_size.meters, 1))


def _cut_large_meters(frame: DataFrame, keys: list[str], bundled: bool) -> DataFrame:
    # The count seems to need every column, so that Spark takes it from the rows it has shuffled
    # already, and does not read the input again.
    sizes = frame.groupBy(*keys).agg(
        (F.sum(F.array_size(TIME)) if bundled else F.count(TIME)).alias(_SIZE),
        F.max(F.hash(*frame.columns)).alias(_PART),
    )
    large = sizes.where((F.col(_SIZE) > MAX_ROWS) & F.col(_PART).isNotNull()).drop(_PART)
    large = large.toDF(*(f"{key}_large" for key in keys), _SIZE)
    same = [F.col(key).eqNullSafe(F.col(f"{key}_large")) for key in keys]
    parts = F.ceil(F.col(_SIZE) / _ROWS_PER_PART)
    return frame.join(F.broadcast(large), same, "left").select(
        *frame.columns,
        F.coalesce(F.col(_SIZE), F.lit(0)).alias(_SIZE),
        F.coalesce(F.pmod(F.xxhash64(TIME, VALUE), parts), F.lit(0)).alias(_PART),
    )
