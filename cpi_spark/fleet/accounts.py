"""What the job says about a meter beside its readings, as JSON documents of columns.

Spark cannot write several tables from one pass, and serverless cannot cache one. So these few
rows travel with the readings, and are unpacked once those are written.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from cpi_spark.config import Config
from cpi_spark.fleet.tables import COUNTS, DOCUMENTS
from cpi_spark.meter.arrays import Ints
from cpi_spark.meter.fill import GapTable
from cpi_spark.meter.marks import NO_DONOR, Method, Reason
from cpi_spark.meter.months import UNDATED, instants_of, month_name, monthly_counts, months_of_rows
from cpi_spark.meter.pipeline import MeterResult
from cpi_spark.meter.rows import NO_TIME, RawRows

Entry = dict[str, Any]
"""A row of one of the tables. Stamps are seconds, dates are days, and a null may be left out."""
Columns = dict[str, list[Any]]
_ROWS_PER_DOCUMENT = 20_000
_METHODS, _REASONS = np.array(Method.words(), object), np.array(Reason.words(), object)


@dataclass(frozen=True)
class Account:
    """One meter's rows in the tables beside `readings`."""

    meter: Entry
    """Without what is summed from `months`."""
    months: list[Entry]
    documents: list[tuple[str, str]]
    """Of `gaps` and `rejected`, which may be long: pairs of a table's name and a document."""

    def all_documents(self) -> list[tuple[str, str]]:
        if not self.months:
            return []
        meter = self.meter | _sums(self.months)
        return [document("meters", [meter]), document("months", self.months), *self.documents]


def account_of(
    rows: RawRows, result: MeterResult, error: str | None, first_month: int | None, config: Config
) -> Account:
    """With `first_month`, earlier rows are not told of."""
    row_months = months_of_rows(rows, config)
    if first_month is not None:
        told = np.flatnonzero((row_months >= first_month) | (row_months == UNDATED))
        rows, row_months = rows[told], row_months[told]
        result = replace(result, rejection=result.rejection[told])
    rejection, gaps = result.rejection, result.gaps
    documents = [("gaps", _json(_gaps(gaps, block))) for block in _blocks(len(gaps.start))]
    rejected = np.flatnonzero((rejection != Reason.NONE) & (rejection != Reason.DUPLICATE))
    for which in (rejected[block] for block in _blocks(len(rejected))):
        columns = _rejected(rows[which], rejection[which], row_months[which], config)
        documents.append(("rejected", _json(columns)))
    unreadable = rejected[rejection[rejected] == Reason.UNREADABLE]
    texts = () if rows.unreadable is None else rows.unreadable[unreadable]
    meter = {
        "status": "failed" if error else "ok",
        "error": error,
        "interval_seconds": result.step,
        "method": result.method,
        "gaps": len(gaps.start),
        "_cpi_new_rows": len(rows),
        "_cpi_unreadable_rows": len(unreadable),
        "_cpi_unreadable_row": min(texts, default=None),
    }
    return Account(meter, _months(monthly_counts(result, row_months, config)), documents)


def document(table: str, entries: Sequence[Entry]) -> tuple[str, str]:
    return table, _json({name: [entry.get(name) for entry in entries] for name in DOCUMENTS[table]})


def _json(columns: Columns) -> str:
    return json.dumps(columns, separators=(",", ":"))


def _blocks(size: int) -> Iterator[slice]:
    return (slice(at, at + _ROWS_PER_DOCUMENT) for at in range(0, size, _ROWS_PER_DOCUMENT))


def _unless(absent: np.ndarray, values: np.ndarray) -> list[Any]:
    return np.where(absent, np.array(None), values.astype(object)).tolist()


def _months(tallied: dict[int, dict[str, float]]) -> list[Entry]:
    entries: list[Entry] = []
    for month, entry in sorted(tallied.items()):
        counts = dict.fromkeys(COUNTS, 0) | entry
        used = counts["rows_read"] - counts["rows_duplicate"] - counts["rows_rejected"]
        entries.append({**counts, "month": month_name(month), "rows_used": used})
    return entries


def _sums(months: list[Entry]) -> Entry:
    """So that `meters` agrees with `months` after any number of runs."""
    sums = {name: sum(month[name] for month in months) for name in COUNTS}
    with_readings = [month for month in months if has_readings(month)]
    return {
        **sums,
        "first_timestamp": min((m["first_timestamp"] for m in with_readings), default=None),
        "last_timestamp": max((m["last_timestamp"] for m in with_readings), default=None),
        "estimated_share": sums["energy_estimated"] / sums["energy"] if sums["energy"] else 0.0,
    }


def has_readings(month: Entry) -> bool:
    return month.get("first_timestamp") is not None


def _gaps(gaps: GapTable, block: slice) -> Columns:
    column = {one.name: getattr(gaps, one.name)[block] for one in fields(gaps)}
    return {
        **{name: column[name].tolist() for name in ("start", "end", "intervals", "energy_known")},
        **{
            name: _unless(np.isnan(column[name]), column[name])
            for name in ("energy", "expected_error")
        },
        "method": _METHODS[column["method"]].tolist(),
        "reason": _REASONS[column["reason"]].tolist(),
        "donor_date": _unless(column["donor_date"] == NO_DONOR, column["donor_date"]),
    }


def _rejected(rows: RawRows, reason: np.ndarray, month: Ints, config: Config) -> Columns:
    instant, dated = instants_of(rows, config)
    written = np.char.add(
        np.datetime_as_string(rows.time.astype("M8[s]")), np.where(rows.wall, "", "Z")
    )
    return {
        "month": [month_name(one) for one in month.tolist()],
        "timestamp": _unless(~dated | (reason == Reason.NONEXISTENT_TIME), instant),
        "original_timestamp": _unless(rows.time == NO_TIME, written),
        "value": _unless(np.isnan(rows.value), rows.value),
        "text": [None] * len(rows) if rows.unreadable is None else rows.unreadable.tolist(),
        "reason": _REASONS[reason].tolist(),
    }
