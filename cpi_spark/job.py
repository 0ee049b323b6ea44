"""The whole job: read, fill each meter in one pass, write aside, publish."""

from dataclasses import fields, replace
from datetime import UTC, datetime
from typing import Any
from zoneinfo import ZoneInfo

from pyspark.sql import SparkSession

from cpi_spark import spark_compat
from cpi_spark.config import Config
from cpi_spark.errors import UsageError, explaining_executors
from cpi_spark.fleet.groups import MAX_ROWS
from cpi_spark.fleet.spark_driver import one_pass
from cpi_spark.fleet.spark_groups import FleetSize, count_fleet, tuning
from cpi_spark.fleet.tables import STORED
from cpi_spark.intake.columns import refuse_reserved
from cpi_spark.lake.names import table_name, without_password
from cpi_spark.lake.reading.read import Source, read_input
from cpi_spark.lake.writing.output import refuse_overlap, store_at
from cpi_spark.lake.writing.results import Results
from cpi_spark.lake.writing.store import FORMAT_VERSION, Record, Store
from cpi_spark.nightly.closed_months import Window
from cpi_spark.nightly.incremental import Stored, earliest_read, id_types, refuse_conflicts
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
    earliest = earliest_read(window, config) if window else None
    first_month = window.name if window else None
    source = read_input(spark, input, config, earliest)
    table, config = source.readings, source.config
    for columns in STORED.values():
        refuse_reserved(table.ids, columns)
    if window and (record := store.record()):
        refuse_conflicts(record, table, config)

    with store.claim(), explaining_executors():
        summary = _fill_and_stage(spark, source, store, window, output, config)
        record = {
            "format_version": FORMAT_VERSION,
            "version": __version__,
            "started": started,
            "finished": _now(),
            "input": without_password(input),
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
    table, record = source.readings, store.record()
    stored = Stored(store, id_types(table), window, config) if window and record else None
    if source.typed_bulk or stored:
        with step(spark, "Counting the meters"):
            fleet_size = count_fleet(table, earliest=bool(stored))
        meters, rows_read = fleet_size.meters, fleet_size.rows
        doing = f"Filling {meters:,} meter{'s' * (meters != 1)}, {rows_read:,} rows"
    else:
        fleet_size, doing = FleetSize.guessed(source.estimated_rows()), "Reading and filling"
    if stored and record:
        refuse_conflicts(record, table, config)  # a killed run may just have been completed
        stored.refuse_late_start(table, fleet_size.earliest)
        fleet_size = replace(fleet_size, meters=max(fleet_size.meters, record["counts"]["meters"]))
    with step(spark, doing), spark_compat.settings(spark, tuning(spark)):
        rows = one_pass(table, config, fleet_size, window, stored.notes() if stored else None)
        results = Results(
            store.stage_pass(rows, fleet_size), table.ids, fleet_size.largest > MAX_ROWS
        )
    with step(spark, "Writing the gaps, the meters and the rejected rows"):
        totals = results.totals()
        if stored and results.has_parts:
            totals |= stored.months_lost_by_parts(results)
        _refuse_losses(totals, record, output)
        keeps_months = totals["kept_months"] > 0
        store.stage(stored.stage_rest(results, keeps_months) if stored else results.tables())
    return _summary(totals, output, config)


def _refuse_losses(totals: dict[str, Any], record: Record | None, output: str) -> None:
    if 2 * totals["unreadable_rows"] > totals["new_rows"]:
        raise UsageError(
            f"{totals['unreadable_rows']:,} of the input's {totals['new_rows']:,} rows cannot be "
            f"parsed, such as {totals['unreadable_row']!r}. `cpi-spark inspect` shows how it is "
            "read."
        )
    if totals["lost_months"]:
        raise UsageError(
            f"The input lacks {totals['lost_months']:,} whole months that are stored for its "
            f"meters, such as {totals['lost_month']}, and this run would lose their readings. Give "
            "an INPUT that holds them too, or a later `since`."
        )
    if record and record["counts"]["meters"] and not totals["meters"]:
        raise UsageError(
            f"The input has no readings, and would replace the {record['counts']['meters']:,} "
            f"meters in {output} with nothing. Check INPUT and `where`, or delete the output."
        )


def _summary(totals: dict[str, Any], output: str, config: Config) -> Summary:
    share = totals["energy_estimated"] / totals["energy"] if totals["energy"] else 0.0
    known: dict[str, Any] = totals | {"output": output, "estimated_share": share}
    if (instant := totals["outdated_from"]) is not None:
        moment = datetime.fromtimestamp(instant - 1, ZoneInfo(config.timezone))
        known["outdated_from"] = f"{moment:%Y-%m}-01"
    return Summary(**{field.name: known[field.name] for field in fields(Summary)})


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
