"""The job's work on one meter, as it runs on an executor."""

from dataclasses import replace
from typing import Any

import numpy as np

from cpi_spark.config import Config
from cpi_spark.fleet.accounts import Account, account_of
from cpi_spark.fleet.groups import MeterInput
from cpi_spark.fleet.packing import pack, repeated
from cpi_spark.fleet.tables import DOCUMENTS
from cpi_spark.meter.months import Months, month_name
from cpi_spark.meter.pipeline import MeterResult, impute_meter
from cpi_spark.nightly.closed_months import Window, continue_stored, with_gap_start
from cpi_spark.nightly.stored_meter import StoredMeter

ACCOUNTS = "accounts"
"""Stands in place of a month on the rows that carry documents."""


def meter_rows(group: MeterInput, window: Window | None, config: Config) -> dict[str, Any]:
    """Columns with the packed readings and their month, then a row for each document."""
    if window:
        result, account = _in_window(group, window, config)
    else:
        result = impute_meter(group.rows, config, with_errors=True, refusal=group.refusal)
        account = account_of(group.rows, result, _error(group, result), None, config)
    documents, size = account.all_documents(), len(result.series.timestamp)
    columns: dict[str, Any] = {
        name: np.concatenate([values, np.zeros(len(documents), values.dtype)])
        for name, values in pack(result.series, config).items()
    }
    columns["timestamp"][size:] = [list(DOCUMENTS).index(table) for table, _ in documents]
    months = Months.of(result.series.timestamp, config)
    names = [*map(month_name, months.month.tolist()), ACCOUNTS]
    columns["month"] = repeated(names, [*(months.stop - months.start), len(documents)])
    texts = [None, *(text for _, text in documents)]
    columns["text"] = repeated(texts, [size, *[1] * len(documents)])
    return columns


def _in_window(group: MeterInput, window: Window, config: Config) -> tuple[MeterResult, Account]:
    rows, stored = group.rows, StoredMeter.of(group.notes)
    end = stored.end_before(window)
    given = with_gap_start(rows, end, window.start, config) if end and len(rows) else rows
    result = impute_meter(given, config, with_errors=True, refusal=group.refusal)
    if result.error:  # only its own rows pass through
        result = impute_meter(rows, config, refusal=result.error)
    result = replace(result, rejection=result.rejection[: len(rows)])
    result, outdated_from = continue_stored(result, window.start, end, config)
    new = account_of(rows, result, _error(group, result), window.first_month, config)
    new = replace(new, meter=new.meter | {"outdated_from": outdated_from})
    gaps = stored.kept_gaps(result, end, config)
    return result, stored.merged(new, gaps, window, whole=group.size == len(rows))


def _error(group: MeterInput, result: MeterResult) -> str | None:
    """A totals line has neither id nor stamp. It is rejected, and there is no meter to fail."""
    return None if group.is_nameless and not len(result.series.timestamp) else result.error
