"""The same sample as in `sampling`, from a Spark table."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DataType, DoubleType, LongType, StringType, StructField

from cpi_spark.config import Config
from cpi_spark.evaluation.sampling import Sample, Work, draw_of
from cpi_spark.fleet.groups import MAX_ROWS, MeterInput
from cpi_spark.fleet.spark_groups import FleetSize, count_fleet, for_each_meter
from cpi_spark.fleet.spark_ids import among
from cpi_spark.intake.columns import quoted
from cpi_spark.intake.table import InputTable

_TYPES: dict[str, DataType] = {"string": StringType(), "double": DoubleType(), "long": LongType()}


def for_spark_sample(
    table: InputTable[DataFrame], work: Work, columns: Mapping[str, str], config: Config
) -> tuple[DataFrame, Sample]:
    """The id columns, beside the `columns` that `work` gives. Only counting happens at once."""
    fleet_size = count_fleet(table)
    sample = Sample.of(fleet_size.meters, config)
    if sample.is_partial:
        table = replace(table, frame=_rows_of_sample(table, sample.meters, config.seed))
        fleet_size = FleetSize(
            sample.meters, fleet_size.rows * sample.meters // sample.fleet, fleet_size.largest
        )

    def work_on(group: MeterInput) -> pd.DataFrame:
        return work([group], [0])[0]

    fields = [StructField(name, _TYPES[kind]) for name, kind in columns.items()]
    results = for_each_meter(table, work_on, fields, fleet_size)
    # A meter that is too large to hold comes in parts, and each part gives the same refusal.
    return (results.distinct() if fleet_size.largest > MAX_ROWS else results), sample


def _rows_of_sample(table: InputTable[DataFrame], meters: int, seed: int) -> DataFrame:
    ids = [*map(quoted, table.ids)]
    draw = F.udf(lambda *key: draw_of(key, seed), LongType(), useArrow=False)
    fleet = table.frame.select(*ids).distinct()
    chosen = fleet.withColumn("_cpi_draw", draw(*ids)).orderBy("_cpi_draw").limit(meters)
    return among(table.frame, F.broadcast(chosen), table.ids)
