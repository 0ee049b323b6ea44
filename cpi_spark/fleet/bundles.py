"""A meter's rows in a few arrays, for the shuffle.

Spark takes longer to shuffle and sort rows one by one than we take to fill them. So each reading
task first gathers the rows that it has of each meter.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.types import ArrayType, StructField, StructType

_ROWS_AT_ONCE = 1_000_000
MOST_METERS = _ROWS_AT_ONCE // 10
"""With more, rows that are stored in time order would give bundles too small to pay."""
UNMEASURED_BATCHES = {"spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1)}
"""Below this limit, Spark 4 measures a batch for Python again at each row that it adds, which takes
longer than all else it does with that row. Batches are still limited by their number of rows."""


def bundle(frame: DataFrame, keys: list[str]) -> DataFrame:
    """The keys, and every other column as arrays. A meter may have any number of such rows."""
    others = [name for name in frame.columns if name not in keys]

    def gathered(batches: list[pa.RecordBatch]) -> list[pa.RecordBatch]:
        groups = pa.Table.from_batches(batches).group_by(keys, use_threads=False)
        lists = groups.aggregate([(name, "list") for name in others])
        lists = lists.select([*keys, *(f"{name}_list" for name in others)])
        return lists.rename_columns([*keys, *others]).to_batches()

    def gather(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        held, rows = [], 0
        for batch in batches:
            held.append(batch)
            if (rows := rows + batch.num_rows) >= _ROWS_AT_ONCE:
                yield from gathered(held)
                held, rows = [], 0
        if rows:
            yield from gathered(held)

    arrays = [StructField(name, ArrayType(frame.schema[name].dataType)) for name in others]
    schema = [StructField(key, frame.schema[key].dataType) for key in keys] + arrays
    return frame.mapInArrow(gather, StructType(schema))


def unbundle(bundles: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """These columns of one meter's bundles, a row a reading."""
    columns = {name: np.concatenate(bundles[name].to_numpy()) for name in names}
    series = {name: pd.Series(values, dtype=values.dtype) for name, values in columns.items()}
    return pd.DataFrame(series, copy=False)
