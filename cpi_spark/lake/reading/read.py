"""Reading the job's input: a path, a folder, a glob, a Delta table or `table:NAME`."""

from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import DataFrame, SparkSession

from cpi_spark.config import Config
from cpi_spark.errors import UsageError
from cpi_spark.intake.table import InputTable
from cpi_spark.lake.names import table_name
from cpi_spark.lake.reading import files as storage
from cpi_spark.lake.reading.csv_files import Sheets, csv_parts, read_sheets
from cpi_spark.lake.reading.part import Part, table_of
from cpi_spark.lake.reading.typed import Typed, open_delta, open_parquet, open_table, typed_part

Opened = Typed | list[Sheets]
"""The input before its columns have roles: a typed frame, or groups of CSV files."""
_BYTES_PER_READING = 20


@dataclass(frozen=True)
class Source:
    table: InputTable[DataFrame]
    """It always has an id: with no such column, `meter_id` is the file's or the input's name."""
    typed_bulk: bool
    """Parquet or a table, rather than text."""
    parts: Sequence[Part]

    def estimated_rows(self) -> int:
        """Of text files, from their size: counting them would cost as much as reading them."""
        files = [file for part in self.parts for file in part.files]
        return storage.text_bytes(self.table.frame.sparkSession, files) // _BYTES_PER_READING


def read_input(
    spark: SparkSession, location: str, config: Config, earliest: int | None = None
) -> Source:
    """The readings. Those stamped more than two days before `earliest` are left out."""
    return read_opened(spark, open_input(spark, location, config), location, config, earliest)


def open_input(spark: SparkSession, location: str, config: Config) -> Opened:
    if name := table_name(location):
        return open_table(spark, name, location)
    if storage.is_delta(spark, location):
        return open_delta(spark, location)
    if not (files := storage.list_files(spark, location)):
        raise UsageError(f"{location} is empty, or has no CSV or Parquet files. Check the path.")
    if _are_parquet(spark, files):
        _refuse_pieces(spark, location, files)
        return open_parquet(spark, location, files)
    if not (groups := read_sheets(storage.sample_files(spark, files), config)):
        raise UsageError(f"{location} is empty. Check the path, and the export that wrote it.")
    return groups


def _are_parquet(spark: SparkSession, files: Sequence[str]) -> bool:
    extensions = {storage.extension(file).lower() for file in files}
    if extensions == {".parquet"} or extensions & {".csv", ".csv.gz"}:
        return extensions == {".parquet"}
    return storage.sample_files(spark, files[:1])[files[0]].head.startswith(b"PAR1")


def _refuse_pieces(spark: SparkSession, location: str, files: Sequence[str]) -> None:
    """Parquet files that would mislead if read as one table."""
    root = storage.partition_root(files[0], list(storage.partition_values(files[:1], "")))
    if storage.is_delta(spark, root):
        raise UsageError(
            f"{location} has files of the Delta table {root}, and only its log tells which of "
            "them count. Give the table's own folder, and choose rows with `where`."
        )
    if any("/readings/month=" in file for file in files) and any("/meters/" in f for f in files):
        raise UsageError(
            f"{location} is the whole output of a run. Give its folder readings as the input."
        )


def read_opened(
    spark: SparkSession, opened: Opened, location: str, config: Config, earliest: int | None = None
) -> Source:
    if isinstance(opened, Typed):
        parts = [typed_part(opened, config, earliest)]
    else:
        parts = csv_parts(spark, opened, location, config)
    tables = [table_of(part, config, earliest) for part in parts]
    for part, table in zip(parts, tables, strict=True):
        if table.ids != tables[0].ids:
            raise UsageError(
                f"{parts[0].files[0]} has the ids {list(tables[0].ids)}, and {part.files[0]} has "
                f"{list(table.ids)}. Read them in separate runs."
            )
    frame = _union([table.frame for table in tables])
    return Source(
        InputTable(frame, tables[0].ids, tables[0].wall), isinstance(opened, Typed), parts
    )


def _union(frames: Sequence[DataFrame]) -> DataFrame:
    """By halves, since Spark analyses the whole plan again at each step."""
    if len(frames) == 1:
        return frames[0]
    return _union(frames[: len(frames) // 2]).unionByName(_union(frames[len(frames) // 2 :]))
