"""The tables beside `readings`, from the documents of a pass."""

from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cpi_spark.fleet.spark_ids import name_column
from cpi_spark.fleet.tables import COUNTS, DOCUMENTS, FINDINGS, STORED
from cpi_spark.intake.columns import quoted

_SENT_AS = {"timestamp": "long", "date": "int"}
_SUMMED = (*COUNTS, "gaps", *(name for name, kind in FINDINGS.items() if kind == "long"))


@dataclass(frozen=True)
class Results:
    accounts: DataFrame
    """The rows of `one_pass` that carry documents."""
    ids: tuple[str, ...]
    has_parts: bool
    """Whether a meter may have been cut into parts, each of which tells of itself."""

    def tables(self) -> dict[str, DataFrame]:
        ids = [*map(quoted, self.ids)]
        return {name: self.told(name).select(*ids, *columns) for name, columns in STORED.items()}

    def told(self, name: str) -> DataFrame:
        """A table with the columns that DOCUMENTS lists."""
        columns, ids = DOCUMENTS[name], [*map(quoted, self.ids)]
        schema = ", ".join(f"`{n}` array<{_SENT_AS.get(t, t)}>" for n, t in columns.items())
        restore = {"timestamp": "timestamp_seconds", "date": "date_from_unix_date"}
        table = (
            self.accounts.where(F.col("method") == name)
            .select(*ids, F.from_json("reason", schema).alias("_cpi_document"))
            .select(*ids, "_cpi_document.*")
            .selectExpr(*ids, f"inline(arrays_zip({', '.join(map(quoted, columns))}))")
            .selectExpr(*ids, *(f"{restore.get(t, '')}(`{n}`) `{n}`" for n, t in columns.items()))
        )
        return self._of_parts(table) if name == "meters" and self.has_parts else table

    def _of_parts(self, meters: DataFrame) -> DataFrame:
        whole = {
            **{name: f"min({name})" for name in DOCUMENTS["meters"]},
            **{name: f"sum({name})" for name in _SUMMED},
            "last_timestamp": "max(last_timestamp)",
            "estimated_share": "coalesce(try_divide(sum(energy_estimated), sum(energy)), 0)",
        }
        columns = (F.expr(f"{sql} AS {name}") for name, sql in whole.items())
        return meters.groupBy(*map(quoted, self.ids)).agg(*columns)

    def totals(self) -> dict[str, Any]:
        """Over all meters: the sum of each count and finding, and one example of each trouble."""
        meter = name_column(self.ids)
        totals = self.told("meters").agg(
            F.count("*").alias("meters"),
            F.count("error").alias("failed_meters"),
            F.count("outdated_from").alias("outdated_meters"),
            F.min(F.unix_seconds("outdated_from")).alias("outdated_from"),
            F.min(F.concat(meter, F.lit(": "), "error")).alias("first_failure"),
            F.min(F.concat(meter, F.lit(" "), "_cpi_lost_month")).alias("lost_month"),
            F.min("_cpi_unreadable_row").alias("unreadable_row"),
            *(F.expr(f"coalesce(sum({n}), 0) AS {n.removeprefix('_cpi_')}") for n in _SUMMED),
        )
        return totals.collect()[0].asDict()
