"""A user's pandas frame as a table of readings."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cpi_spark.config import Config
from cpi_spark.intake.columns import Column, choose_columns, refuse_layout
from cpi_spark.intake.extras import EXTRAS
from cpi_spark.intake.numbers import AS_FORMULA, parse_number
from cpi_spark.intake.spelling import (
    Spelling,
    extra_parser,
    refuse_if_mostly_unreadable,
    sampled_spelling,
    settled,
)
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
    time, wall, bad_time, order = _times(stamps, config)
    spelling = _number_spelling([by_name[name] for name in roles.numbers], config)
    value, bad_value = _numbers(
        readings, partial(parse_number, decimal=spelling.decimal), "readings"
    )
    if roles.quality:
        measured = (by_name[roles.quality] == "measured").to_numpy(bool, na_value=False)
        value = np.where(measured, value, np.nan)

    columns = {name: by_name[name].array for name in roles.ids} | {TIME: time, VALUE: value}
    parsed = [stamps, readings]
    for extra, column in roles.extras.items():
        cells = by_name[column.name]
        if extra.holds == "text":
            columns[extra.frame_column] = _labels(cells)
            continue
        parse = extra_parser(extra, column.sample(), replace(spelling, date_order=order))
        columns[extra.frame_column], bad = _numbers(cells, parse, extra.option)
        columns[VALUE] = np.where(bad, np.nan, columns[VALUE])
        bad_value = bad_value | bad
        parsed.append(cells)
    all_wall = bool(wall.all())
    if wall.any() and not all_wall:
        columns[WALL] = wall
    if (bad := bad_time | bad_value).any():
        columns[UNREADABLE] = np.full(len(frame), None, object)
        originals = zip(*(_texts(cells[bad]) for cells in parsed), strict=True)
        columns[UNREADABLE][bad] = [",".join(cells) for cells in originals]
    return InputTable(pd.DataFrame(columns, copy=False), roles.ids, all_wall)


def _series(frame: pd.DataFrame, config: Config) -> list[tuple[str, pd.Series]]:
    """The columns, and the levels of the index that hold stamps or that an option names."""
    series = [(str(name), cells) for name, cells in frame.items()]
    if isinstance(frame.index, pd.RangeIndex):
        return series
    wanted = {"timestamp", *config.id_column, *(config.time_column or ())}
    wanted |= {getattr(config, extra.option) for extra in EXTRAS} - {None}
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


def _times(stamps: pd.Series, config: Config) -> tuple[Ints, Bools, Bools, str | None]:
    """Seconds, whether they are on the wall clock, the unreadable cells, and the date order."""
    if stamps.dtype.kind == "M":
        typed = _datetimes(stamps)
        wall = np.full(len(stamps), typed.tz is None)
        return _seconds(typed), wall, np.zeros(len(stamps), bool), config.date_order

    codes, texts = _distinct(stamps)
    spelling = sampled_spelling(texts, (), replace(config, decimal="."))
    order = settled(spelling, lambda: texts, tuple).date_order
    parsed = [parse_stamp(text, order) if text.strip() else Stamp(NO_TIME, True) for text in texts]
    bad = _unreadable(parsed, codes, texts, "stamps")
    table = np.array([stamp or (NO_TIME, True) for stamp in parsed], np.int64).reshape(-1, 2)
    return table[codes, 0], table[codes, 1].astype(bool), bad, order


def _datetimes(stamps: pd.Series) -> pd.arrays.DatetimeArray:
    """Typed stamps in numpy's form, also where Arrow backs them."""
    is_numpy = isinstance(stamps.array, pd.arrays.DatetimeArray)
    return stamps.array if is_numpy else pd.DatetimeIndex(stamps).array


def _seconds(stamps: pd.arrays.DatetimeArray) -> Ints:
    """Like `astype("datetime64[s]")`, and several times as fast."""
    ticks = stamps.view("i8")
    seconds = ticks // _ticks_per_second(stamps)
    seconds[ticks == NO_TIME] = NO_TIME  # NaT is the same number
    return seconds


def _ticks_per_second(stamps: pd.arrays.DatetimeArray) -> int:
    return _PER_SECOND[getattr(stamps, "unit", "ns")]


def _number_spelling(columns: list[pd.Series], config: Config) -> Spelling:
    """The decimal mark of those of these columns that are text."""
    written = (cells for cells in columns if cells.dtype.kind not in "fiu")
    texts = [str(cell) for cells in written for cell in cells.dropna().unique()]
    return settled(sampled_spelling((), texts, config), tuple, lambda: texts)


def _numbers(
    cells: pd.Series, parse: Callable[[str], float | None], what: str
) -> tuple[Floats, Bools]:
    """The numbers, and which cells are unreadable. Typed stamps give seconds since 1970."""
    if cells.dtype.kind in "fiu":
        plain = isinstance(cells.dtype, np.dtype)
        value = cells.to_numpy(np.float64, **({} if plain else {"na_value": np.nan}))
        return value, np.zeros(len(cells), bool)
    if cells.dtype.kind == "M":
        stamps = _datetimes(cells)
        whole, rest = np.divmod(stamps.view("i8"), _ticks_per_second(stamps))
        seconds = np.where(stamps.isna(), np.nan, whole + rest / _ticks_per_second(stamps))
        return seconds, np.zeros(len(cells), bool)
    codes, texts = _distinct(cells)
    parsed = list(map(parse, texts))
    return np.array(parsed, np.float64)[codes], _unreadable(parsed, codes, texts, what)


def _labels(cells: pd.Series) -> pd.Series:
    """Cells as the trimmed text that Spark gives for them: 7.0 is "7", and a blank is None."""
    codes, texts = _distinct(cells)
    if cells.dtype.kind == "f":  # pandas turns whole numbers into floats where there is a null
        texts = [text.removesuffix(".0") for text in texts]
    if pd.api.types.infer_dtype(cells) == "boolean":
        texts = [text.lower() for text in texts]
    labels = np.array([re.sub(AS_FORMULA, r"\1", text.strip()) or None for text in texts], object)
    return pd.Series(labels[codes], dtype=object)


def _distinct(cells: pd.Series) -> tuple[Ints, list[str]]:
    """Each row's place among the distinct cells, and those as text. A null is the last, ""."""
    codes, distinct = pd.factorize(cells)
    return codes, [*map(str, distinct), ""]


def _unreadable(parsed: list[Any], codes: Ints, texts: list[str], what: str) -> Bools:
    """The rows whose cell was parsed to None. If most are, the column is refused."""
    bad = np.array([result is None for result in parsed])[codes]
    if bad.any():
        refuse_if_mostly_unreadable(int(bad.sum()), len(bad), texts[codes[bad][0]], what)
    return bad
