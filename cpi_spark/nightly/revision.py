"""Validating and filling a window of a stored meter again, and finding the months that differ.

Months are counted from January 1970.
"""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from cpi_spark.config import Config
from cpi_spark.errors import MeterError
from cpi_spark.fleet import received, side_tables
from cpi_spark.fleet.columns import NULL
from cpi_spark.fleet.groups import MeterInput
from cpi_spark.fleet.meter_output import impute_for_output
from cpi_spark.fleet.side_tables import ImputedMeter
from cpi_spark.fleet.tables import GAPS, READINGS
from cpi_spark.meter.marks import Reason
from cpi_spark.meter.neighbours.group import Neighbours
from cpi_spark.meter.rows import RawRows
from cpi_spark.meter.silence import until_instant
from cpi_spark.nightly.closed_months import continue_stored, stored_end
from cpi_spark.nightly.delivery import Delivery
from cpi_spark.nightly.estimates import GapMatch, bounded_as_published
from cpi_spark.nightly.migration import with_aligned_marks
from cpi_spark.nightly.night import Night, month_start
from cpi_spark.nightly.stored_meter import StoredMeter
from cpi_spark.nightly.window import Window, counts_differ, months_to_publish


@dataclass(frozen=True)
class Revision:
    """What a full run makes of the window's rows, beside what is stored."""

    imputed: ImputedMeter
    match: GapMatch
    outdated_from: int | None
    """With `since`: the instant from which the closed months no longer agree with the rows."""
    window: Window
    months: frozenset[int] = frozenset()
    """Those to publish anew."""


def revise(
    meter: MeterInput,
    stored: StoredMeter,
    delivery: Delivery,
    due: set[int],
    night: Night,
    neighbours: Neighbours | None,
    window: Window | None = None,
) -> Revision:
    """Raises MonthsNeeded, or MeterError if a meter fails that has been filled before."""
    window = window or Window.around(due, stored, night.config)
    night.loaded.require(window.of(stored.months), due)
    rows = received.joined([stored.received_in(window.of(stored.months)), delivery.within(window)])
    rows = received.in_time_order(rows)
    meter = replace(meter, size=len(rows))
    config = _with_own_until(night.config, stored, window)

    # Most nights change no gap, so the first look is with the cheapest method.
    is_draft = stored.was_filled and night.refill_from is None
    revision = _revision(
        meter, rows, stored, window, replace(night, config=config), neighbours, is_draft
    )
    months = _months_to_publish(revision, stored, due, night)
    if months is None:
        return revise(
            meter, stored, delivery, due, night, neighbours, Window.whole(due, stored, config)
        )
    night.loaded.require(window.of(stored.months), months)
    if is_draft and revision.match.needs_estimates(months):
        revision = _revision(
            meter, rows, stored, window, replace(night, config=config), neighbours, False
        )
    return replace(revision, months=frozenset(months))


def _with_own_until(config: Config, stored: StoredMeter, window: Window) -> Config:
    """No `until` where the meter goes on after the window, and none before its published end."""
    if window.is_cut_at_end:
        return replace(config, until=None) if config.until else config
    gaps = stored.small_tables[GAPS.name]
    is_silent = np.isin(gaps["reason"], (Reason.SILENT, Reason.TOO_LONG)) & ~gaps["energy_known"]
    ends = gaps["end"][is_silent & (gaps["end"] >= stored.meter["last_timestamp"])]
    if len(ends) and ends[-1] > (until_instant(config) or NULL):
        return replace(config, until=datetime.fromtimestamp(ends[-1], UTC))
    return config


def _revision(
    meter: MeterInput,
    rows: RawRows,
    stored: StoredMeter,
    window: Window,
    night: Night,
    neighbours: Neighbours | None,
    is_draft: bool,
) -> Revision:
    config = night.config
    options = replace(config, method="linear") if is_draft else config
    result = impute_for_output(meter, rows, options, neighbours, with_errors=not is_draft).result
    if result.error and stored.was_filled:
        raise MeterError(result.error)
    result, outdated = with_aligned_marks(result, rows), None
    if is_draft:
        result = replace(result, method=stored.meter["method"])
    if night.first_month is not None:
        edge, end = month_start(night.first_month, config), stored_end(stored, night.first_month)
        result, outdated = continue_stored(result, edge, end, config)
    imputed = ImputedMeter(rows, result, config, meter.group)
    gaps = stored.small_tables[GAPS.name]
    published = stored.rows_in(READINGS, night.loaded.published)
    may_stay = bounded_as_published(gaps, vars(result.series), published) & _may_stay(stored, night)
    match = GapMatch.of(side_tables.gaps(imputed), gaps, may_stay, result.shared_periods, config)
    return Revision(imputed, match, outdated, window)


def _may_stay(stored: StoredMeter, night: Night) -> np.ndarray:
    """False for the stored gaps that are to be estimated again, even if they are the same."""
    gaps, meter = stored.small_tables[GAPS.name], stored.meter
    may_stay = gaps["end"] <= (np.inf if night.refill_from is None else night.refill_from)
    if night.first_month is None and len(may_stay):
        # An output that began with `since` may lack the rows of its first gap's start.
        may_stay &= (
            gaps["start"] >= meter["first_timestamp"] - max(meter["interval_seconds"], 0) - 3600
        )
    return may_stay


def _months_to_publish(
    revision: Revision, stored: StoredMeter, due: set[int], night: Night
) -> set[int] | None:
    """None if the window cannot tell, and the meter's whole history is needed."""
    result, window = revision.imputed.result, revision.window
    if (
        stored.was_filled
        and not window.is_whole
        and result.step != stored.meter["interval_seconds"]
    ):
        return None
    rows: dict[int, dict[str, Any]] = side_tables.month_rows(revision.imputed)
    known = set(filter(night.is_open, window.of({*stored.months, *rows})))
    differing = known & revision.match.months_that_differ()
    differing |= {
        month for month in known if counts_differ(stored.months.get(month), rows.get(month))
    }
    if stored.meter["error"] and not stored.was_filled and not result.error:
        differing = known  # it has only passed through until now
    return months_to_publish(due, differing, known, window)
