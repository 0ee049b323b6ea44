"""A user's pandas frame as a table of readings."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cpi_spark.config import Config
from cpi_spark.intake.columns import Column, choose_columns, refuse_layout
from cpi_spark.intake.numbers import parse_number
from cpi_spark.intake.spelling import refuse_if_mostly_unreadable, sampled_spelling, settled
from cpi_spark.intake.stamps import Stamp, parse_stamp
from cpi_spark.intake.table import TIME, UNREADABLE, VALUE, WALL, InputTable
from cpi_spark.meter.arrays import DAY, Bools, Floats, Ints
from cpi_spark.meter.rows import NO_TIME

_TYPES = {"M": "stamp", "m": "clock", "f": "number", "i": "number", "u": "number", "b": "boolean"}
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_SAMPLE = 200


def from_pandas(frame: pd.DataFrame, config: Config) -> InputTable[pd.DataFrame]:
    """The rows keep their order, so the table needs no ORDER column."""
    refuse_layout(config)
    series = _series(frame, config)
    roles = choose_columns([_describe(name, cells) for name, cells in series], config)
    by_name = dict(series)
    stamps = _stamps([by_name[name] for name in roles.time])
    readings = by_name[roles.values[0]]
    time, wall, bad_time = _times(stamps, config)
    value, bad_value = _values(readings, config)
    if roles.quality:
        measured = (by_name[roles.quality] == "measured").to_numpy(bool, na_value=False)
        value = np.where(measured, value, np.nan)

    columns = {name: by_name[name].array for name in roles.ids} | {TIME: time, VALUE: value}
    all_wall = bool(wall.all())
    if wall.any() and not all_wall:
        columns[WALL] = wall
    if (bad := bad_time | bad_value).any():
        columns[UNREADABLE] = np.full(len(frame), None, object)
        originals = zip(_texts(stamps[bad]), _texts(readings[bad]), strict=True)
        columns[UNREADABLE][bad] = [",".join(cells) for cells in originals]
    return InputTable(pd.DataFrame(columns, copy=False), roles.ids, all_wall)


def _series(frame: pd.DataFrame, config: Config) -> list[tuple[str, pd.Series]]:
    """The columns, and the levels of the index that hold stamps or that an option names."""
    series = [(str(name), cells) for name, cells in frame.items()]
    if isinstance(frame.index, pd.RangeIndex):
        return series
    wanted = {"timestamp", *config.id_column, *(config.time_column or ())}
    for position, name in enumerate(frame.index.names):
        level = frame.index.get_level_values(position)
        if name is None and level.dtype.kind == "M":
            has_stamps = any(cells.dtype.kind == "M" for _, cells in series)
            name = "index" if has_stamps and "timestamp" in frame else "timestamp"
        if (name in wanted or level.dtype.kind == "M") and str(name) not in dict(series):
            series.append((str(name), pd.Series(level)))
    return series


def _describe(name: str, cells: pd.Series) -> Column:
    def sample() -> list[str]:
        present = cells.dropna()
        return _texts(present.iloc[:: len(present) // _SAMPLE + 1])

    return Column(name, _TYPES.get(cells.dtype.kind, "text"), sample)


def _texts(cells: pd.Series) -> list[str]:
    return ["" if absent else str(cell) for cell, absent in zip(cells, cells.isna(), strict=True)]


def _stamps(parts: list[pd.Series]) -> pd.Series:
    """One column of stamps; a date and a time column are joined as text."""
    if len(parts) == 1:
        return parts[0]
    day, clock = parts
    if day.dtype.kind == "M":
        day = day.dt.strftime("%Y-%m-%d")
    if clock.dtype.kind == "m":
        whole = clock.dt.total_seconds().dropna().astype(int).unique()
        spelled = {s: f"{s // 3600}:{s // 60 % 60:02}:{s % 60:02}" for s in whole if s <= DAY}
        clock = clock.dt.total_seconds().floordiv(1).map(spelled)
    # The "t" makes a date without its time unreadable, where it would pass for midnight.
    return pd.Series([f"{d} {c or 't'}" for d, c in zip(_texts(day), _texts(clock), strict=True)])


def _times(stamps: pd.Series, config: Config) -> tuple[Ints, Bools, Bools]:
    """Seconds, whether they are on the wall clock, and which cells are unreadable."""
    if stamps.dtype.kind == "M":
        if not isinstance(stamps.array, pd.arrays.DatetimeArray):  # backed by Arrow
            stamps = pd.Series(pd.DatetimeIndex(stamps))
        wall = np.full(len(stamps), stamps.array.tz is None)
        return _seconds(stamps.array), wall, np.zeros(len(stamps), bool)

    def parser(texts: list[str]) -> Callable[[str], Any]:
        spelling = sampled_spelling(texts, (), replace(config, decimal="."))
        order = settled(spelling, lambda: texts, tuple).date_order
        return lambda text: parse_stamp(text, order) if text.strip() else Stamp(NO_TIME, True)

    parsed, codes, bad = _parse_distinct(stamps, parser, "stamps")
    table = np.array([stamp or (NO_TIME, True) for stamp in parsed], np.int64).reshape(-1, 2)
    return table[codes, 0], table[codes, 1].astype(bool), bad


def _seconds(stamps: pd.arrays.DatetimeArray) -> Ints:
    """Like `astype("datetime64[s]")`, and several times as fast."""
    ticks = stamps.view("i8")
    seconds = ticks // _PER_SECOND[getattr(stamps, "unit", "ns")]
    seconds[ticks == NO_TIME] = NO_TIME  # NaT is the same number
    return seconds


def _values(readings: pd.Series, config: Config) -> tuple[Floats, Bools]:
    """The numbers, and which cells are unreadable."""
    if readings.dtype.kind in "fiu":
        plain = isinstance(readings.dtype, np.dtype)
        value = readings.to_numpy(np.float64, **({} if plain else {"na_value": np.nan}))
        return value, np.zeros(len(readings), bool)

    def parser(texts: list[str]) -> Callable[[str], Any]:
        spelling = settled(sampled_spelling((), texts, config), tuple, lambda: texts)
        return partial(parse_number, decimal=spelling.decimal)

    parsed, codes, bad = _parse_distinct(readings, parser, "readings")
    return np.array(parsed, np.float64)[codes], bad


def _parse_distinct(
    cells: pd.Series, parser: Callable[[list[str]], Callable[[str], Any]], what: str
) -> tuple[list[Any], Ints, Bools]:
    """Each distinct cell parsed, each row's place among them, and the rows that gave None."""
    codes, distinct = pd.factorize(cells)
    texts = [*map(str, distinct), ""]  # a null has the code -1
    parsed = list(map(parser(texts), texts))
    bad = np.array([result is None for result in parsed])[codes]
    if bad.any():
        refuse_if_mostly_unreadable(int(bad.sum()), len(bad), texts[codes[bad][0]], what)
    return parsed, codes, bad
