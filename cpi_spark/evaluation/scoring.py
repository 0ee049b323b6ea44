"""The experiment on one meter: every method on the same hidden gaps, at every share."""

import os
import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cpi_spark.config import Config
from cpi_spark.errors import attempt
from cpi_spark.evaluation import metrics
from cpi_spark.evaluation.baselines import BASELINES
from cpi_spark.evaluation.hiding import Trial, hide
from cpi_spark.meter.arrays import DAY, Floats
from cpi_spark.meter.donors.weekly import load_prophet
from cpi_spark.meter.fill import fill
from cpi_spark.meter.intervals import intervals_of, loads_of
from cpi_spark.meter.pipeline import validate_rows
from cpi_spark.meter.rows import RawRows
from cpi_spark.meter.validate import ValidatedMeter

SCORES = ("mape", "wape", "nmae", "texture", "peaks", "seconds")
COLUMNS = {
    "method": "string",
    "share": "double",
    **dict.fromkeys(("mape", "wape", "nmae", "texture", "seconds"), "double"),
    "hidden": "long",
    "error": "string",
    "peaks": "double",
}
"""Their types, as Spark names them."""
_USING_WEEKLY = {"cpi", "cpi_unscaled", "auto"}


def score_meter(rows: RawRows, draw: int, refusal: str | None, config: Config) -> pd.DataFrame:
    """A row for each share and method. One that could not be scored says why in `error`."""
    _warm_up(config)
    meter = attempt(partial(validate_rows, rows, config)) if refusal is None else refusal
    records = []
    for share in config.shares:
        trial = (
            meter if isinstance(meter, str) else attempt(partial(hide, meter, share, draw, config))
        )
        for method in config.methods:
            found = (
                trial if isinstance(trial, str) else attempt(partial(score, trial, method, config))
            )
            found = {"hidden": 0, "error": found} if isinstance(found, str) else found
            records.append({"method": method, "share": share, "error": None, **found})
    numbers = {name: kind for name, kind in COLUMNS.items() if kind == "double"}
    return pd.DataFrame(records, columns=list(COLUMNS)).astype(numbers)


def score(trial: Trial, method: str, config: Config) -> dict[str, Any]:
    began = cpu_seconds()
    estimate = estimate_energy(trial.meter, method, config)[trial.gaps.intervals]
    seconds = cpu_seconds() - began
    actual, gap = trial.actual, trial.gaps.owner
    return {
        "mape": metrics.mape(actual, estimate),
        "wape": metrics.wape(actual, estimate, gap),
        "nmae": metrics.nmae(actual, estimate),
        "texture": metrics.texture(actual, estimate, gap),
        "peaks": metrics.peaks(actual, estimate, gap, DAY // trial.meter.step),
        "seconds": seconds,
        "hidden": trial.readings,
    }


def estimate_energy(meter: ValidatedMeter, method: str, config: Config) -> Floats:
    """Each interval's energy, with the gaps filled by a method or a baseline."""
    if method not in BASELINES:
        return fill(meter, replace(config, method=method, max_gap=None)).series.energy
    energies = []
    for load in loads_of(intervals_of(meter, config), meter.step, config):
        energies.append(load.energy.copy())
        if len(load.gaps) and not np.isnan(load.energy).all():
            energies[-1][load.gaps.intervals] = BASELINES[method](load, config)
    return np.concatenate(energies)


def cpu_seconds() -> float:
    """Of this process and its finished children, since Prophet fits in a child."""
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system


def _warm_up(config: Config) -> None:
    """Import Prophet now, or the first method to use it would be charged a second for that."""
    asked = set(config.methods)
    if "prophet" in asked or (config.weekly_pattern == "prophet" and asked & _USING_WEEKLY):
        load_prophet()
