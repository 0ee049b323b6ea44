"""What the stored output says of one meter, and what a run with `since` keeps of it.

The unit of replacement is the month. Whatever the new pass says nothing about stays.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from cpi_spark.config import Config
from cpi_spark.fleet.accounts import Account, Entry, document, has_readings
from cpi_spark.fleet.tables import KEPT, STORED
from cpi_spark.meter.clock import clock_of
from cpi_spark.meter.months import Months
from cpi_spark.meter.pipeline import MeterResult
from cpi_spark.nightly.closed_months import StoredEnd, Window


@dataclass(frozen=True)
class StoredMeter:
    meter: Entry
    months: list[Entry]
    gaps: list[Entry]
    """Only those that the run may change."""

    @classmethod
    def of(cls, notes: Sequence[str]) -> "StoredMeter":
        """Each note is a JSON object, with one row under the name of its table."""
        found: dict[str, list[Entry]] = {table: [] for table in STORED}
        for note in json.loads(f"[{','.join(notes)}]"):
            ((table, entry),) = note.items()
            doubles = (name for name in entry if STORED[table][name] == "double")
            found[table].append(entry | {name: float(entry[name]) for name in doubles})
        months = sorted(found["months"], key=lambda month: month.get("month", ""))
        gaps = sorted(found["gaps"], key=lambda gap: gap["start"])
        return cls(next(iter(found["meters"]), {}), months, gaps)

    def end_before(self, window: Window) -> StoredEnd | None:
        for month in reversed(self.months):
            if "filled_until" in month and month["month"] < window.name:
                return StoredEnd(*(month[column.name] for column in fields(StoredEnd)))
        return None

    def kept_gaps(self, result: MeterResult, end: StoredEnd | None, config: Config) -> list[Entry]:
        """One that reaches into the new months and is gone from there is cut off at the edge."""
        months = Months.of(result.series.timestamp, config).month
        if not len(months):
            return self.gaps
        edges = clock_of(config.timezone).month_starts(np.array([months[0], months[-1] + 1]))
        start, until = int(result.gaps.start.min(initial=edges[0])), int(edges[1])
        kept = []
        for gap in self.gaps:
            if gap["end"] <= start or gap["start"] >= until:
                kept.append(gap)
            elif gap["start"] < start:
                share = (start - gap["start"]) / (gap["end"] - gap["start"])
                cut = {
                    "end": start,
                    "intervals": int(gap["intervals"] * share + 0.5),
                    "energy": end.energy_after_last_measured if end and "method" in gap else None,
                    "energy_known": False,
                }
                kept.append(gap | cut)
        return kept

    def merged(self, new: Account, gaps: list[Entry], window: Window, whole: bool) -> Account:
        """The new account with the stored months that stay, and with these stored gaps.

        Unless `new` is of the `whole` meter, the window's months are left to all of its parts.
        """
        told = {month["month"]: month for month in new.months}
        earlier, kept, lost = [], [], []
        for month in self.months:
            name = month.get("month")
            if name and name < window.name:
                earlier.append(month)
            elif not whole or (told and not has_readings(month)):
                continue  # a month of nothing but rejected rows goes, as they may have been mended
            elif name not in told:
                kept.append(month | {KEPT: True})
            elif not has_readings(told[name]) or (
                month["rows_used"] and not told[name]["rows_read"]
            ):
                lost.append(str(name))
        meter = {
            **(new.meter if told else self.meter),
            "gaps": new.meter["gaps"] + self.meter.get("gaps", 0) - len(self.gaps) + len(gaps),
            "_cpi_kept_months": len(kept),
            "_cpi_lost_months": len(lost),
            "_cpi_lost_month": min(lost, default=None),
        }
        # A meter stays outdated until a run with its readings reaches back to that month.
        if (outdated := self.meter.get("outdated_from", np.inf)) <= window.start:
            meter["outdated_from"] = min(outdated, meter.get("outdated_from") or outdated)
        documents = [document("gaps", gaps), *new.documents] if gaps else new.documents
        return Account(meter, [*earlier, *kept, *new.months], documents)
