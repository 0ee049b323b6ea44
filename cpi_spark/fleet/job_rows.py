"""The job's work on one meter, as it runs on an executor."""

from dataclasses import replace
from typing import Any

import numpy as np

from cpi_spark.config import Config
from cpi_spark.fleet.accounts import Account, account_of
from cpi_spark.fleet.groups import Group
from cpi_spark.fleet.packing import pack, repeated
from cpi_spark.fleet.stored_meter import StoredMeter
from cpi_spark.fleet.tables import DOCUMENTS
from cpi_spark.meter.edge import Window, continue_stored, with_gap_start
from cpi_spark.meter.outcome import Outcome, impute_meter
from cpi_spark.meter.tally import Months, month_name

ACCOUNTS = "accounts"
"""Stands in place of a month on the rows that carry documents."""


def meter_rows(group: Group, window: Window | None, config: Config) -> dict[str, Any]:
    """Columns with the packed readings and their month, then a row for each document."""
    if window:
        outcome, account = _in_window(group, window, config)
    else:
        outcome = impute_meter(group.rows, config, doubt=True, refusal=group.refusal)
        account = account_of(group.rows, outcome, _error(group, outcome), None, config)
    documents, size = account.all_documents(), len(outcome.series.timestamp)
    columns: dict[str, Any] = {
        name: np.concatenate([values, np.zeros(len(documents), values.dtype)])
        for name, values in pack(outcome.series, config).items()
    }
    columns["timestamp"][size:] = [list(DOCUMENTS).index(table) for table, _ in documents]
    months = Months.of(outcome.series.timestamp, config)
    names = [*map(month_name, months.month.tolist()), ACCOUNTS]
    columns["month"] = repeated(names, [*(months.stop - months.start), len(documents)])
    texts = [None, *(text for _, text in documents)]
    columns["text"] = repeated(texts, [size, *[1] * len(documents)])
    return columns


def _in_window(group: Group, window: Window, config: Config) -> tuple[Outcome, Account]:
    rows, stored = group.rows, StoredMeter.of(group.notes)
    end = stored.end_before(window)
    given = with_gap_start(rows, end, window.start, config) if end and len(rows) else rows
    outcome = impute_meter(given, config, doubt=True, refusal=group.refusal)
    if outcome.error:  # only its own rows pass through
        outcome = impute_meter(rows, config, refusal=outcome.error)
    outcome = replace(outcome, fate=outcome.fate[: len(rows)])
    outcome, outdated_from = continue_stored(outcome, window.start, end, config)
    new = account_of(rows, outcome, _error(group, outcome), window.first_month, config)
    new = replace(new, meter=new.meter | {"outdated_from": outdated_from})
    gaps = stored.kept_gaps(outcome, end, config)
    return outcome, stored.merged(new, gaps, window, whole=group.size == len(rows))


def _error(group: Group, outcome: Outcome) -> str | None:
    """A totals line has neither id nor stamp. It is rejected, and there is no meter to fail."""
    return None if group.is_nameless and not len(outcome.series.timestamp) else outcome.error
