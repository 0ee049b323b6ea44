"""Parquet, Delta and catalogue tables, whose columns have types."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import Column as Expression
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_type
from pyspark.sql.types import DataType, LongType, StringType, StructField, StructType

from cpi_spark.config import Config
from cpi_spark.errors import SetupError
from cpi_spark.intake import spark_input
from cpi_spark.intake.columns import Column, quoted
from cpi_spark.intake.roles import choose_roles
from cpi_spark.lake.reading import files as storage
from cpi_spark.lake.reading.part import MARGIN, NAME, Part


@dataclass(frozen=True)
class Typed:
    format: str
    stored: DataFrame
    name: str
    nanoseconds: dict[str, bool] = field(default_factory=dict)
    """The stamp columns that Spark can load only as integers, and whether each has a zone."""
    folders: Sequence[str] = ()
    """The columns that come from folders such as `year=2024`, and so are no readings."""

    def with_stamps(self, stored: DataFrame) -> DataFrame:
        stamps = {}
        for name, zoned in self.nanoseconds.items():
            seconds = F.expr(f"({quoted(name)} - pmod({quoted(name)}, 1000000000)) div 1000000000")
            stamps[name] = F.timestamp_seconds(seconds) if zoned else spark_input.as_ntz(seconds)
        return stored.withColumns(stamps) if stamps else stored

    def describe(self) -> list[Column]:
        """The columns, without the row numbers that pandas stores."""
        columns = [
            Column(c.name, "folder") if c.name in self.folders and c.type == "number" else c
            for c in spark_input.describe(self.with_stamps(self.stored))
        ]
        return [c for c in columns if (c.name, c.type) != ("__index_level_0__", "number")]


def open_table(spark: SparkSession, name: str, location: str) -> Typed:
    with storage.explained(location, "Check the name, and the catalogue that Spark uses."):
        frame = spark.table(name)
        _ = frame.schema  # Spark Connect looks the table up only now
    return Typed("table", frame, name.rpartition("`.`")[2].strip("`"))


def open_delta(spark: SparkSession, location: str) -> Typed:
    with storage.explained(location, "Check the table, and that Spark is set up for Delta."):
        try:
            frame = spark.read.format("delta").load(location)
            _ = frame.schema
        except Exception as error:
            if "DATA_SOURCE_NOT_FOUND" not in str(error):
                raise
            raise SetupError(
                f"{location} is a Delta table, and this Spark has no Delta. Start it with the "
                "package delta-spark."
            ) from None
    return Typed("Delta", frame, storage.stem(location))


def open_parquet(spark: SparkSession, location: str, files: Sequence[str]) -> Typed:
    keys = storage.partition_values(files, location)
    options = {"basePath": storage.partition_root(files[0], list(keys))} if keys else {}
    options = options or {"recursiveFileLookup": "true"}
    if all(file.endswith(".parquet") for file in files):
        options["pathGlobFilter"] = "*.parquet"

    def load(schema: StructType | None = None) -> DataFrame:
        reader = spark.read.options(**options)
        return (reader.schema(schema) if schema else reader).parquet(
            storage.as_spark_path(location)
        )

    with storage.explained(location, "Check that its files are whole Parquet files of one table."):
        nanoseconds: dict[str, bool] = {}
        try:
            frame = load()
            _ = frame.schema
        except Exception as error:
            if "NANOS" not in str(error):
                raise
            stored = pq.read_schema(
                storage.local_path(files[0]) or io.BytesIO(storage.content(spark, files[0]))
            )
            nanoseconds = {f.name: f.type.tz is not None for f in stored if _is_nanos(f.type)}
            frame = load(StructType([StructField(f.name, _spark_type(f.type)) for f in stored]))
        # Spark would take the folder meter_id=007 for the number 7.
        codes = {key for key, values in keys.items() if any(map(_is_code, values))}
        if codes:
            fields = [
                StructField(f.name, StringType()) if f.name in codes else f for f in frame.schema
            ]
            frame = load(StructType(fields))
    return Typed("Parquet", frame, storage.stem(location), nanoseconds, list(keys))


def _is_code(value: str) -> bool:
    """Whether Spark would take a folder's value for a number that reads differently."""
    return bool(re.fullmatch(r"0\d+|\d*\.\d+|\d+[eE]\d+|\d+[dDfF]", value))


def _is_nanos(stored: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(stored) and stored.unit == "ns")


def _spark_type(stored: pa.DataType) -> DataType:
    if pa.types.is_dictionary(stored):
        return _spark_type(stored.value_type)
    if _is_nanos(stored) or pa.types.is_unsigned_integer(stored) or pa.types.is_duration(stored):
        return LongType()
    return from_arrow_type(stored, prefer_timestamp_ntz=True)


def typed_part(typed: Typed, config: Config, earliest: int | None) -> Part:
    columns = typed.describe()
    roles = choose_roles(columns, config)
    stored = typed.stored
    spelling = spark_input.spelling_of(typed.with_stamps(stored), roles, config)
    if (
        earliest is not None
        and (start := _stored_form(typed, roles.time[0], earliest - MARGIN)) is not None
    ):
        stamp = F.col(quoted(roles.time[0]))
        stored = stored.where((stamp >= start) | stamp.isNull())
    return Part(
        typed.with_stamps(stored).withColumn(NAME, F.lit(typed.name)), columns, roles, spelling
    )


def _stored_form(typed: Typed, name: str, seconds: int) -> Expression | None:
    """A time as the files hold it, so that Spark can push a comparison down to them."""
    if name in typed.nanoseconds:
        return F.lit(max(seconds * 10**9, -(2**63)))
    moment = datetime.fromtimestamp(max(seconds, 0), UTC)
    literals = {
        "timestamp": f"TIMESTAMP '{moment:%Y-%m-%d %H:%M:%S}Z'",
        "timestamp_ntz": f"TIMESTAMP_NTZ '{moment:%Y-%m-%d %H:%M:%S}'",
        "date": f"DATE '{moment:%Y-%m-%d}'",
    }
    literal = literals.get(typed.stored.schema[name].dataType.typeName())
    return F.expr(literal) if literal and seconds > 0 else None
