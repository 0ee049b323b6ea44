"""A run with `since`: what it checks in the stored output, takes from it, and keeps of it."""

from dataclasses import dataclass, fields
from datetime import UTC, datetime
from functools import reduce
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cpi_spark.config import Config
from cpi_spark.errors import UsageError
from cpi_spark.fleet.spark_groups import NOTE
from cpi_spark.fleet.spark_ids import among, name_column
from cpi_spark.fleet.tables import KEPT, STORED
from cpi_spark.intake.columns import quoted
from cpi_spark.intake.table import InputTable
from cpi_spark.lake.reading.batches.batch import MARGIN
from cpi_spark.lake.writing.results import Results
from cpi_spark.lake.writing.store import Record, Store
from cpi_spark.meter.arrays import DAY
from cpi_spark.nightly.closed_months import Window

_MAY_CHANGE = {"id_column", "time_column", "date_order", "decimal"}
"""Of the options on input, these say how it is written and not what it means."""


def refuse_conflicts(record: Record, table: InputTable[DataFrame], config: Config) -> None:
    """Months that were filled in different ways must not pass for one series."""
    now, before = config.as_json(), Config().as_json() | record["options"]
    names = [
        option.name
        for option in fields(Config)
        if option.metadata["topic"] in ("input", "checks", "filling")
        and option.name not in _MAY_CHANGE
    ]
    now["id_column"], before["id_column"] = id_types(table), record["id_types"]
    for name in ["id_column", *names]:
        if now[name] != before[name]:
            raise UsageError(
                f"The stored output was made with {name}={before[name]}, and this run has "
                f"{name}={now[name]}. Use the stored options, or drop `since` to rewrite it all."
            )


def id_types(table: InputTable[DataFrame]) -> dict[str, str]:
    return {name: table.frame.schema[name].dataType.simpleString() for name in table.ids}


def earliest_read(window: Window, config: Config) -> int:
    return window.start - int(config.history.total_seconds())


@dataclass(frozen=True)
class Stored:
    store: Store
    ids: dict[str, str]
    """With their types."""
    window: Window
    config: Config

    def refuse_late_start(self, table: InputTable[DataFrame], earliest: int | None) -> None:
        """An input of only the newest days would turn the stored days before them into gaps."""
        if earliest is None or earliest < self.window.start + DAY:
            return
        quality = "register_quality" if self.config.kind == "register" else "quality"
        before = self.store.table("readings").where(
            (F.col("month") >= self.window.name)
            & (F.unix_seconds("timestamp") < earliest - DAY)
            & (F.col(quality) == "measured")
        )
        if not among(before, table.frame, list(self.ids)).isEmpty():
            raise UsageError(
                f"The input begins on {datetime.fromtimestamp(earliest, UTC):%Y-%m-%d}, but this "
                f"run rewrites whole months from {self.window.name}, and would lose the readings "
                "before that day. Give an INPUT that holds them too, or a later `since`."
            )

    def notes(self) -> DataFrame:
        """The rows that the pass needs or may change, for `StoredMeter`. It gives them back."""
        tables = {name: self._table(name) for name in ("meters", "months", "gaps")}
        tables["gaps"] = tables["gaps"].where(self._gap_may_change())
        as_number = {"timestamp": "unix_seconds", "date": "unix_date"}
        notes = []
        for name, table in tables.items():
            row = ", ".join(f"{as_number.get(t, '')}(`{n}`) `{n}`" for n, t in STORED[name].items())
            note = f"to_json(struct(struct({row}) {name}), map('ignoreNullFields', 'true')) {NOTE}"
            notes.append(table.selectExpr(*map(quoted, self.ids), note))
        return reduce(lambda one, other: one.union(other), notes)

    def _gap_may_change(self) -> Column:
        """One of known energy ends at a reading, so no gap that the pass finds reaches into it."""
        earliest = earliest_read(self.window, self.config) - MARGIN
        return (F.unix_seconds("end") > earliest) | ~F.col("energy_known")

    def _table(self, name: str) -> DataFrame:
        columns = {**self.ids, **STORED[name]}
        return self.store.table(name, ", ".join(f"{quoted(n)} {t}" for n, t in columns.items()))

    def months_lost_by_parts(self, new: Results) -> dict[str, Any]:
        """For `totals`. No one part of a meter that is too large can tell which months it lacks."""
        stored = self._table("months").where(F.col("month") >= self.window.name)
        stored = stored.where(F.col("first_timestamp").isNotNull())
        lost = among(stored, new.told("months"), [*self.ids, "month"], "anti")
        name = F.concat_ws(" ", name_column(list(self.ids)), "month")
        count, example = lost.agg(F.count("*"), F.min(name)).collect()[0]
        return {"lost_months": count, "lost_month": example} if count else {}

    def stage_rest(self, new: Results, keeps_months: bool) -> dict[str, DataFrame]:
        """Stage the readings that stay in the window. Gives the other tables, new and stored."""
        tables, rejected = new.tables(), self._table("rejected")
        staying = {
            "gaps": self._table("gaps").where(~self._gap_may_change()),
            "rejected": rejected.where(F.col("month") < self.window.name),
        }
        if keeps_months:
            kept, by = new.told("months").where(KEPT), [*self.ids, "month"]
            readings = self.store.table("readings").where(F.col("month") >= self.window.name)
            self.store.stage_kept_readings(among(readings, kept, by))
            staying["rejected"] = staying["rejected"].union(among(rejected, kept, by))
        return tables | {name: rows.unionByName(tables[name]) for name, rows in staying.items()}
