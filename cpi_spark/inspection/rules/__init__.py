"""The rules of `inspect`. Each looks at the evidence, and settles one question or leaves it.

A rule returns a `Suggestion` where the input shows the answer, a `Choice` where it cannot, a
`Note`, or None. It leaves an option alone that is already set. To add one, write the function and
give it a place in RULES.
"""

from collections.abc import Callable

from cpi_spark.inspection.advice import Finding
from cpi_spark.inspection.evidence import Evidence
from cpi_spark.inspection.rules import kinds, meters, readings, statuses, times

Rule = Callable[[Evidence], Finding | None]

RULES: tuple[Rule, ...] = (
    # From the headers and a sample: what it takes to read the input at all.
    kinds.kind_of_output,
    meters.id_column,
    readings.day_rows,
    times.time_column,
    times.counted_time,
    times.zone_by_offsets,
    readings.value_columns,
    # From all rows: what it takes to read it rightly.
    kinds.mixed_kinds,
    times.zone_by_clock_changes,
    meters.repeated_stamps,
    meters.version_column,
    kinds.kind,
    kinds.falling_values,
    kinds.mixed_movements,
    times.label,
    statuses.quality_column,
    readings.register_column,
)
_FOR_OWN_OUTPUT = (kinds.kind_of_output, times.zone_by_offsets, times.label)


def applies(rule: Rule, evidence: Evidence) -> bool:
    """A format such as NEM12 leaves nothing to settle, and the job's own output little."""
    if evidence.outline.implied:
        return False
    return rule in _FOR_OWN_OUTPUT or not evidence.is_own_output
