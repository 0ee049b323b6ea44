"""A meter's name in Spark: its id values joined by "/", as `--meter` takes it."""

from collections.abc import Sequence
from functools import reduce
from operator import and_
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as F

from cpi_spark.fleet.columns import quoted


def name_column(ids: Sequence[str]) -> Column:
    parts = [F.coalesce(F.col(quoted(name)).cast("string"), F.lit("(no id)")) for name in ids]
    return F.concat_ws("/", *parts)


def has_key(ids: Sequence[str], key: Sequence[Any]) -> Column:
    """A filter on the id columns themselves, by which Parquet's reader can skip row groups."""
    columns = [F.col(quoted(name)) for name in ids]
    tests = [
        column.isNull() if value is None else column == F.lit(value)
        for column, value in zip(columns, key, strict=True)
    ]
    return reduce(and_, tests, F.lit(True))
