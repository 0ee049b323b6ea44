"""A fleet's intervals, gaps and faults, from validation alone. Only counts reach the driver."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import LongType, StringType, StructField

from cpi_spark.config import Config
from cpi_spark.errors import MeterError
from cpi_spark.fleet.groups import MeterInput, name_of
from cpi_spark.fleet.spark_groups import count_fleet, for_each_meter
from cpi_spark.inspection import hints
from cpi_spark.intake.table import InputTable
from cpi_spark.meter.checks.timeline import put_in_order
from cpi_spark.meter.marks import Reason
from cpi_spark.meter.rows import NO_TIME
from cpi_spark.meter.validate import ValidatedMeter, validate

FATES = tuple(filter(None, Reason.words()))
_TRAITS = ("kind", "label", "zone")
_TEXTS = (*_TRAITS, "failure", "unreadable_row")
_SUMMED = ("meters", "rows", "points", "absent", "gaps", "breaks", *FATES)
_NUMBERS = ("step", "first", "last", "longest", *_SUMMED)


@dataclass(frozen=True)
class Survey:
    """A row for each set of meters that are alike in interval, hints and failure."""

    sets: pd.DataFrame

    def total(self, count: str) -> int:
        return int(self.sets[count].sum())

    def meters_by(self, trait: str) -> Counter[Any]:
        return Counter(self.sets.groupby(trait)["meters"].sum().to_dict())

    def usual(self, trait: str) -> Any:
        return next((value for value, _ in self.meters_by(trait).most_common(1)), None)


def survey(table: InputTable[DataFrame], config: Config) -> Survey:
    schema = [StructField(f"_{name}", StringType()) for name in _TEXTS]
    schema += [StructField(f"_{name}", LongType()) for name in _NUMBERS]
    meters = for_each_meter(table, partial(_findings, config=config), schema, count_fleet(table))
    meters = meters.select(*(F.col(field.name).alias(field.name[1:]) for field in schema))
    cause = F.regexp_replace("failure", r"(?s)^.*\t|[\d,]+", "").alias("cause")
    sets = meters.groupBy("step", *_TRAITS, cause).agg(
        *(F.sum(name).alias(name) for name in _SUMMED),
        *(F.min(name).alias(name) for name in ("first", "failure", "unreadable_row")),
        *(F.max(name).alias(name) for name in ("last", "longest")),
    )
    return Survey(pd.DataFrame(sets.collect(), columns=sets.columns))


def _findings(group: MeterInput, config: Config) -> pd.DataFrame:
    rows = group.rows
    is_meter = not group.is_nameless or (rows.time != NO_TIME).any()
    found: dict[str, Any] = {"meters": int(is_meter), "rows": len(rows)}
    try:
        if group.refusal:
            raise MeterError(group.refusal)
        meter = validate(rows, config)
        rejection = meter.rejection
        found |= _gaps(meter)
    except MeterError as error:
        rejection = put_in_order(rows, config).rejection
        found["failure"] = f"{name_of(group.key)}\t{error}" if is_meter else None
    found |= dict(zip(FATES, np.bincount(rejection, minlength=len(Reason))[1:], strict=True))
    found |= {
        "kind": hints.likely_kind(rows),
        "label": hints.likely_label(rows, config.timezone),
        "zone": hints.likely_zone(rows),
        "unreadable_row": next(
            filter(None, () if rows.unreadable is None else rows.unreadable), None
        ),
    }
    texts = {f"_{name}": pd.array([found.get(name)], object) for name in _TEXTS}
    numbers = {f"_{name}": pd.array([found.get(name)], "Int64") for name in _NUMBERS}
    return pd.DataFrame(texts | numbers)


def _gaps(meter: ValidatedMeter) -> dict[str, int]:
    """A gap is a run of grid points without a value, between two that have one."""
    present = np.flatnonzero(~np.isnan(meter.value))
    lengths = np.diff(present) - 1
    return {
        "step": meter.step,
        "first": meter.stamps[0],
        "last": meter.stamps[-1],
        "points": len(meter.stamps),
        "absent": len(meter.stamps) - len(present),
        "gaps": np.count_nonzero(lengths),
        "longest": lengths.max(initial=0) * meter.step,
        "breaks": len(meter.breaks),
    }
