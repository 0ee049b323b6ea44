"""`cpi-spark inspect`: how an input is read, and what gaps and faults it has."""

import shlex
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from cpi_spark import options
from cpi_spark.config import Config, configure
from cpi_spark.errors import UsageError
from cpi_spark.inspection.guesses import (
    Guess,
    guess_from_columns,
    guess_from_readings,
    guess_series,
)
from cpi_spark.inspection.survey import FATES, Survey, survey
from cpi_spark.intake.columns import listing, without
from cpi_spark.lake.reading.batches.batch import Batch
from cpi_spark.lake.reading.read import Opened, Source, open_input, read_opened
from cpi_spark.meter.arrays import DAY, HOUR
from cpi_spark.session import get_spark, needs_delta

Line = tuple[str, str]
"""A topic, and what there is to say on it."""
_KINDS = {
    "register": "a register",
    "signed": "a register that also runs backwards",
    "interval": "energy or power for each interval",
    None: "nothing in particular",
}
_SHOWN = 3


@dataclass
class _Attempt:
    """The user's options, with the guesses that have been laid over them."""

    config: Config
    guesses: dict[str, Guess] = field(default_factory=dict)

    def adopt(self, guesses: Iterable[Guess]) -> bool:
        new = {guess.option: guess for guess in guesses}
        self.config = replace(self.config, **{name: guess.value for name, guess in new.items()})
        self.guesses |= new
        return bool(new)


def inspect_input(location: str, config: Config) -> str:
    """A report on the input. Where the options do not fit it, it is read with better ones."""
    spark = get_spark(delta=needs_delta(location))
    opened = open_input(spark, location, config)
    columns = opened.columns(config)
    lines = [
        ("Input", location),
        *(("Format", each) for each in opened.descriptions),
        ("Columns", listing(columns)),
    ]
    attempt = _Attempt(configure(config, opened.implied))
    try:
        if not opened.implied:
            attempt.adopt(guess_from_columns(columns, config))
        source, found = _examine(opened, attempt)
    except UsageError as error:
        told = _text([*lines, *_flag_lines(attempt)])
        raise UsageError(f"{error}\n\nWhat could be told so far:\n{told}") from None
    lines += _reading_lines(source, attempt.config)
    lines += _finding_lines(found, attempt.config)
    return _text([*lines, *_flag_lines(attempt)])


def _examine(opened: Opened, attempt: _Attempt) -> tuple[Source, Survey]:
    """Survey the input, and again after each guess that changes how it is read."""

    def look() -> tuple[Source, Survey]:
        config = attempt.config
        if config.timezone == "UTC":  # under this name, rows keep whether they had an offset
            config = replace(config, timezone="Etc/UTC")
        source = read_opened(opened, config)
        return source, survey(source.readings, source.config)

    source, found = look()
    if opened.implied:
        return source, found
    mixed = any("id_column" in failure for failure in found.meters_by("failure"))
    if mixed and attempt.adopt(guess_series(source.batches[0], attempt.config)):
        source, found = look()
    if attempt.adopt(guess_from_readings(found, source.batches[0], attempt.config)):
        source, found = look()
    return source, found


def _reading_lines(source: Source, config: Config) -> Iterator[Line]:
    part = source.batches[0]
    roles = part.roles
    names = _names(roles.ids) if roles.ids else f"the {'file' if part.dialect else 'input'}'s name"
    if config.layout == "wide":
        names = f"{names} and each column's header" if roles.ids else "each column's header"
    yield "Meter", f"named by {names}"
    order = part.spelling.date_order
    yield "Time", _names(roles.time) + (f", dates in the order {order}" if order else "")
    advice = "; set --timezone if the meters are elsewhere" if config.timezone == "UTC" else ""
    yield "Zone", f"{config.timezone}, for days and for stamps without an offset{advice}"
    yield "Readings", f"{_names(roles.values)}, as {config.kind}{_value_notes(part, config)}"
    used = (*roles.ids, *roles.time, *roles.values, roles.quality or "")
    if unused := without(part.columns, used):
        yield "Not used", _names([column.name for column in unused])


