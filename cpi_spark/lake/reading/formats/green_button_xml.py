"""The entries of a Green Button feed, from its XML. No entity is declared, loaded or expanded."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.parsers import expat

from cpi_spark.errors import UsageError
from cpi_spark.lake.reading.formats.limits import DEEPEST_NESTING
from cpi_spark.lake.reading.text.dialect import text_lines

RESOURCES = ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock", "LocalTimeParameters")


class Reading(NamedTuple):
    """An IntervalReading. Times are in seconds, and the value is not yet scaled."""

    start: int
    duration: int
    value: float
    qualities: tuple[int, ...]
    version: float | None = None


@dataclass(eq=False)
class Entry:
    line: int
    resource: str = ""
    links: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    """The addresses, by their relation: self, up or related."""
    fields: dict[str, str] = field(default_factory=dict)
    """The text of its elements, by their name."""
    readings: list[Reading] = field(default_factory=list)

    @property
    def address(self) -> str:
        return min(self.links["self"], default="")

    def number(self, name: str) -> int:
        return _whole(self.fields, name, self.line)


def broken(line: int, cause: str) -> UsageError:
    return UsageError(
        f"Line {line:,} breaks the format Green Button: {cause}. Download the file again."
    )


def read_entries(data: bytes) -> list[Entry]:
    feed = _Feed()
    try:
        feed.parser.Parse("".join(text_lines(data)).lstrip(), True)
    except expat.ExpatError as error:
        cause = f"{expat.ErrorString(error.code)}, at column {error.offset + 1:,}"
        raise broken(error.lineno, cause) from None
    return feed.entries


class _Feed:
    """Gathers the entries while the parser walks through the elements. Prefixes play no role."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.entry = Entry(1)
        self.reading: dict[str, str] | None = None
        self.qualities: list[int] = []
        self.text: list[str] = []
        self.depth = 0
        self.parser = parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self.text.append
        parser.EntityDeclHandler = parser.SkippedEntityHandler = self._refuse_entity

    def _refuse_entity(self, *declaration: object) -> None:
        raise broken(self.parser.CurrentLineNumber, "it uses an XML entity of its own")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self.depth += 1
        if self.depth > DEEPEST_NESTING:
            cause = f"its elements are nested deeper than the limit of {DEEPEST_NESTING}"
            raise broken(self.parser.CurrentLineNumber, cause)
        self.text.clear()
        name = name.rpartition(":")[2]
        if name == "IntervalReading":
            self.reading, self.qualities = {}, []
        elif name == "entry":
            self.entry = Entry(self.parser.CurrentLineNumber)
        elif name == "link":
            address = attributes.get("href", "").strip().rstrip("/")
            self.entry.links[attributes.get("rel", "related")].add(address)
        elif name in RESOURCES and not self.entry.resource:
            self.entry.resource = name
            self.entries.append(self.entry)

    def _end(self, name: str) -> None:
        self.depth -= 1
        name, line = name.rpartition(":")[2], self.parser.CurrentLineNumber
        text = "".join(self.text).strip()
        self.text.clear()
        if name == "entry":
            self.entry = Entry(line)
        elif self.reading is None:
            self.entry.fields[name] = text
        elif name == "IntervalReading":
            self.entry.readings.append(self._reading(self.reading, line))
            self.reading = None
        elif name == "quality" and text:
            self.qualities.append(_whole({name: text}, name, line))
        else:
            self.reading[name] = text

    def _reading(self, fields: Mapping[str, str], line: int) -> Reading:
        if not fields.get("start"):
            raise broken(line, "an IntervalReading has no timePeriod with a start")
        try:
            value = float(fields.get("value") or math.nan)
        except ValueError:
            raise broken(line, f"the value {fields['value'][:20]!r} is no number") from None
        start, duration = (_whole(fields, name, line) for name in ("start", "duration"))
        return Reading(start, duration, value, tuple(self.qualities))


def _whole(fields: Mapping[str, str], name: str, line: int) -> int:
    """A field's whole number; 0 if it is absent."""
    text = fields.get(name) or "0"
    try:
        if abs(number := int(float(text))) < 10**11:
            return number
    except (ValueError, OverflowError):
        pass
    raise broken(line, f"{name} cannot be {text[:20]!r}")
