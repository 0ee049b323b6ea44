"""Warnings where the options contradict what the input says about itself."""

import re
from collections.abc import Iterator, Sequence

from cpi_spark.config import Config
from cpi_spark.intake import headings
from cpi_spark.intake.columns import DEFAULT_ID, Column, Roles, listing, without
from cpi_spark.intake.numbers import units_in

_READ_AS = {"register": "a register", "energy": "energy for each interval", "power": "power"}


def option_warnings(columns: Sequence[Column], roles: Roles, config: Config) -> tuple[str, ...]:
    """A message for each contradiction. The input is read as the options say all the same."""
    if roles.quality:  # the job's own output
        return ()
    checks = (_unused_ids, _wrong_kind, _wrong_label, _wrong_zone)
    return tuple(message for check in checks for message in check(columns, roles, config))


def stated_kinds(name: str, columns: Sequence[Column]) -> dict[str, str]:
    """What the units say that a column of readings holds: "energy" or "power", and where.

    Its header counts first, then units in its cells, then a column of units.
    """
    if kind := headings.kind_of_unit(name):
        return {kind: f"the header {name!r}"}
    own = [column for column in columns if column.name == name and column.type == "text"]
    units = {unit: "its cells" for column in own for unit in units_in(column.cells)}
    for column in columns if not units else ():
        if column.type == "text" and headings.says(headings.UNIT, column.name):
            units |= dict.fromkeys(column.cells, f"the column {column.name!r}")
    kinds = ((headings.kind_of_unit(unit), unit) for unit in units)
    return {kind: f"the unit {unit!r} in {units[unit]}" for kind, unit in kinds if kind}


def _unused_ids(columns: Sequence[Column], roles: Roles, config: Config) -> Iterator[str]:
    if roles.ids or config.layout == "wide":
        return
    for column in without(columns, roles.used):
        if _could_name_meters(column) and len(values := column.distinct()) > 1:
            yield (
                f"No column is named {DEFAULT_ID}, so the rows are read as one meter, but "
                f"{column.name!r} holds {values[0]!r}, {values[1]!r}. If it names meters, set "
                f"id_column to it. The columns are {listing(columns)}."
            )
            return


def _could_name_meters(column: Column) -> bool:
    """By its name or by codes such as `M017`, unless it is a status or numbers the rows."""
    if headings.says(headings.STATUS, column.name):
        return False
    if headings.names_a_meter(column.name):
        return headings.words_of(column.name) != "id" or not column.is_unique
    is_code = re.compile(r"(?=.*\d)(?=.*[^\W\d])\S{3,}").fullmatch
    return column.holds == "text" and not column.is_unique and all(map(is_code, column.cells))


def _wrong_kind(columns: Sequence[Column], roles: Roles, config: Config) -> Iterator[str]:
    if config.meter_table is not None:  # each meter may have its own kind
        return
    for name in roles.values[:100]:
        for kind, where in stated_kinds(name, columns).items():
            if (kind == "power") != (config.kind == "power"):
                cure = "power" if kind == "power" else "energy or register"
                yield (
                    f"The readings are taken as {_READ_AS[config.kind]}, but {where} means "
                    f"{kind}. If that is right, set kind to {cure}."
                )
                return


def _wrong_label(columns: Sequence[Column], roles: Roles, config: Config) -> Iterator[str]:
    name = " ".join(roles.time)
    label = headings.label_of(name)
    is_stamped = config.kind != "register" and config.layout != "day_rows"
    if is_stamped and label and label != config.label and not roles.names_intervals(columns):
        yield (
            f"label is {config.label}, but the header {name!r} says that the stamps mark each "
            f"interval's {label}. If that is right, set label to {label}."
        )


def _wrong_zone(columns: Sequence[Column], roles: Roles, config: Config) -> Iterator[str]:
    time = [column for column in columns if column.name in roles.time]
    name = " ".join(roles.time)
    if config.timezone != "UTC" and says_utc(name) and time[-1].is_wall_clock:
        yield (
            f"Stamps without an offset are read in {config.timezone}, but the header {name!r} "
            "says UTC. If that is right, set timezone to UTC, or end each stamp with Z."
        )


def says_utc(name: str) -> bool:
    """True for `Time (UTC)`, but not for `Time (UTC+1)`."""
    return bool(re.search(r"(?i)(?<![a-z])(utc|gmt)(?![a-z]| ?[+-] ?0?[1-9])", name))
