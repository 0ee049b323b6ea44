"""What the rules can ask about an input. Each pass over the data is made once."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from cpi_spark.config import Config, configure
from cpi_spark.inspection.counts import Totals
from cpi_spark.inspection.hints import hints_of
from cpi_spark.inspection.inputs import Input, Outline, Reading, carried
from cpi_spark.inspection.survey import survey_of
from cpi_spark.intake.columns import Column, Roles, without
from cpi_spark.intake.roles import choose_roles

T = TypeVar("T")

_CHOOSE_ROWS = (
    *("sheet", "layout", "id_column", "time_column", "value_column", "where"),
    *("date_order", "decimal", "interval"),
)
"""The options that decide which times and values each meter has."""


@dataclass(frozen=True)
class Evidence:
    """An input, as read with `config`."""

    input: Input
    config: Config
    given: Config
    """The user's own options, which no rule changes."""
    _answers: dict[object, Any] = field(default_factory=dict, repr=False)
    """Shared by all that `adopting` makes of this."""

    def adopting(self, options: dict[str, Any]) -> "Evidence":
        return self.with_config(configure(self.config, options))

    def with_config(self, config: Config) -> "Evidence":
        return replace(self, config=config)

    @property
    def is_frame(self) -> bool:
        return self.input.location is None

    @property
    def outline(self) -> Outline:
        return self._once(("outline", self.config.sheet), lambda: self.input.outline(self.config))

    @property
    def columns(self) -> Sequence[Column]:
        return self.outline.columns

    @property
    def roles(self) -> Roles:
        return choose_roles(self.columns, configure(self.config, self.outline.implied))

    @property
    def unused(self) -> list[Column]:
        return without(self.columns, self.roles.used)

    @property
    def reading(self) -> Reading:
        return self._once(("reading", self.config), lambda: self.input.read(self.config))

    @property
    def hints(self) -> Totals:
        """The sums of `hints_of` for all meters."""

        def count() -> Totals:
            # In plain UTC, Spark does not keep whether a stamp had an offset.
            zone = "Etc/UTC" if self.config.timezone == "UTC" else self.config.timezone
            table = self.adopting({"timezone": zone}).reading.table
            return self.input.count(table, partial(hints_of, timezone=zone))

        return self._once(("hints", self._rows_key), count)

    @property
    def survey(self) -> Totals:
        """The sums of `survey_of` for all meters."""
        table, work = self.reading.table, partial(survey_of, config=self.reading.config)
        return self._once(("survey", self.config), lambda: self.input.count(table, work))

    def values(self, column: Column) -> Counter[str]:
        """How many readings have each of the column's cells, in the whole input."""

        def count() -> Counter[str]:
            table = self.input.read(self.config, [column]).table
            return self.input.values(table, carried([column])[0].frame_column)

        return self._once(("values", column.name, self._rows_key), count)

    def repeats(self, columns: Sequence[Column]) -> pd.DataFrame:
        """Some rows whose meter has several values at that time: STAMP, VALUE and these columns."""
        names = {extra.frame_column: extra.option for extra in carried(columns)}
        table = self.input.read(self.config, columns).table
        return self.input.repeats(table, list(names)).rename(columns=names)

    @property
    def _rows_key(self) -> tuple[Any, ...]:
        return tuple(getattr(self.config, option) for option in _CHOOSE_ROWS)

    def _once(self, question: object, answer: Callable[[], T]) -> T:
        if question not in self._answers:
            self._answers[question] = answer()
        return self._answers[question]
