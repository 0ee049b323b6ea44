"""The answers to `inspect`'s questions for a location or a Spark DataFrame. See `inputs.Input`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import DoubleType, LongType, StringType, StructField

from cpi_spark.config import Config
from cpi_spark.fleet.groups import MeterInput
from cpi_spark.fleet.spark_groups import count_fleet, for_each_meter
from cpi_spark.inspection.counts import Count, CountMeter, Totals
from cpi_spark.inspection.inputs import (
    MOST_ROWS_A_STAMP,
    MOST_STAMPS,
    MOST_VALUES,
    STAMP,
    Outline,
    Reading,
    carrying,
)
from cpi_spark.intake.columns import Column, quoted
from cpi_spark.intake.table import TIME, VALUE, InputTable
from cpi_spark.lake.reading.batches.batch import table_of
from cpi_spark.lake.reading.batches.union import union
from cpi_spark.lake.reading.read import Opened, open_input, read_opened

_TYPES = (StringType(), StringType(), LongType(), DoubleType(), StringType())
_FIELDS = [StructField(f"_cpi_{n}", kind) for n, kind in zip(Count._fields, _TYPES, strict=True)]


@dataclass(frozen=True)
class SparkInput:
    spark: SparkSession
    source: Any
    """A location or a Spark DataFrame."""
    _opened: dict[object, Opened] = field(default_factory=dict)

    @property
    def location(self) -> str | None:
        return self.source if isinstance(self.source, str) else None

    def _open(self, config: Config) -> Opened:
        """A sheet is picked on opening, and a file with ids is not cut into several tables."""
        key = (config.sheet, config.id_column)
        if key not in self._opened:
            self._opened[key] = open_input(self.spark, self.source, config)
        return self._opened[key]

    def outline(self, config: Config) -> Outline:
        opened = self._open(config)
        columns = opened.columns(config)
        return Outline(opened.descriptions, columns, opened.titles, opened.notes, opened.implied)

    def read(self, config: Config, also: Sequence[Column] = ()) -> Reading:
        source = read_opened(self._open(config), config)
        table, first = source.readings, source.batches[0]
        if also:
            batches = (replace(b, roles=carrying(b.roles, b.columns, also)) for b in source.batches)
            table = union([table_of(batch, source.config, None) for batch in batches])
        return Reading(table, source.config, first.roles, first.spelling, bool(first.dialect))

    def count(self, table: InputTable[DataFrame], count_meter: CountMeter) -> Totals:
        def work(meter: MeterInput) -> pd.DataFrame:
            counts = Totals.of(count_meter(meter)).counts or [Count("nothing")]
            return pd.DataFrame(counts, columns=[one.name for one in _FIELDS])

        counts = for_each_meter(table, work, _FIELDS, count_fleet(table))
        topic, key, number, rank, example = (one.name for one in _FIELDS)
        sums = counts.groupBy(topic, key).agg(F.sum(number), F.max(F.struct(rank, example)))
        return Totals.of(Count(row[0], row[1], row[2], *row[3]) for row in sums.collect())

    def values(self, table: InputTable[DataFrame], name: str) -> Counter[str]:
        counts = _with_values(table).groupBy(name).count().orderBy(F.desc("count"), name)
        return Counter({cell or "": count for cell, count in counts.take(MOST_VALUES)})

    def repeats(self, table: InputTable[DataFrame], names: Sequence[str]) -> pd.DataFrame:
        rows = F.slice(F.sort_array(F.collect_list(F.struct(*names, VALUE))), 1, MOST_ROWS_A_STAMP)
        stamps = _with_values(table).groupBy(*map(quoted, table.ids), TIME)
        differs = (F.min(VALUE) < F.max(VALUE)).alias(STAMP)
        found = stamps.agg(rows.alias(VALUE), differs).where(STAMP).select(VALUE).take(MOST_STAMPS)
        records = [(number, *row) for number, (rows,) in enumerate(found) for row in rows]
        return pd.DataFrame(records, columns=[STAMP, *names, VALUE])


def _with_values(table: InputTable[DataFrame]) -> DataFrame:
    return table.frame.dropna(subset=[VALUE])
