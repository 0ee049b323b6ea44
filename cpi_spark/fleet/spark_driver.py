"""`impute` for a fleet in a Spark DataFrame."""

import warnings

from pyspark.sql import DataFrame

from cpi_spark.config import Config
from cpi_spark.errors import DataWarning
from cpi_spark.fleet.columns import Columns, typed
from cpi_spark.fleet.groups import MeterInput
from cpi_spark.fleet.neighbourhoods import neighbours_of
from cpi_spark.fleet.own_options import configured
from cpi_spark.fleet.spark_cells import fields_of, stored_columns
from cpi_spark.fleet.spark_groups import for_each_meter
from cpi_spark.fleet.spark_neighbourhoods import with_neighbourhoods
from cpi_spark.fleet.tables import READINGS
from cpi_spark.intake.columns import quoted
from cpi_spark.intake.table import InputTable
from cpi_spark.meter.pipeline import impute_meter


def impute_spark(table: InputTable[DataFrame], config: Config) -> DataFrame:
    """The filled readings. Nothing is computed until Spark needs them."""
    if table.warnings:
        warnings.warn("\n".join(table.warnings), DataWarning, stacklevel=3)

    def work(meter: MeterInput) -> Columns:
        neighbours = neighbours_of(meter, config)
        meter, own = configured(meter, config)
        result = impute_meter(meter.rows, own, refusal=meter.refusal, neighbours=neighbours)
        return typed(vars(result.series), READINGS)

    rows = for_each_meter(with_neighbourhoods(table), work, fields_of(READINGS.in_transit))
    return rows.select(*map(quoted, table.ids), *stored_columns(READINGS))
