"""Options that an input seems to need. Only `inspect` guesses: the job never does."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from pyspark.sql import functions as F

from cpi_spark.config import Config
from cpi_spark.inspection.hints import ZONES_THAT_CHANGE
from cpi_spark.inspection.survey import Survey
from cpi_spark.intake.columns import OUTPUT_COLUMNS, Column, find, loosely, quoted, without
from cpi_spark.intake.numbers import evident_decimal, parse_number
from cpi_spark.intake.slots import find_slots
from cpi_spark.intake.stamps import parse_stamp
from cpi_spark.lake.reading.batches.batch import Batch

_DEFAULTS = Config()
_ID = re.compile(
    r"(meter|site|device|sensor|customer|household|zähler|zaehler|serial)(id|no|nr|number)?"
    r"|(ean|mpan|mprn|nmi|cups|pod|prm|lcl|zählpunkt)(code|id)?|id"
)
_POWER = re.compile(r"(?<![a-z])([km]?w|power|leistung|puissance|potencia)(?![a-z])", re.I)
_START = re.compile(r"(?<![a-z])(start|from|begin|beginn|von|van|début)(?![a-z])", re.I)
_ZONES = (
    *ZONES_THAT_CHANGE,
    *("America/Chicago", "America/Denver", "America/Los_Angeles", "America/Sao_Paulo"),
    *("Asia/Kolkata", "Asia/Shanghai", "Asia/Tokyo", "Australia/Brisbane"),
)


@dataclass(frozen=True)
class Guess:
    option: str
    value: Any
    why: str


def guess_from_columns(columns: Sequence[Column], config: Config) -> Iterator[Guess]:
    """What it takes to read the input at all."""
    if find("register_quality", columns):  # the job's own output needs nothing
        return
    ids = [column.name for name in config.id_column if (column := find(name, columns))]
    if config.id_column == _DEFAULTS.id_column and not ids:
        ids = [column.name for column in columns if _ID.fullmatch(loosely(column.name))][:1]
        if ids:
            yield Guess("id_column", ids, "its name suggests that it names the meter")
    columns = without(columns, ids)

    time = [
        column for name in config.time_column or ["timestamp"] if (column := find(name, columns))
    ]
    if not time:
        stamps, dates, clocks = (
            [column for column in columns if column.holds == what]
            for what in ("stamp", "date", "clock")
        )
        time = stamps[:1] or dates[:1] + clocks[:1]
        if len(stamps or dates) > 1 and not config.time_column:
            yield Guess("time_column", [c.name for c in time], "the first of several with times")
    if time and config.timezone == "UTC" and (zone := _zone_of_offsets(time[-1])):
        yield Guess("timezone", zone, "the stamps have its offsets; name your own zone")
    if config.layout == "long" and not config.value_column:
        yield from _guess_layout(without(columns, (column.name for column in time)), config)


def _zone_of_offsets(column: Column) -> str | None:
    offsets = {}
    for text in column.sample() if column.type == "text" else ():
        local = re.sub(r"(?<=:\d\d)(\.\d+)? ?[+-]\d\d(:?\d\d)?$", "", text)
        if (stamp := parse_stamp(text, "dmy")) and (wall := parse_stamp(local, "dmy")):
            offsets[stamp.seconds] = wall.seconds - stamp.seconds

    def fits(zone: ZoneInfo) -> bool:
        shifts = (datetime.fromtimestamp(instant, zone).utcoffset() for instant in offsets)
        return [(shift and shift.total_seconds()) or 0 for shift in shifts] == [*offsets.values()]

    return next((z for z in _ZONES if any(offsets.values()) and fits(ZoneInfo(z))), None)


def _guess_layout(columns: Sequence[Column], config: Config) -> Iterator[Guess]:
    numeric = [column for column in columns if column.holds == "number"]
    if find_slots([column.name for column in columns], config):
        yield Guess("layout", "day_rows", "the headers are the intervals of a day")
    elif len(numeric) > 1:
        rising = [column for column in numeric[:20] if _rises(column)]
        if rising and len(rising) < len(numeric[:20]):
            why = f"of {len(numeric)} columns of numbers, the first that rises like a register"
            yield Guess("value_column", rising[0].name, why)
        else:
            why = f"{len(numeric):,} columns hold numbers; to read only one, use --value-column"
            yield Guess("layout", "wide", why)


def _rises(column: Column) -> bool:
    cells = column.sample()
    decimal = evident_decimal(cells) or "."
    steps = np.diff(np.array([parse_number(cell, decimal) for cell in cells], np.float64))
    return bool(np.count_nonzero(steps > 0) > 6 * np.count_nonzero(steps < 0) + 4)


def guess_series(part: Batch, config: Config) -> Iterator[Guess]:
    """Where stamps stand several times: the column that tells their rows apart."""
    roles = part.roles
    keys = [quoted(name) for name in (*roles.ids, *roles.time)]
    others = without(part.columns, (*roles.ids, *roles.time, *roles.values))
    names = [column.name for column in others if column.holds in ("text", "number", "folder")][:20]

    def distinct(*columns: Any) -> Any:
        return F.approx_count_distinct(F.xxhash64(*columns), 0.02)

    def first_word(name: str) -> Any:
        return F.substring_index(F.col(quoted(name)).cast("string"), " ", 1)

    measures = [
        F.struct(distinct(quoted(n)), distinct(*keys, quoted(n)), distinct(*keys, first_word(n)))
        for n in names
    ]
    stamps, *found = part.frame.agg(distinct(*keys), *measures).collect()[0]
    telling = [
        (values, name, by_word >= 0.9 * apart)
        for name, (values, apart, by_word) in zip(names, found, strict=True)
        if apart > 1.3 * stamps and values < apart / 10
    ]
    if not telling:
        return
    _, name, word_suffices = min(telling)
    why = f"stamps stand several times, and {name!r} tells their rows apart"
    if name.lower() not in OUTPUT_COLUMNS:
        yield Guess("id_column", [*roles.ids, name], why)
    elif not config.where:
        word = first_word(name) if word_suffices else F.col(quoted(name)).cast("string")
        choices = [row[0] for row in part.frame.select(word).dropna().distinct().take(5)]
        chosen = max(choices).replace("\\", "\\\\").replace("'", "\\'")
        condition = f"{name} LIKE '{chosen}%'" if word_suffices else f"{name} = '{chosen}'"
        yield Guess("where", condition, f"{why}; choose from {', '.join(sorted(choices))}")


def guess_from_readings(found: Survey, part: Batch, config: Config) -> Iterator[Guess]:
    """What it takes to read the input rightly."""
    if config.timezone == "UTC" and (zone := found.usual("zone")):
        yield Guess("timezone", zone, "the stamps follow its clock changes; name your own zone")
    kind = found.usual("kind")
    if config.kind == "register" and kind == "signed" and not config.signed:
        yield Guess("signed", True, "the values move like a register that also runs backwards")
    if config.kind != "register" and kind == "register":
        yield Guess("kind", "register", "the values hardly ever fall")
    elif config.kind == "register" and kind == "interval":
        if config.rollover or config.stuck_after:
            return
        name, other = (
            ("power", "energy") if _POWER.search(part.roles.values[0]) else ("energy", "power")
        )
        yield Guess(
            "kind", name, f"the values rise and fall; check their unit, as {other} looks alike"
        )
    if kind == "interval" and config.label == "end":
        if _START.search(part.roles.time[0]):
            yield Guess("label", "start", f"the stamps are headed {part.roles.time[0]!r}")
        elif found.usual("label") == "start":
            yield Guess("label", "start", "the first stamp is at midnight, and the last is not")
