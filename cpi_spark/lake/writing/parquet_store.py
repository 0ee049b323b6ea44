"""The job's tables as folders of Parquet, published through a journal."""

import json
import re
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from uuid import uuid4

from pyspark.sql import DataFrame, SparkSession

from cpi_spark import spark_compat
from cpi_spark.errors import UsageError
from cpi_spark.fleet.job_rows import ACCOUNTS
from cpi_spark.fleet.spark_groups import FleetSize
from cpi_spark.intake.columns import quoted
from cpi_spark.lake.folder import Folder, LocalFolder
from cpi_spark.lake.names import REPORT
from cpi_spark.lake.writing import journal
from cpi_spark.lake.writing.journal import RECORD, WORK
from cpi_spark.lake.writing.lock import machine_lock, taken_over
from cpi_spark.lake.writing.store import SIDE_TABLES, TABLES, Record, not_ours, refuse_newer

_OWNER = "owner"
_LITTER = re.compile(r"\.DS_Store|Thumbs\.db|\..*\.(crc|tmp)|.*_\$folder\$")
SPARKS_FILES = re.compile(r"part-\d+-.*\.parquet|_SUCCESS|_(started|committed)_.*")
_MEASURES = ("register", "energy", "power")
_MICROSECONDS = {"spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS"}
"""Spark's default, INT96, loses the mark that a stamp is an instant, and has no statistics."""


def read_record(output: Folder) -> Record | None:
    if not (output / RECORD).exists():
        return None
    try:
        record = json.loads((output / RECORD).read_text())
        if isinstance(record["format_version"], int):
            return record
    except (ValueError, KeyError, TypeError):
        pass
    raise not_ours(output.uri, f"a file {RECORD}")


def strangers(folder: Folder, known: set[str]) -> list[str]:
    return [name for name in folder.names() if name not in known and not _LITTER.fullmatch(name)]


@dataclass(frozen=True)
class ParquetStore:
    spark: SparkSession
    output: Folder
    run: str = field(default_factory=lambda: uuid4().hex)

    @property
    def _staged(self) -> Folder:
        return self.output / WORK / self.run

    def check(self) -> None:
        output = self.output
        if output.is_file():
            raise not_ours(output.uri, "a file")
        record = journal.pending_record(output) or read_record(output)
        refuse_newer(record, output.uri)
        if record and record["options"]["format"] != "parquet":
            raise UsageError(f"{output.uri} holds Delta tables. Set format=delta to write to it.")
        if found := strangers(output, {WORK, RECORD, REPORT, *TABLES} if record else {WORK}):
            raise not_ours(output.uri, repr(found[0]))
        for name in (output / WORK).names():
            if not re.fullmatch(rf"[0-9a-f]{{32}}|{_OWNER}|journal\.json|{_LITTER.pattern}", name):
                raise not_ours(output.uri, repr(f"{WORK}/{name}"))
        for name in TABLES if record else ():
            self._check_table(name)

    def _check_table(self, path: str) -> None:
        for name in (self.output / path).names():
            if path == "readings" and re.fullmatch(r"month=\d{4}-\d\d", name):
                self._check_table(f"{path}/{name}")
            elif not SPARKS_FILES.fullmatch(name) and not _LITTER.fullmatch(name):
                raise not_ours(self.output.uri, repr(f"{path}/{name}"))

    @contextmanager
    def claim(self) -> Iterator[None]:
        local = self.output.path if isinstance(self.output, LocalFolder) else None
        is_new, work = not self.output.exists(), self.output / WORK
        try:
            if local:
                local.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UsageError(f"Cannot make {local}: {error.strerror}. Check OUTPUT.") from None
        with machine_lock(self.output.uri, local):
            self.check()
            (work / _OWNER).write_text(self.run)
            journal.finish(self.output, self._check_owner)
            for name in strangers(work, {_OWNER}):
                (work / name).delete()
            try:
                yield
            finally:
                if self._is_owner() and not journal.pending_record(self.output):
                    work.delete()
                    if is_new and not self.output.names():
                        self.output.delete()

    def _is_owner(self) -> bool:
        owner = self.output / WORK / _OWNER
        return owner.exists() and owner.read_text() == self.run

    def _check_owner(self) -> None:
        if not self._is_owner():
            raise taken_over(self.output.uri)

    def record(self) -> Record | None:
        return read_record(self.output)

    def table(self, name: str, schema: str | None = None) -> DataFrame:
        reader = self.spark.read.schema(schema) if schema else self.spark.read
        return reader.parquet((self.output / name).pattern)

    def stage_pass(self, rows: DataFrame, fleet_size: FleetSize) -> DataFrame:
        readings, accounts = self._staged / "readings", self._staged / ACCOUNTS
        self._write_by_month(rows, fleet_size.rows)
        if not readings.exists():
            raise UsageError(
                f"Spark wrote to {self.output.uri} where this machine cannot see it. Choose an "
                "OUTPUT that both share, such as a URI, a volume or table:NAME."
            )
        if (readings / f"month={ACCOUNTS}").exists():
            (readings / f"month={ACCOUNTS}").move_to(accounts)
        if not self._staged_months():  # readers need one file to learn the columns from
            readings.delete()
            self._write(self.spark.createDataFrame([], rows.schema), readings)
        if not accounts.exists():
            return self.spark.createDataFrame([], rows.schema)
        return self.spark.read.schema(rows.drop("month").schema).parquet(accounts.pattern)

    def _staged_months(self) -> list[str]:
        return [name for name in (self._staged / "readings").names() if name.startswith("month=")]

    def stage_kept_readings(self, readings: DataFrame) -> None:
        ids = readings.columns[: readings.columns.index("timestamp")]
        self._write_by_month(readings.sortWithinPartitions(*map(quoted, ids), "timestamp"), 0)

    def _write_by_month(self, rows: DataFrame, row_count: int) -> None:
        """Rows that come sorted by meter and time stay so in each file."""
        ids = rows.columns[: rows.columns.index("timestamp")]
        # Row groups are what a reader skips, so a file should have several, and none tiny.
        row_group = min(max(row_count // 20, 2**21), 2**23)
        options = {
            **_MICROSECONDS,
            "parquet.block.size": str(row_group),
            **{f"parquet.enable.dictionary#{name}": "false" for name in _MEASURES},
        }
        # With a writer for each month at once, Spark need not sort the rows by month.
        concurrent = {"spark.sql.maxConcurrentOutputFileWriters": "400"}
        with spark_compat.settings(self.spark, _MICROSECONDS | concurrent) as is_set:
            if not is_set:
                rows = rows.sortWithinPartitions("month", *map(quoted, ids), "timestamp")
            writer = rows.write.options(**options).partitionBy("month").mode("append")
            writer.parquet((self._staged / "readings").uri)

    def _write(self, frame: DataFrame, folder: Folder) -> None:
        frame.write.options(**_MICROSECONDS).parquet(folder.uri)

    def stage(self, tables: Mapping[str, DataFrame]) -> None:
        # Each is a small job that would leave most cores idle.
        with spark_compat.settings(self.spark, _MICROSECONDS), ThreadPoolExecutor() as pool:
            list(pool.map(lambda name: self._write(tables[name], self._staged / name), tables))

    def publish(self, record: Record, first_month: str | None) -> None:
        has_months = any(name.startswith("month=") for name in (self.output / "readings").names())
        readings = ["readings"]
        if first_month and has_months:
            readings = [f"readings/{name}" for name in self._staged_months()]
        journal.publish(self.output, self.run, [*readings, *SIDE_TABLES], record, self._check_owner)
