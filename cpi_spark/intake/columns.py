"""Which of a table's columns name the meter, the time and the reading."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from cpi_spark.config import Config
from cpi_spark.errors import UsageError
from cpi_spark.intake.extras import EXTRAS, Extra
from cpi_spark.intake.numbers import is_missing, is_number, tidy
from cpi_spark.intake.stamps import CLOCK, has_clock, is_stamp

DEFAULT_ID = "meter_id"
OUTPUT_COLUMNS = (
    *("timestamp", "register", "energy", "power", "quality", "register_quality"),
    *("method", "reason", "donor_date", "month"),
)
_TIME_NAMES = ("time", "ts", "datetime", "date", "epoch", "unixtime", "unixtimestamp")
_EXTRA_TYPES = {
    "number": ("number", "text", "folder"),
    "number or time": ("number", "text", "folder", "stamp", "date"),
    "text": ("number", "text", "folder", "boolean"),
}
_SPAN = re.compile(r"\d\d?:\d\d ?- ?\d\d?:\d\d")


@dataclass(frozen=True)
class Column:
    name: str
    type: str
    """stamp, date, clock, number, text, or the name of a type that is none of these."""
    sample: Callable[[], Sequence[str]] = tuple
    """Some of a text column's cells. It may cost a Spark job, so it is called only if needed."""

    @cached_property
    def holds(self) -> str:
        """The type; for text, what most cells spell, which may also be a span, or nothing."""
        if self.type != "text":
            return self.type
        cells = [cell for cell in self.sample() if not is_missing(cell)]
        spelled = Counter(map(spells, cells[:: len(cells) // 40 + 1]))
        return max(spelled, key=spelled.__getitem__, default="nothing")


@dataclass(frozen=True)
class Roles:
    ids: tuple[str, ...]
    time: tuple[str, ...]
    """One column, or a date and a time column."""
    values: tuple[str, ...]
    """One column, unless the layout has a column for each meter or interval."""
    quality: str | None = None
    """In the job's own output, the column that tells measured values from estimates."""
    extras: Mapping[Extra, Column] = field(default_factory=dict)
    """The further columns that options name."""

    @property
    def numbers(self) -> tuple[str, ...]:
        """The columns of readings, which share one decimal mark: the values, and a register."""
        further = (column.name for extra, column in self.extras.items() if extra.holds == "number")
        return (*self.values, *further)


def quoted(name: str) -> str:
    """A name as Spark's SQL and `col` take it, whatever characters it holds."""
    return "`" + name.replace("`", "``") + "`"


def spells(cell: str) -> str:
    if is_number(cell):
        return "number"
    if is_stamp(cell):
        return "stamp" if has_clock(cell) else "date"
    if _SPAN.fullmatch(tidy(cell)):
        return "span"
    return "clock" if re.fullmatch(CLOCK, tidy(cell)) else "text"


@lru_cache(maxsize=1024)
def loosely(name: str) -> str:
    """What is left of a name without case, padding and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def find(name: str, columns: Sequence[Column]) -> Column | None:
    """The column of exactly this name, else the only one whose name is loosely the same."""
    found = [column for column in columns if column.name == name]
    if len(found) > 1:
        raise UsageError(f"{len(found)} columns are named {name!r}. Rename or drop all but one.")
    found = found or [column for column in columns if loosely(column.name) == loosely(name)]
    return found[0] if len(found) == 1 else None


def choose_columns(columns: Sequence[Column], config: Config) -> Roles:
    """The roles in a table with a row for each reading."""
    ids = choose_ids(columns, config)
    extras = choose_extras(columns, ids, config)
    further = [column.name for column in extras.values()]
    time = choose_time(without(columns, (*ids, *further)), config)
    quality, register_quality = find("quality", columns), find("register_quality", columns)
    if not (quality and register_quality):
        return Roles(
            ids, time, (_choose_value(columns, (*ids, *time, *further), config),), None, extras
        )
    value = named("value_column", config.value_column or config.kind, columns).name
    marks = register_quality if loosely(value) == "register" else quality
    return Roles(ids, time, (value,), marks.name, extras)


def choose_extras(
    columns: Sequence[Column], ids: Sequence[str], config: Config
) -> dict[Extra, Column]:
    """The further columns that options name. None of them can also be the time or the value."""
    taken = dict.fromkeys(ids, "id_column")
    for option, names in (
        ("time_column", config.time_column),
        ("value_column", [config.value_column]),
    ):
        taken |= {c.name: option for name in names or () if name and (c := find(name, columns))}
    chosen = {}
    for extra in EXTRAS:
        if not (name := getattr(config, extra.option)):
            continue
        column = named(extra.option, name, columns)
        other = taken.get(column.name)
        if other and not (extra.may_be_id and other == "id_column"):
            raise UsageError(f"{extra.option} and {other} both name {name!r}. Change one of them.")
        if column.type not in _EXTRA_TYPES[extra.holds]:
            raise UsageError(
                f"{extra.option} names {listing([column])}, but its cells must be {extra.holds}."
            )
        taken[column.name], chosen[extra] = extra.option, column
    return chosen


def choose_ids(columns: Sequence[Column], config: Config) -> tuple[str, ...]:
    if tuple(config.id_column) == (DEFAULT_ID,) and not find(DEFAULT_ID, columns):
        return ()
    ids = tuple(named("id_column", name, columns).name for name in config.id_column)
    refuse_reserved(ids)
    return tuple(dict.fromkeys(ids))


def refuse_reserved(ids: Iterable[str], taken: Container[str] = OUTPUT_COLUMNS) -> None:
    for name in ids:
        if name.lower() in taken:
            raise UsageError(
                f"The id column {name!r} has the name of a column of the output. Rename it, or "
                "select one of its values with `where` and drop it from id_column."
            )


def choose_time(columns: Sequence[Column], config: Config) -> tuple[str, ...]:
    if config.time_column:
        chosen = [named("time_column", name, columns) for name in config.time_column]
    else:
        chosen = _guess_time(columns)
    if len(chosen) == 2 and chosen[1].holds in ("date", "stamp"):
        chosen.reverse()
    if len(chosen) == 2 and chosen[1].holds in ("date", "stamp", "span"):
        raise UsageError(
            f"time_column names {listing(chosen)}, which are not a date and a time of day such "
            "as 13:45. Name one column of stamps, or a date and a time column."
        )
    for column in chosen:
        if column.type not in ("stamp", "date", "clock", "number", "text"):
            raise UsageError(f"{listing([column])} cannot hold stamps. Check time_column.")
    return tuple(column.name for column in chosen)


def _guess_time(columns: Sequence[Column]) -> list[Column]:
    if column := find("timestamp", columns):
        return [column]
    stamps = _holding("stamp", columns)
    dates = [] if stamps else _holding("date", columns)
    clocks = [column for column in columns if dates and column.holds in ("clock", "span")]
    found = stamps or dates or [c for c in columns if loosely(c.name) in _TIME_NAMES]
    if len(found) == 1 and [clock.holds for clock in clocks] in ([], ["clock"]):
        return found + clocks
    if found:
        raise UsageError(
            f"Several columns hold times: {listing(found + clocks)}. Name one with time_column, "
            "or a date and a time column."
        )
    raise UsageError(
        f"No column holds stamps such as 2024-03-01 13:45. The columns are {listing(columns)}. "
        "Name one with time_column."
    )


def _choose_value(columns: Sequence[Column], taken: Sequence[str], config: Config) -> str:
    others = without(columns, taken)
    if config.value_column:
        column = named("value_column", config.value_column, columns)
        if column.name in taken or column.type not in ("number", "text"):
            raise UsageError(
                f"value_column names {listing([column])}, which holds no readings. Choose from "
                f"{listing(others)}."
            )
        return column.name
    found = _holding("number", others) or [c for c in others if c.holds == "nothing"]
    if len(found) == 1:
        return found[0].name
    if found:
        raise UsageError(
            f"Several columns could hold the readings: {listing(found)}. Name one with "
            "value_column. If one names the meter, set id_column; if each is a meter or an "
            "interval, set layout to wide or day_rows."
        )
    raise UsageError(
        f"No column holds readings as numbers. The columns are {listing(columns)}. "
        "Name one with value_column."
    )


def _holding(what: str, columns: Sequence[Column]) -> list[Column]:
    """Typed columns come first, so that text is sampled only where there are none."""
    return [c for c in columns if c.type == what] or [c for c in columns if c.holds == what]


def named(option: str, name: str, columns: Sequence[Column]) -> Column:
    if column := find(name, columns):
        return column
    nearest = difflib.get_close_matches(name, [column.name for column in columns], n=1)
    raise UsageError(
        f"{option} is {name!r}, but there is no such column. The columns are {listing(columns)}. "
        + (f"Did you mean {nearest[0]!r}?" if nearest else "Name one of them.")
    )


def without(columns: Sequence[Column], names: Iterable[str]) -> list[Column]:
    taken = set(names)
    return [column for column in columns if column.name not in taken]


def listing(columns: Sequence[Column], most: int = 15) -> str:
    shown = ", ".join(f"{column.name!r} ({column.holds})" for column in columns[:most])
    return (shown or "none") + (f" and {len(columns) - most:,} more" if columns[most:] else "")


def refuse_layout(config: Config) -> None:
    if config.layout != "long":
        raise UsageError(
            f"layout={config.layout} applies to the files and tables that the job reads. Give "
            "a DataFrame a row for each reading (see its method `melt`), and drop the option."
        )


def needs_order(config: Config) -> bool:
    """Whether the order of rows with wall-clock stamps decides a repeated autumn hour."""
    return config.kind != "register" and config.timezone != "UTC"
