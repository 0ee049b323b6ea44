"""OUTPUT: which store it names, and opening a finished run."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass

from pyspark.sql import DataFrame, SparkSession

from cpi_spark import spark_compat
from cpi_spark.errors import UsageError
from cpi_spark.lake.folder import Folder, folder_at
from cpi_spark.lake.names import table_name
from cpi_spark.lake.writing.delta_store import DeltaStore
from cpi_spark.lake.writing.parquet_store import ParquetStore, read_record
from cpi_spark.lake.writing.store import TABLES, Record, Store, refuse_newer
from cpi_spark.session import get_spark, needs_delta


@dataclass(frozen=True)
class StoredRun:
    record: Record
    table: Callable[[str], DataFrame]


def store_at(spark: SparkSession, output: str, delta: bool) -> Store:
    if not output.strip():
        raise UsageError("OUTPUT is empty. Give a folder, a URI or table:NAME.")
    if not (delta or table_name(output)):
        return ParquetStore(spark, folder_at(spark, output))
    folder = _visible_folder(spark, output)
    return DeltaStore(spark, folder.uri if folder else output, folder)


def _visible_folder(spark: SparkSession, location: str) -> Folder | None:
    is_remote = re.match(r"(?!file:)[A-Za-z][\w+.-]+:/", location)
    if table_name(location) or (is_remote and not spark_compat.is_classic(spark)):
        return None
    return folder_at(spark, location)


def refuse_overlap(spark: SparkSession, input: str, output: str) -> None:
    """The input is never written to, and a later run must not read this one's output as input."""
    if (source := table_name(input)) or table_name(output):
        suffixes = ["", *(f"_{name}" for name in (*TABLES[1:], "runs"))]
        names = [table_name(output, suffix) for suffix in suffixes]
        overlaps = bool(source) and any(_same_table(spark, source, name) for name in names)
    else:
        read, written = _visible_folder(spark, input), _visible_folder(spark, output)
        if read and written:
            overlaps = written.overlaps(read)
        else:
            overlaps = os.path.commonpath([f"/{input}", f"/{output}"]) in (
                os.path.normpath(f"/{location}") for location in (input, output)
            )
    if overlaps:
        raise UsageError(
            f"OUTPUT {output} overlaps INPUT {input}, and the input is never written to. "
            "Choose an OUTPUT beside the input."
        )


def _same_table(spark: SparkSession, one: str | None, other: str | None) -> bool:
    if not (one and other and spark.catalog.tableExists(one) and spark.catalog.tableExists(other)):
        return False
    found = [spark.catalog.getTable(name) for name in (one, other)]
    return (
        len({(table.catalog, str(table.namespace).lower(), table.name.lower()) for table in found})
        == 1
    )


def open_run(output: str) -> StoredRun:
    spark = get_spark(delta=needs_delta(output) or needs_delta(f"{output}/readings"))
    folder = _visible_folder(spark, output)
    record = read_record(folder) if folder else None
    store = store_at(
        spark, output, delta=not folder or bool(record and record["options"]["format"] == "delta")
    )
    if not (record := record if folder else store.record()):
        raise UsageError(
            f"There is no finished run in {output}. Check the path, or run `cpi-spark impute` "
            "again, which also completes a run that was killed."
        )
    refuse_newer(record, output)
    return StoredRun(record, store.table)
