"""The whole job: read, fill each meter in one pass, write aside, publish."""

import re
from dataclasses import replace
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from cpi_spark import classic
from cpi_spark.config import Config
from cpi_spark.errors import UsageError, explaining_executors
from cpi_spark.fleet.bundles import UNMEASURED_BATCHES
from cpi_spark.fleet.columns import quoted
from cpi_spark.fleet.spark_driver import one_pass
from cpi_spark.fleet.spark_groups import Census, take_census
from cpi_spark.fleet.table import UNREADABLE, Table
from cpi_spark.fleet.tables import COUNTS, RESERVED
from cpi_spark.lake.names import table_name
from cpi_spark.lake.reading.read import Source, read_input
from cpi_spark.lake.writing.incremental import Stored, Window, id_types, refuse_conflicts
from cpi_spark.lake.writing.output import refuse_overlap, store_at
from cpi_spark.lake.writing.results import Results
from cpi_spark.lake.writing.store import FORMAT_VERSION, Store
from cpi_spark.progress import step
from cpi_spark.session import get_spark, needs_delta
from cpi_spark.summary import Summary
from cpi_spark.version import __version__


def run_job(input: str, output: str, config: Config) -> Summary:
    started = _now()
    if table_name(output):
        config = replace(config, format="delta")
    spark = get_spark(delta=config.format == "delta" or needs_delta(input))
    store = store_at(spark, output, config.format == "delta")
    refuse_overlap(spark, input, output)
    store.check()
    window = Window.of(config)
    earliest = window.start - int(config.history.total_seconds()) if window else None
    first_month = window.name if window else None
    source = read_input(spark, input, config, earliest)
    table = source.table
    _refuse_reserved_ids(table)
    if window and (record := store.record()):
        refuse_conflicts(record, table, config)

    with store.claim(), explaining_executors():
        summary = _fill_and_stage(spark, source, store, window, output, config)
        record = {
            "format_version": FORMAT_VERSION,
            "version": __version__,
            "started": started,
            "finished": _now(),
            "input": re.sub(r"(?<=://)[^/]*:[^/]*@", "", input),  # without a password
            "options": config.as_json(),
            "id_columns": list(table.ids),
            "id_types": id_types(table),
            "rewritten_from": first_month,
            "counts": summary.counts(),
        }
        store.publish(record, first_month)
    return summary


def _fill_and_stage(
    spark: SparkSession,
    source: Source,
    store: Store,
    window: Window | None,
    output: str,
    config: Config,
) -> Summary:
    table, record = source.table, store.record()
    stored = Stored(store, table.ids, window) if window and record else None
    if source.typed_bulk or stored:
        with step(spark, "Counting the meters"):
            census = take_census(table, earliest=bool(stored))
        doing = f"Filling {census.meters:,} meter{'s' * (census.meters != 1)}, {census.rows:,} rows"
    else:
        census, doing = Census.guessed(source.estimated_rows()), "Reading and filling"
    if stored and record:
        refuse_conflicts(record, table, config)  # a killed run may just have been completed
        stored.refuse_late_start(table, census.earliest, config)
        table = stored.with_ends(table)
    with step(spark, doing), classic.settings(spark, UNMEASURED_BATCHES):
        rows = one_pass(table, config, census, window.first_month if window else None)
        results = Results.of(store.stage_pass(rows, census), table.ids)
    with step(spark, "Writing the gaps, the meters and the rejected rows"):
        if UNREADABLE in table.frame.columns:
            _refuse_unreadable(results)
        if stored:
            if (kept := stored.kept_readings(results)) is not None:
                store.stage_kept_readings(kept)
            results = stored.merge(results)
        summary = _summarise(store.stage(results.tables()), table.ids, output, config)
    if record and record["counts"]["meters"] and not summary.meters:
        raise UsageError(
            f"The input has no readings, and would replace the {record['counts']['meters']:,} "
            f"meters in {output} with nothing. Check INPUT and `where`, or delete the output."
        )
    return summary


def _summarise(meters: DataFrame, ids: tuple[str, ...], output: str, config: Config) -> Summary:
    name = F.concat_ws("/", *(F.col(quoted(column)).cast("string") for column in ids))
    counts = meters.agg(
        F.count("*").alias("meters"),
        F.count("error").alias("failed_meters"),
        *(F.coalesce(F.sum(count), F.lit(0)).alias(count) for count in (*COUNTS, "gaps")),
        F.count("outdated_from").alias("outdated_meters"),
        F.min(F.unix_seconds("outdated_from")).alias("outdated_from"),
        F.min(F.concat(name, F.lit(": "), "error")).alias("first_failure"),
    )
    found = counts.collect()[0].asDict()
    energy, estimated = found.pop("energy"), found.pop("energy_estimated")
    if (instant := found["outdated_from"]) is not None:
        moment = datetime.fromtimestamp(instant - 1, ZoneInfo(config.timezone))
        found["outdated_from"] = f"{moment:%Y-%m}-01"
    return Summary(output=output, estimated_share=estimated / energy if energy else 0.0, **found)


def _refuse_unreadable(results: Results) -> None:
    unreadable = results.rejected.where(F.col("reason") == "unreadable")
    count, example = unreadable.agg(F.count("*"), F.min("text")).collect()[0]
    if count and 2 * count > (rows := results.months.agg(F.sum("rows_read")).collect()[0][0]):
        raise UsageError(
            f"{count:,} of the input's {rows:,} rows cannot be parsed, such as {example!r}. "
            "`cpi-spark inspect` shows how it is read."
        )


def _refuse_reserved_ids(table: Table[DataFrame]) -> None:
    for name in table.ids:
        if name.lower() in RESERVED:
            raise UsageError(
                f"The id column {name!r} has the name of a column of the output. Rename it."
            )


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
