"""Files or a table that are all read the same way, and their way to a table of readings."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

from pyspark.sql import Column as Expression
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cpi_spark.config import Config
from cpi_spark.intake.columns import DEFAULT_ID, Column, Roles, find, quoted
from cpi_spark.intake.roles import channel_id
from cpi_spark.intake.slots import find_slots
from cpi_spark.intake.spark_input import (
    CELL,
    STAMP_TEXT,
    finish,
    joined,
    with_extras,
    with_reading,
    with_time,
    with_value,
)
from cpi_spark.intake.spark_text import keep, starts_with_digit
from cpi_spark.intake.spelling import Spelling
from cpi_spark.intake.table import TIME, VALUE, InputTable
from cpi_spark.lake.reading import layouts
from cpi_spark.lake.reading.dialect import Dialect
from cpi_spark.lake.reading.where import select_rows
from cpi_spark.meter.arrays import DAY

NAME = "_cpi_name"
"""What the meter is called where no column says."""
MARGIN = 2 * DAY
"""More than a stamp on any wall clock, or a day's date, can lie before its instant."""


@dataclass(frozen=True)
class Part:
    frame: DataFrame
    """The input's own columns, the `spare` ones, and NAME if it has no ids."""
    columns: Sequence[Column]
    roles: Roles
    spelling: Spelling
    dialect: Dialect | None = None
    files: Sequence[str] = ()
    spare: Sequence[str] = ()
    """Columns for the cells that a CSV row has beyond its header's end."""


def table_of(part: Part, config: Config, earliest: int | None) -> InputTable[DataFrame]:
    frame, spare, spelling = part.frame, part.spare, part.spelling
    if config.layout == "long":
        frame = with_reading(frame, part.roles, spelling)
    else:
        frame = with_extras(frame, part.roles, spelling)
    frame, wall = with_time(frame, part.roles.time, spelling)
    if config.layout == "wide":
        frame = with_value(layouts.spread_wide(frame, part.roles.values), spelling)
    elif config.layout == "day_rows" and (slots := find_slots(part.roles.values, config)):
        slots, spare = slots.extended(spare[:-1]), spare[-1:]
        frame = with_value(layouts.spread_days(frame, slots, wall, config.timezone), spelling)
        wall = None

    if spare:  # the reading of a row with too many cells cannot be trusted
        frame = frame.withColumn(VALUE, F.when(F.col(spare[0]).isNull(), F.col(VALUE)))
    frame, ids = _ids(frame, part, config)
    if config.where:
        others = [column for column in part.columns if column.name not in part.roles.ids]
        frame = select_rows(frame, others, ids, part.roles.values, spelling, config)
    if earliest is not None and (STAMP_TEXT in frame.columns or wall is None):
        frame = keep(frame, F.col(TIME).isNull() | (F.col(TIME) >= earliest - MARGIN))
    original = _row_text(part, part.dialect, config) if part.dialect else None
    return finish(frame, ids, wall, config, original)


def _ids(frame: DataFrame, part: Part, config: Config) -> tuple[DataFrame, dict[str, Expression]]:
    ids = {name: F.col(quoted(name)) for name in part.roles.ids}
    if part.dialect and ids:
        # Files of one folder may spell a header differently, so the option's spelling counts.
        ids = {
            name: _plain_id(F.col(quoted(column.name)))
            for name in config.id_column
            if (column := find(name, part.columns))
        }
        garbled = reduce(or_, (_has_broken_byte(F.col(quoted(name))) for name in part.roles.ids))
        frame = frame.withColumn(TIME, F.when(~garbled, F.col(TIME)))
        ids = {name: F.when(~(garbled | _is_remark()), cell) for name, cell in ids.items()}
    if config.layout == "wide":
        ids[channel_id(part.columns, config)] = F.col(layouts.HEADER)
    elif not ids:
        ids[DEFAULT_ID] = F.col(NAME)
    return frame, ids


def _has_broken_byte(cell: Expression) -> Expression:
    return cell.contains("\ufffd").eqNullSafe(True)


def _plain_id(cell: Expression) -> Expression:
    """`="007"` is how an export keeps a spreadsheet from taking an id for a number.

    A no-break space, left by copying from a web page, would make two meters that look alike.
    """
    cell = F.replace(cell, F.lit("\u00a0"), F.lit(" "))
    wrapped = cell.startswith('="') & cell.endswith('"')
    return F.when(wrapped, cell.substr(F.lit(3), F.length(cell) - 3)).otherwise(F.trim(cell))


def _is_remark() -> Expression:
    """A row of totals, units or notes, whose first cell names no meter."""
    stamp = F.col(STAMP_TEXT)
    has_reading = F.coalesce(F.col(CELL).rlike("[0-9]"), F.lit(False))
    is_dated = starts_with_digit(stamp) | stamp.rlike("[0-9]")
    return stamp.isNull() | ~(is_dated | (stamp.rlike("[A-Za-z]") & has_reading))


def _row_text(part: Part, dialect: Dialect, config: Config) -> Expression:
    """A long row whole; of the other layouts, what concerns the one cell."""
    if config.layout == "long":
        row = joined(dialect.separator, [F.col(quoted(name)) for name in dialect.names])
        return F.concat_ws(dialect.separator, row, *part.spare)
    names = (*part.roles.ids, *part.roles.time, layouts.HEADER, CELL)
    return joined(dialect.separator, [F.col(quoted(name)) for name in names])
