"""What the job needs of a place that keeps its tables."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any, Protocol

from pyspark.sql import DataFrame

from cpi_spark.errors import UsageError
from cpi_spark.fleet.spark_groups import FleetSize
from cpi_spark.fleet.tables import STORED

FORMAT_VERSION = 1
SIDE_TABLES = tuple(STORED)
TABLES = ("readings", *SIDE_TABLES)

Record = dict[str, Any]
"""The contents of _run.json."""


class Store(Protocol):
    """A run claims the store, stages its tables aside, and publishes them."""

    def check(self) -> None:
        """Refuse an output that is not ours, or too new, and touch nothing."""

    def claim(self) -> AbstractContextManager[None]:
        """Keep other runs out, mend what a killed one left, and clear up afterwards."""

    def record(self) -> Record | None:
        """Of the last finished run."""

    def table(self, name: str, schema: str | None = None) -> DataFrame:
        """As the last finished run left it. Its schema, if given, may save a Spark job."""

    def stage_pass(self, rows: DataFrame, fleet_size: FleetSize) -> DataFrame:
        """Write the result of the pass over the meters, and give its rows of documents."""

    def stage_kept_readings(self, readings: DataFrame) -> None:
        """Add stored readings that stay in the months being rewritten."""

    def stage(self, tables: Mapping[str, DataFrame]) -> None:
        """Write the SIDE_TABLES."""

    def publish(self, record: Record, first_month: str | None) -> None:
        """Replace the stored tables; of `readings`, only the months from `first_month` on."""


def refuse_newer(record: Record | None, location: str) -> None:
    if record and record["format_version"] > FORMAT_VERSION:
        raise UsageError(
            f"{location} has format version {record['format_version']}, and this cpi-spark knows "
            f"only {FORMAT_VERSION}. Upgrade cpi-spark, or choose another OUTPUT."
        )


def not_ours(location: str, what: str) -> UsageError:
    return UsageError(
        f"{location} holds {what}, which cpi-spark did not write and will not replace. "
        "Choose a new or empty OUTPUT, or move that away."
    )
