"""Rendering a page. Jinja escapes every value, and the pages have no script to escape for."""

from functools import cache
from importlib.resources import files
from typing import Any

import pandas as pd
from jinja2 import Environment, FunctionLoader, StrictUndefined

from cpi_spark.meter.arrays import DAY, HOUR
from cpi_spark.version import __version__

SIGNATURE = '<meta name="generator" content="cpi-spark'
"""Every page of ours holds this."""
_NOTHING = "\N{EN DASH}"


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(version=__version__, **values)


def count(number: float | None) -> str:
    return _NOTHING if pd.isna(number) else f"{number:,.0f}"


def amount(number: float | None) -> str:
    """Three significant digits, or all of those before the point."""
    if number is None or pd.isna(number):
        return _NOTHING
    return f"{number:,.0f}" if abs(number) >= 99.95 else f"{number:.3g}"


def percent(share: float | None) -> str:
    """Never rounded to all or nothing, since the last missing reading matters."""
    if share is None or pd.isna(share):
        return _NOTHING
    if 1e-9 < share < 0.0005:
        return "<0.1%"
    return ">99.9%" if 0.9995 <= share < 1 - 1e-9 else f"{share:,.1%}"


def duration(seconds: float) -> str:
    if seconds >= 2 * DAY:
        return f"{seconds / DAY:,.1f}".removesuffix(".0") + " days"
    if seconds >= 2 * HOUR:
        return f"{seconds / HOUR:.1f}".removesuffix(".0") + " h"
    return f"{seconds / 60:.0f} min"


def clip(text: object, most: int = 300) -> str:
    """Users' text can be of any length, and the page cannot."""
    whole = _NOTHING if text is None else str(text)
    return whole if len(whole) <= most else whole[:most] + "\N{HORIZONTAL ELLIPSIS}"


@cache
def _environment() -> Environment:
    templates = files(__package__) / "templates"  # this also works from a zip
    environment = Environment(
        loader=FunctionLoader(lambda name: (templates / name).read_text(encoding="utf-8")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update({f.__name__: f for f in (count, amount, percent, duration, clip)})
    return environment
