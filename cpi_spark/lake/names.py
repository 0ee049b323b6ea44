"""Locations, as users write them and as Spark takes them."""

import re

from cpi_spark.errors import UsageError
from cpi_spark.intake.columns import quoted

REPORT = "report.html"
_PART = r"`(?:[^`]|``)+`|[^.`]+"


def literally(path: str) -> str:
    """The path, safe from Spark's reading of `[`, `{`, `*` and `?` as a glob."""
    return re.sub(r"([\\\[\]{}*?])", r"\\\1", path)


def without_password(location: str) -> str:
    return re.sub(r"(?<=://)[^/]*:[^/]*@", "", location)


def table_name(location: str, suffix: str = "") -> str | None:
    """The dotted name in `table:NAME`, quoted for SQL, with `suffix` on its last part.

    None if the location is a path.
    """
    if not location.startswith("table:"):
        return None
    name = location.removeprefix("table:").strip()
    if not re.fullmatch(rf"(?:{_PART})(?:\.(?:{_PART}))*", name):
        raise UsageError(
            f"{location!r} does not name a table. Write table:catalog.schema.name, with "
            "backticks around a part that holds a dot."
        )
    parts = [
        part[1:-1].replace("``", "`") if part.startswith("`") else part
        for part in re.findall(_PART, name)
    ]
    parts[-1] += suffix
    return ".".join(map(quoted, parts))
