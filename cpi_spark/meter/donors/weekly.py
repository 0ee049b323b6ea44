"""The weekly pattern: by how much each weekday's energy differs from the trend."""

import copy
import json
import logging
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from cpi_spark.config import Config
from cpi_spark.errors import SetupError
from cpi_spark.meter.arrays import Floats, Ints
from cpi_spark.meter.calendar import Calendar
from cpi_spark.meter.donors.days import Days

T = TypeVar("T")

FEWEST_DAYS = 15
"""With two weeks or less, a weekday's level cannot be told from chance."""
_TREND_DAYS = 21
_FIT_SECONDS = 120


class ProphetError(Exception):
    """Prophet is installed, but could not fit this meter."""


def with_fallback(work: Callable[[Config], T], config: Config) -> tuple[T, str | None]:
    """Do `work`, and if Prophet fails in it, do it again with `weekly_pattern=fast`.

    Returns the result, and Prophet's error or None.
    """
    try:
        return work(config), None
    except ProphetError as error:
        return work(replace(config, weekly_pattern="fast")), str(error)


def weekly_pattern(days: Days, calendar: Calendar, config: Config) -> Floats:
    """By how much each weekday's energy lies above the trend: seven values, from Monday on.

    They come from the complete days that are no holidays. Raises ProphetError if the fit fails.
    """
    usable = days.complete & ~calendar.holiday
    date, energy = calendar.date[usable], days.energy[usable]
    if len(date) < FEWEST_DAYS or energy.min() == energy.max():
        return np.zeros(7)
    if config.weekly_pattern == "fast":
        return _by_means(date, energy)
    prophet = load_prophet()
    try:
        week = _by_prophet(prophet, date, energy)
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0][:200]
        raise ProphetError(f"{type(error).__name__}: {first_line}") from error
    if not np.isfinite(week).all():
        raise ProphetError("its weekly pattern is not finite")
    return week


def _by_means(date: Ints, energy: Floats) -> Floats:
    """Each weekday's mean difference from the moving mean over _TREND_DAYS."""
    first, stop = np.searchsorted(date, [date - _TREND_DAYS // 2, date + _TREND_DAYS // 2 + 1])
    running = np.append(0, np.cumsum(energy))
    detrended = energy - (running[stop] - running[first]) / (stop - first)
    weekday = (date + 3) % 7
    means = np.bincount(weekday, detrended, 7) / np.maximum(np.bincount(weekday, minlength=7), 1)
    return means - means.mean()


def _by_prophet(prophet: Any, date: Ints, energy: Floats) -> Floats:
    import pandas as pd

    history = pd.DataFrame({"ds": date.astype("M8[D]").astype("M8[ns]"), "y": energy})
    # Stan leaves files unless it has a folder of its own. Below 100 days Prophet would pick
    # Newton's method, which is many times slower; it still falls back on it.
    with tempfile.TemporaryDirectory(prefix="cpi-spark-") as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = prophet(weekly_seasonality=True, daily_seasonality=False)
        model.fit(history, output_dir=folder, timeout=_FIT_SECONDS, algorithm="LBFGS")
    # `predict` would take longer than the fit, for terms that are not needed.
    week = pd.Series(pd.date_range("2024-01-01", periods=7))  # from a Monday
    waves = model.fourier_series(week, 7, model.seasonalities["weekly"]["fourier_order"])
    weights = model.params["beta"][0][model.train_component_cols["weekly"].to_numpy() == 1]
    return waves @ weights * model.y_scale


@cache
def load_prophet() -> Any:
    """The class, quiet and known to work. Its import takes a second, so it waits until needed."""
    for name in ("prophet", "prophet.plot", "prophet.models", "cmdstanpy"):
        logging.getLogger(name).disabled = True
    try:
        from prophet import Prophet

        backend = Prophet(stan_backend="CMDSTANPY").stan_backend
    except Exception as error:
        raise SetupError(
            f"Prophet cannot be loaded where the meters are filled ({error}). Install it there; "
            "on a cluster, ship the environment with --archives. Or set weekly_pattern=fast."
        ) from None
    components: dict[tuple[str, ...], Any] = {}

    class RepeatedProphet(Prophet):
        """The same fit, in less time. It keeps what is alike for all meters."""

        def _load_stan_backend(self, stan_backend: Any) -> None:
            own: Any = copy.copy(backend)
            own.fit = partial(_fit_from_file, copy.copy(backend))
            self.stan_backend = own

        def regressor_column_matrix(self, seasonal_features: Any, modes: Any) -> Any:
            if (key := tuple(seasonal_features.columns)) not in components:
                components[key] = super().regressor_column_matrix(seasonal_features, modes)
            return components[key]

    return RepeatedProphet


def _fit_from_file(backend: Any, start: Any, data: Any, **options: Any) -> Any:
    """`backend.fit`, with Stan's input written at once. cmdstanpy writes it number by number."""
    file = Path(options["output_dir"], "data.json")
    numbers = backend.prepare_data(start, data)[1]
    file.write_text(json.dumps(numbers, default=lambda number: number.tolist()))
    return backend.fit(start, data, data=str(file), **options)
