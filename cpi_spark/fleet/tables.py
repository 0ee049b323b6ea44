"""The columns of the tables beside `readings`, after the ids. docs/output.md explains them."""

COUNTS = {
    "rows_read": "long",
    "rows_used": "long",
    "rows_duplicate": "long",
    "rows_rejected": "long",
    "intervals_measured": "long",
    "intervals_estimated": "long",
    "intervals_missing": "long",
    "energy": "double",
    "energy_estimated": "double",
}

GAPS = {
    "start": "timestamp",
    "end": "timestamp",
    "intervals": "long",
    "energy": "double",
    "energy_known": "boolean",
    "method": "string",
    "reason": "string",
    "donor_date": "date",
    "expected_error": "double",
}

REJECTED = {
    "month": "string",
    "timestamp": "timestamp",
    "original_timestamp": "string",
    "value": "double",
    "text": "string",
    "reason": "string",
}

MONTHS = {
    "month": "string",
    "first_timestamp": "timestamp",
    "last_timestamp": "timestamp",
    **COUNTS,
    "last_measured_timestamp": "timestamp",
    "last_measured_value": "double",
    "filled_until": "timestamp",
    "energy_after_last_measured": "double",
}

METERS = {
    "status": "string",
    "error": "string",
    "interval_seconds": "long",
    "method": "string",
    "outdated_from": "timestamp",
    "first_timestamp": "timestamp",
    "last_timestamp": "timestamp",
    **COUNTS,
    "estimated_share": "double",
    "gaps": "long",
}

STORED = {"gaps": GAPS, "rejected": REJECTED, "months": MONTHS, "meters": METERS}

FINDINGS = {
    "_cpi_new_rows": "long",
    "_cpi_unreadable_rows": "long",
    "_cpi_unreadable_row": "string",
    "_cpi_kept_months": "long",
    "_cpi_lost_months": "long",
    "_cpi_lost_month": "string",
}
"""What the job must know of each meter before it publishes. These are not stored."""
KEPT = "_cpi_kept"
"""Not stored: true for a month that a run with `since` might have replaced, and does not."""

DOCUMENTS = {**STORED, "months": MONTHS | {KEPT: "boolean"}, "meters": METERS | FINDINGS}
