"""The job's tables as Delta tables, in a folder or in the catalog.

Each table changes in one transaction. A sixth table, `runs`, says which run owns the output and
which finished last; the commits of a run that never finished are rolled back by the next.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from uuid import uuid4

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from cpi_spark import spark_compat
from cpi_spark.errors import CpiError, SetupError, UsageError, cause_of
from cpi_spark.fleet.job_rows import ACCOUNTS
from cpi_spark.fleet.spark_groups import FleetSize
from cpi_spark.intake.columns import quoted
from cpi_spark.lake.folder import Folder
from cpi_spark.lake.names import REPORT, table_name
from cpi_spark.lake.writing.journal import RECORD
from cpi_spark.lake.writing.lock import machine_lock, taken_over
from cpi_spark.lake.writing.parquet_store import read_record, strangers
from cpi_spark.lake.writing.store import TABLES, Record, not_ours, refuse_newer

_RUNS = "runs"
_RUN_COLUMNS = "number long, run string, record string"


def _signature(run: str) -> str:
    return f"cpi-spark {run}"


def _staging(run: str) -> str:
    """Each run has its own, so that one that was taken over cannot spoil the owner's."""
    return f"staging_{run}"


@dataclass
class DeltaStore:
    spark: SparkSession
    location: str
    """An absolute path or URI, or `table:NAME`."""
    folder: Folder | None
    """The same place, where this process can look into it."""
    run: str = field(default_factory=lambda: uuid4().hex)
    _number: int = 0
    _not_restored: str | None = None
    _readings: DataFrame | None = None
    _tables: Mapping[str, DataFrame] = field(default_factory=dict)

    def _catalog_name(self, name: str) -> str | None:
        return table_name(self.location, "" if name == "readings" else f"_{name}")

    def _path(self, name: str) -> str:
        return f"{self.location.rstrip('/')}/{name}"

    def _sql_name(self, name: str) -> str:
        return self._catalog_name(name) or f"delta.{quoted(self._path(name))}"

    def _exists(self, name: str) -> bool:
        if in_catalog := self._catalog_name(name):
            return self.spark.catalog.tableExists(in_catalog)
        if self.folder and not (self.folder / name / "_delta_log").exists():
            return False
        try:
            return bool(self.table(name).columns)
        except AnalysisException:
            return False

    def table(self, name: str, schema: str | None = None) -> DataFrame:
        if in_catalog := self._catalog_name(name):
            return self.spark.table(in_catalog)
        return self.spark.read.format("delta").load(self._path(name))

    def _write(self, frame: DataFrame, name: str, mode: str = "overwrite", **options: str) -> None:
        writer = frame.write.format("delta").mode(mode).option("userMetadata", _signature(self.run))
        if mode == "overwrite" and "replaceWhere" not in options:
            options["overwriteSchema"] = "true"
            writer = (
                writer.partitionBy("month") if name in ("readings", _staging(self.run)) else writer
            )
        if any(set(column) & set(" ,;{}()\n\t=") for column in frame.columns):
            options["delta.columnMapping.mode"] = "name"
        writer = writer.options(partitionOverwriteMode="static", **options)
        if in_catalog := self._catalog_name(name):
            writer.saveAsTable(in_catalog)
        else:
            writer.save(self._path(name))

    def _runs(self) -> list[tuple[int, str, str | None]]:
        """The last finished run and those that started after it, oldest first."""
        if not self._exists(_RUNS):
            return []
        runs = self.table(_RUNS)
        if runs.columns != [column.split()[0] for column in _RUN_COLUMNS.split(", ")]:
            raise not_ours(self.location, f"the table {self._sql_name(_RUNS)}")
        latest = runs.orderBy(F.desc("number"), F.desc("run"), F.desc("record")).take(1_000)
        finished = next((at for at, row in enumerate(latest) if row.record), len(latest))
        return [(row.number, row.run, row.record) for row in latest[: finished + 1]][::-1]

    def _note(self, record: Record | None) -> None:
        row = (self._number, self.run, record and json.dumps(record))
        self._write(self.spark.createDataFrame([row], _RUN_COLUMNS).coalesce(1), _RUNS, "append")

    def record(self) -> Record | None:
        text = next((record for _, _, record in self._runs() if record), None)
        return json.loads(text) if text else None

    def check(self) -> None:
        if not spark_compat.has_delta(self.spark):
            raise SetupError(
                "This Spark has no Delta. Start it with the package delta-spark and its two "
                "settings, as docs/operations.md shows, or write Parquet to a folder."
            )
        if self.folder:
            record = read_record(self.folder)
            refuse_newer(record, self.location)
            if record and record["options"]["format"] != "delta":
                raise UsageError(f"{self.location} holds Parquet. Choose a new OUTPUT for Delta.")
            is_ours = (self.folder / _RUNS / "_delta_log").exists()
            staged = (name for name in self.folder.names() if name.startswith(_staging("")))
            known = {RECORD, REPORT, _RUNS, *staged, *TABLES} if is_ours else set()
            if found := ["a file"] if self.folder.is_file() else strangers(self.folder, known):
                raise not_ours(self.location, found[0])
        if self._exists(_RUNS):
            refuse_newer(self.record(), self.location)
        elif found := [name for name in TABLES if self._exists(name)]:
            raise not_ours(self.location, f"the table {self._sql_name(found[0])}")

    @contextmanager
    def claim(self) -> Iterator[None]:
        with machine_lock(self.location):
            runs = self._runs()
            self._number = runs[-1][0] + 1 if runs else 1
            try:
                self._note(None)
            except AnalysisException as error:
                raise UsageError(f"Cannot write to {self.location}: {cause_of(error)}.") from None
            if unfinished := [run for _, run, record in runs if not record]:
                self._roll_back(unfinished)
            try:
                yield
            finally:
                self._drop_staging(self.run)

    def _roll_back(self, runs: list[str]) -> None:
        for name in filter(self._exists, TABLES):
            history = self.spark.sql(f"DESCRIBE HISTORY {self._sql_name(name)}")
            own = history.where(F.col("userMetadata").isin([*map(_signature, runs)]))
            if version := own.agg(F.min("version")).collect()[0][0]:
                restore = f"RESTORE TABLE {self._sql_name(name)} TO VERSION AS OF {version - 1}"
                try:
                    self.spark.sql(restore).collect()
                except Exception as error:  # as after a VACUUM; a full run does not need it
                    self._not_restored = cause_of(error)
        for run in runs:
            self._drop_staging(run)

    def _is_owner(self) -> bool:
        return self._runs()[-1][1] == self.run

    def _drop_staging(self, run: str) -> None:
        name = _staging(run)
        if in_catalog := self._catalog_name(name):
            self.spark.sql(f"DROP TABLE IF EXISTS {in_catalog}")
        elif self.folder:
            (self.folder / name).delete()
        elif self._exists(name):  # Connect cannot delete the folder
            self.spark.sql(f"DELETE FROM {self._sql_name(name)}").collect()

    def stage_pass(self, rows: DataFrame, fleet_size: FleetSize) -> DataFrame:
        self._write(rows, _staging(self.run))
        staged = self.table(_staging(self.run))
        self._readings = staged.where(F.col("month") != ACCOUNTS)
        return staged.where(F.col("month") == ACCOUNTS)

    def stage_kept_readings(self, readings: DataFrame) -> None:
        assert self._readings is not None
        self._readings = self._readings.unionByName(readings)

    def stage(self, tables: Mapping[str, DataFrame]) -> None:
        self._tables = tables

    def publish(self, record: Record, first_month: str | None) -> None:
        assert self._readings is not None
        if first_month and self._not_restored:
            raise CpiError(
                f"A killed run's changes to {self.location} cannot be undone: "
                f"{self._not_restored}. Run once without `since`."
            )
        ids = self._readings.columns[: self._readings.columns.index("timestamp")]
        readings = self._readings.sortWithinPartitions("month", *map(quoted, ids), "timestamp")
        only = {"replaceWhere": f"month >= '{first_month}'"} if first_month else {}
        for name in TABLES:
            if not self._is_owner():
                raise taken_over(self.location)
            if name == "readings":
                self._write(readings, name, **(only if self.record() else {}))
            else:
                self._write(self._tables[name], name)
        self._note(record)
        if self.folder:
            (self.folder / REPORT).delete()  # it shows the run before
            (self.folder / RECORD).write_text(json.dumps(record, indent=2) + "\n")
