"""Limits on the files that are parsed in Python. docs/formats.md states them."""

from cpi_spark.errors import UsageError

LARGEST_FILE = 500_000_000
"""Bytes of one file, and of all that it unpacks to. An executor holds that much in memory."""
LARGEST_DOCUMENT = 200_000_000
"""Bytes of JSON, XML or EDIFACT, which take several times their size while they are parsed."""
DEEPEST_ARCHIVE = 3
"""Archives within archives. NEM12 is often a zip in a zip."""
MOST_MEMBERS = 100_000
DEEPEST_NESTING = 100
"""Levels of JSON or XML."""
WORKBOOK_MEMORY = 2_000_000_000
WORKBOOK_SECONDS = 300


def refuse_size(size: int, limit: int, what: str = "It holds") -> None:
    if size > limit:
        raise UsageError(
            f"{what} more than the limit of {limit // 10**6:,} MB. Split it into several files."
        )
