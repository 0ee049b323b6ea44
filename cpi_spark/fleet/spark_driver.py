"""A fleet in a Spark DataFrame: `impute`, and the job's one pass over the meters."""

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructField

from cpi_spark.config import Config
from cpi_spark.fleet.groups import MeterInput
from cpi_spark.fleet.job_rows import meter_rows
from cpi_spark.fleet.packing import pack, packed_fields, unpacked
from cpi_spark.fleet.spark_groups import FleetSize, for_each_meter
from cpi_spark.fleet.tables import DOCUMENTS
from cpi_spark.intake.columns import quoted
from cpi_spark.intake.table import InputTable
from cpi_spark.meter.pipeline import impute_meter
from cpi_spark.nightly.closed_months import Window


def impute_spark(table: InputTable[DataFrame], config: Config) -> DataFrame:
    def work(group: MeterInput) -> dict[str, np.ndarray]:
        result = impute_meter(group.rows, config, refusal=group.refusal)
        return pack(result.series, config)

    packed = for_each_meter(table, work, packed_fields(config))
    return _select(packed, table.ids, unpacked(config))


def one_pass(
    table: InputTable[DataFrame],
    config: Config,
    fleet_size: FleetSize,
    window: Window | None,
    notes: DataFrame | None,
) -> DataFrame:
    """`readings` with their `month`, and under the month ACCOUNTS all else that the job writes.

    Those rows have a table's name in `method`, and a document of its rows in `reason`.
    """
    texts = [StructField(name, StringType()) for name in ("month", "text")]
    packed = for_each_meter(
        table,
        lambda group: meter_rows(group, window, config),
        [*packed_fields(config), *texts],
        fleet_size,
        notes,
    )
    columns = unpacked(config)
    is_document = F.col("text").isNotNull()
    table_names = F.array(*map(F.lit, DOCUMENTS))
    columns["method"] = F.when(is_document, table_names[F.col("timestamp").cast("int")]).otherwise(
        columns["method"]
    )
    columns["reason"] = F.coalesce("text", columns["reason"])
    return _select(packed, table.ids, {**columns, "month": F.col("month")})


def _select(frame: DataFrame, ids: tuple[str, ...], columns: dict[str, Column]) -> DataFrame:
    return frame.select(*map(quoted, ids), *(value.alias(name) for name, value in columns.items()))
