"""CSV files: each is told from its sample, and Spark reads those that are alike together."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import pandas as pd
from pyspark.sql import Column as Expression
from pyspark.sql import SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructField, StructType

from cpi_spark.config import Config
from cpi_spark.errors import UsageError
from cpi_spark.intake.columns import Column, Roles, quoted
from cpi_spark.intake.roles import choose_roles
from cpi_spark.intake.spark_input import CELL, cells_of, stamp_text
from cpi_spark.intake.spark_text import distinct_dates, distinct_numbers, starts_with_digit
from cpi_spark.intake.spelling import Spelling, check_sample, sampled_spelling, settled
from cpi_spark.lake.names import literally
from cpi_spark.lake.reading import files as storage
from cpi_spark.lake.reading.dialect import (
    Dialect,
    Sample,
    Sheet,
    is_wide_encoding,
    read_sheet,
    unnamed,
)
from cpi_spark.lake.reading.part import NAME, Part

Sheets = Mapping[str, Sheet]
"""By file."""
_SAMPLED_CELLS = 2_000


@contextmanager
def _about(files: Sequence[str]) -> Iterator[None]:
    """Say in any message which file it is about."""
    try:
        yield
    except UsageError as error:
        others = f" and {len(files) - 1:,} like it" if files[1:] else ""
        raise UsageError(f"{storage.local_path(files[0]) or files[0]}{others}: {error}") from None


def read_sheets(samples: Mapping[str, Sample], config: Config) -> list[Sheets]:
    """The files in groups of one dialect. Those without data count only if all are so."""
    sheets = {}
    for file, sample in samples.items():
        with _about([file]):
            if sheet := read_sheet(sample, config):
                sheets[file] = sheet
    groups: dict[tuple[Dialect, str], dict[str, Sheet]] = {}
    for file, sheet in ({f: s for f, s in sheets.items() if s.rows} or sheets).items():
        groups.setdefault((sheet.dialect, storage.extension(file)), {})[file] = sheet
    return list(groups.values())


def describe(sheets: Sheets, location: str, config: Config) -> list[Column]:
    """The columns, without nameless ones that are empty or count the rows."""
    some = list(sheets.values())[:: len(sheets) // 20 + 1]
    names = some[0].dialect.names
    rows = [row for sheet in some for row in sheet.rows]

    def sample(place: int) -> list[str]:
        return [row[place] for row in rows if place < len(row)]

    columns = [Column(name, "text", partial(sample, place)) for place, name in enumerate(names)]
    nameless = {name for place, name in enumerate(names) if name == unnamed(place)}
    nameless -= {*config.id_column, *(config.time_column or ()), config.value_column}
    filler = ("nothing", "number") if some[0].heading else ("nothing",)
    columns = [c for c in columns if c.name not in nameless or c.holds not in filler]
    keys = storage.partition_values(list(sheets), location)
    return columns + [Column(key, "folder") for key in keys if key not in names]


def csv_parts(
    spark: SparkSession, groups: Sequence[Sheets], location: str, config: Config
) -> list[Part]:
    drafts = []
    for sheets in groups:
        with _about(list(sheets)):
            columns = describe(sheets, location, config)
            roles = choose_roles(columns, config)
        alike: dict[Spelling, dict[str, Sheet]] = {}
        for file, sheet in sheets.items():
            with _about([file]):
                spelling = sampled_spelling(*_texts({file: sheet}, roles), config)
            alike.setdefault(spelling, {})[file] = sheet
        drafts += [
            (_load(spark, sheets, columns, roles, spelling, config), sheets)
            for spelling, sheets in alike.items()
        ]
    parts = []
    for draft, sheets in drafts:
        like = [other.spelling for other, _ in drafts if other.dialect == draft.dialect]
        with _about(draft.files):
            parts.append(replace(draft, spelling=_settle(draft, sheets, like)))
    return parts


def _texts(sheets: Sheets, roles: Roles) -> tuple[list[str], list[str]]:
    """The sampled stamps and readings."""
    some = sheets.values()
    stamps = [" ".join(cells).strip() for sheet in some for cells in sheet.cells(roles.time)]
    values = [cell for sheet in some for row in sheet.cells(roles.values) for cell in row if cell]
    return stamps, values


def _settle(part: Part, sheets: Sheets, siblings: Sequence[Spelling]) -> Spelling:
    frame, roles = part.frame, part.roles
    dialect = next(iter(sheets.values())).dialect
    stamps, values = _texts(sheets, roles)
    whole = all(sheet.whole for sheet in sheets.values())
    spelling = settled(
        part.spelling,
        lambda: stamps if whole else distinct_dates(frame, stamp_text(frame, roles.time)),
        lambda: values if whole else distinct_numbers(cells_of(frame, roles.values), F.col(CELL)),
        siblings,
        custom="," if dialect.separator == ";" else ".",
    )
    few_stamps, few_values = (x[:: len(x) // _SAMPLED_CELLS + 1] for x in (stamps, values))
    check_sample(few_stamps, few_values, spelling)
    rows = [row for sheet in sheets.values() for row in sheet.rows]
    overlong = [row for row in rows if any(row[len(dialect.names) + len(part.spare) - 1 :])]
    if 2 * len(overlong) > len(rows):
        raise UsageError(
            f"Most rows, such as {dialect.separator.join(overlong[0])[:80]!r}, have more cells "
            f"than the header's {len(dialect.names)}. Name every column, and put quotes around "
            "cells that hold the separator."
        )
    return spelling


def _load(
    spark: SparkSession,
    sheets: Sheets,
    columns: Sequence[Column],
    roles: Roles,
    spelling: Spelling,
    config: Config,
) -> Part:
    files, dialect = list(sheets), next(iter(sheets.values())).dialect
    ends_with_slots = config.layout == "day_rows" and roles.values[-1] == columns[-1].name
    extra_hour = len(roles.values) // 24 if ends_with_slots else 0
    spare = [f"_cpi_spare_{number}" for number in range(extra_hour + 1)]
    keys = [column.name for column in columns if column.type == "folder"]
    # With a column that is never read, Spark picks cells by position. Without, it would build
    # an exception for each row that is shorter than the schema.
    names = (*dialect.names, *spare, "_cpi_unread", *keys)
    reader = spark.read.schema(StructType([StructField(name, StringType()) for name in names]))
    if keys:
        reader = reader.option("basePath", storage.partition_root(files[0], keys))
    frame = reader.csv(
        list(map(literally, files)),
        sep=dialect.separator,
        escape='"',
        encoding=_spark_encoding(dialect.encoding),
        multiLine=dialect.multiline or is_wide_encoding(dialect.encoding),
        ignoreLeadingWhiteSpace=True,
        ignoreTrailingWhiteSpace=True,
        unescapedQuoteHandling="STOP_AT_DELIMITER",
    )
    if not roles.ids:
        frame = frame.withColumn(NAME, _file_name(files))
    frame = frame.where(_is_data(sheets, dialect, roles))
    if _spark_encoding(dialect.encoding) == "ISO-8859-1":
        texts = [c.name for c in columns if c.name in roles.ids or c.holds == "text"]
        frame = frame.withColumns({name: _decoded(name, dialect.encoding) for name in texts})
    if extra_hour:  # a header's trailing separator makes a column of the first spare cell
        beyond = dialect.names[dialect.names.index(roles.values[-1]) + 1 :]
        spare = [*beyond, *spare]
    return Part(frame, columns, roles, spelling, dialect, files, spare)


def _file_name(files: Sequence[str]) -> Expression:
    if len(files) == 1:
        return F.lit(storage.stem(files[0]))
    name = F.col("_metadata.file_name")
    name = F.when(name.contains("%"), F.url_decode(F.replace(name, F.lit("+"), F.lit("%2B"))))
    name = F.coalesce(name, F.col("_metadata.file_name"))
    return name.substr(F.lit(1), F.length(name) - len(storage.extension(files[0])))


def _is_data(sheets: Sheets, dialect: Dialect, roles: Roles) -> Expression:
    """False for blank rows and for the headings, which Spark cannot skip by their position."""
    used = [name for name in (*roles.ids, *roles.time, *roles.values) if name in dialect.names]
    headings = {""}
    for sheet in sheets.values():
        for cells in replace(sheet, rows=sheet.heading).cells(used):
            headings.add("".join(cells).replace(" ", ""))
    if _spark_encoding(dialect.encoding) == "ISO-8859-1":
        headings = {text.encode(dialect.encoding, "replace").decode("latin-1") for text in headings}
    text = F.replace(F.concat_ws("", *map(quoted, used)), F.lit(" "), F.lit(""))
    if dialect.multiline:
        text = F.regexp_replace(text, "[\ufeff\r]", "")
    is_data = ~text.isin(sorted(headings))
    stamp = roles.time[0]
    if stamp not in dialect.names:
        return is_data
    above = (row for s in sheets.values() for row in replace(s, rows=s.heading).cells([stamp]))
    if any(cell[:1].isdigit() for (cell,) in above):
        return is_data
    return starts_with_digit(F.col(quoted(stamp))) | is_data  # far cheaper


def _spark_encoding(encoding: str) -> str:
    """Spark 4 reads no code pages, so their bytes come through as Latin-1 and are decoded after."""
    unicode = encoding == "utf-8" or is_wide_encoding(encoding)
    return encoding.upper().replace("-LE", "LE").replace("-BE", "BE") if unicode else "ISO-8859-1"


def _decoded(name: str, encoding: str) -> Expression:
    high = bytes(range(128, 256))
    letters = high.decode(encoding, "replace")
    if letters == "".join(bytes([byte]).decode(encoding, "replace") for byte in high):
        return F.translate(quoted(name), high.decode("latin-1"), letters)

    def decode(cells: pd.Series) -> pd.Series:
        return cells.map(
            lambda cell: cell.encode("latin-1").decode(encoding, "replace"), na_action="ignore"
        )

    return F.pandas_udf(decode, StringType())(quoted(name))  # type: ignore[call-overload]
