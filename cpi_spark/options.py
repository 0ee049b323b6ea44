"""Parsers for option values, from what users write ("14d", "true") to what the code works with.

A parser also accepts its own result. It refuses a value with a ValueError that says what to give,
and `Config` adds the option's name to that message.
"""

import codecs
import difflib
import math
import re
import zoneinfo
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any, TypeVar

T = TypeVar("T")

_UNITS = {
    **dict.fromkeys(("w", "week", "weeks"), 604_800),
    **dict.fromkeys(("d", "day", "days"), 86_400),
    **dict.fromkeys(("h", "hour", "hours"), 3_600),
    **dict.fromkeys(("min", "minute", "minutes"), 60),
    **dict.fromkeys(("s", "second", "seconds"), 1),
}


def nearest(name: str, known: Iterable[str]) -> str:
    """The known name that is spelt most like this one, for "Did you mean ...?"."""
    by_lowercase = {one.lower(): one for one in sorted(known)}
    return by_lowercase[difflib.get_close_matches(name.lower(), by_lowercase, n=1, cutoff=0)[0]]


def text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError("give one text that is not empty")
    return value


@dataclass(frozen=True)
class OneOf:
    """A parser for one of a few words, in any case."""

    choices: tuple[str, ...]

    def __call__(self, value: Any) -> str:
        if (choice := str(value).strip().lower()) not in self.choices:
            raise ValueError(f"choose from {', '.join(map(repr, self.choices))}")
        return choice


def one_of(*choices: str) -> OneOf:
    return OneOf(choices)


def several(parse_one: Callable[[Any], T]) -> Callable[[Any], tuple[T, ...]]:
    """A parser for one value or a list of them. It gives a tuple without repeats."""

    def parse(value: Any) -> tuple[T, ...]:
        values = value if isinstance(value, list | tuple) else [value]
        if not values:
            raise ValueError("give at least one")
        return tuple(dict.fromkeys(map(parse_one, values)))

    return parse


def time_columns(value: Any) -> tuple[str, ...]:
    if len(columns := several(text)(value)) > 2:
        raise ValueError("give one column, or a date and a time column")
    return columns


def switch(value: Any) -> bool:
    return one_of("true", "false")(value) == "true"


def _number(value: Any, fits: Callable[[float], bool], expected: str) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number) or not fits(number):
        raise ValueError(f"give {expected}")
    return number


def positive(value: Any) -> float:
    return _number(value, lambda number: number > 0, "a number above 0")


def weight(value: Any) -> float:
    return _number(value, lambda number: number >= 0, "a number, 0 or more")


def count(value: Any) -> int:
    return int(_number(value, lambda n: n >= 0 and n.is_integer(), "a whole number, 0 or more"))


def percent(value: Any) -> float:
    share = _number(value, lambda number: 0 < number <= 50, "a percentage above 0, up to 50")
    return int(share) if share.is_integer() else share


def lookback(value: Any) -> timedelta:
    """A duration that may be zero. `m` is no unit, since it could mean minutes or months."""
    if isinstance(value, timedelta) and value >= timedelta(0):
        return timedelta(seconds=round(value.total_seconds()))
    match = re.fullmatch(r"(\d+(?:\.\d+)?) *([a-z]+)", str(value).strip().lower())
    if not match or match[2] not in _UNITS:
        raise ValueError("give a duration such as 15min, 2h or 14d")
    return timedelta(seconds=round(float(match[1]) * _UNITS[match[2]]))


def duration(value: Any) -> timedelta:
    if not (span := lookback(value)):
        raise ValueError("give a duration above 0, such as 15min, 2h or 14d")
    return span


def interval(value: Any) -> timedelta:
    span = duration(value)
    if span < timedelta(minutes=1) or timedelta(days=1) % span:
        raise ValueError("give a duration from a minute to a day that divides a day, such as 15min")
    return span


def since(value: Any) -> date | timedelta:
    """A date ("2024-03-01", "2024-03"), or a duration counted back from today ("35d")."""
    if isinstance(value, date):
        return value.date() if isinstance(value, datetime) else value
    written = str(value).strip()
    try:
        if re.fullmatch(r"\d{4}-\d\d(-\d\d)?", written):
            return date.fromisoformat(f"{written}-01"[:10])
        if (back := lookback(value)) < timedelta(days=36_500):
            return back
    except ValueError:
        pass
    raise ValueError("give a date such as 2024-03-01, or days back such as 35d")


def zone(value: Any) -> str:
    name = str(value)
    try:
        zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        close = nearest(name, zoneinfo.available_timezones())
        raise ValueError(f"give an IANA zone; the nearest name is {close!r}") from None
    return name


def region(value: Any) -> str:
    """A country ("PT") or one of its regions ("DE-BW") that the package `holidays` knows."""
    import holidays  # takes a third of a second, so only when asked for

    country, _, state = text(value).strip().partition("-")
    supported = holidays.list_supported_countries()
    if (country := country.upper()) not in supported:
        raise ValueError("give an ISO country code such as PT, or a region such as DE-BW")
    states = {name.upper(): name for name in supported[country]}
    if state and state.upper() not in states:
        raise ValueError(f"the regions of {country} are {', '.join(states.values()) or 'none'}")
    return f"{country}-{states[state.upper()]}" if state else country


def encoding(value: Any) -> str:
    try:
        b"a".decode(text(value), "ignore")
    except LookupError:
        raise ValueError("give an encoding such as utf-8, cp1252 or gbk") from None
    return codecs.lookup(value).name


def plain(value: Any) -> Any:
    """A parsed value in a form that JSON and TOML can hold, such as "14d" for a duration."""
    if isinstance(value, timedelta):
        seconds = round(value.total_seconds())
        unit = next(unit for unit in ("d", "h", "min", "s") if seconds % _UNITS[unit] == 0)
        return f"{seconds // _UNITS[unit]}{unit}"
    if isinstance(value, date):
        return value.isoformat()
    return list(value) if isinstance(value, tuple) else value