def _value_notes(part: Batch, config: Config) -> str:
    label = "" if config.kind == "register" else f", stamped at each interval's {config.label}"
    return label + (", with decimal commas" if part.spelling.decimal == "," else "")


def _finding_lines(found: Survey, config: Config) -> Iterator[Line]:
    yield "Size", f"{_count(found.total('rows'), 'row')}, {_count(found.total('meters'), 'meter')}"
    if not found.total("rows"):
        return
    yield "Looks like", _KINDS[found.usual("kind")]
    if points := found.total("points"):
        zone = ZoneInfo(config.timezone)
        span = (int(found.sets["first"].min()), int(found.sets["last"].max()))
        first, last = (datetime.fromtimestamp(instant, zone) for instant in span)
        yield "Span", f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}"
        steps = found.meters_by("step").most_common(5)
        yield "Interval", ", ".join(f"{_duration(s)} ({_count(n, 'meter')})" for s, n in steps)
        gaps, absent = found.total("gaps"), found.total("absent")
        longest = f", the longest {_duration(found.sets['longest'].max())}" if gaps else ""
        share = f"{absent:,} of {points:,} readings missing ({absent / points:.1%})"
        yield "Gaps", f"{gaps:,}{longest}; {share}"
    faults = [f"{count:,} {rejection}" for rejection in FATES if (count := found.total(rejection))]
    yield "Faults", f"rows set aside: {', '.join(faults)}" if faults else "no row is set aside"
    if breaks := found.total("breaks"):
        yield "Breaks", f"{breaks:,}, where a register was reset or replaced"
    for row in found.sets["unreadable_row"].dropna()[:1]:
        yield "Unreadable", f"such as {row[:80]!r}"
    failures = found.sets.groupby("cause").agg({"meters": "sum", "failure": "min"})
    for meters, failure in failures.sort_values("meters", ascending=False).values[:_SHOWN]:
        name, _, error = failure.rpartition("\t")
        yield "Would fail", f"{_count(meters, 'meter')}, such as {name}: {error}"


def _flag_lines(attempt: _Attempt) -> Iterator[Line]:
    flags = {option: _flags(guess) for option, guess in attempt.guesses.items()}
    for option, guess in attempt.guesses.items():
        yield "Guessed", f"{flags[option]}: {guess.why}"
    yield "Add flags", " ".join(flags.values()) or "none"


def _flags(guess: Guess) -> str:
    flag = "--" + guess.option.replace("_", "-")
    if guess.value is True:
        return flag
    values = guess.value if isinstance(guess.value, list) else [guess.value]
    return " ".join(f"{flag} {_for_shell(value)}" for value in values)


def _for_shell(text: str) -> str:
    """Double quotes where they are safe, since Windows knows no others."""
    quoted = shlex.quote(text)
    return quoted if quoted == text or set(text) & set('"$`\\!') else f'"{text}"'


def _text(lines: Sequence[Line]) -> str:
    """Flags and paths stay on one line, to be copied."""
    rows = []
    for at, (topic, text) in enumerate(lines):
        whole = topic in ("Add flags", "Input")
        wrapped = [text] if whole else textwrap.wrap(text, 88, break_on_hyphens=False)
        heading = "" if at and lines[at - 1][0] == topic else topic
        rows.append(f"{heading:<12}" + f"\n{'':<12}".join(wrapped))
    return "\n".join(rows)


def _names(names: Sequence[str]) -> str:
    if len(names) > 6:
        return f"{len(names):,} columns from {names[0]!r} to {names[-1]!r}"
    return ", ".join(map(repr, names))


def _count(number: int, noun: str) -> str:
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def _duration(seconds: float) -> str:
    days, rest = divmod(int(seconds), DAY)
    parts = (timedelta(days=days), timedelta(hours=rest // HOUR), timedelta(seconds=rest % HOUR))
    return " ".join(options.plain(part) for part in parts if part)
