"""Rendering an HTML page from a template. Jinja escapes every value, and no page has a script."""

from functools import cache
from importlib.resources import files
from typing import Any

import pandas as pd
from jinja2 import Environment, FunctionLoader, StrictUndefined

from cpi_spark.meter.arrays import DAY, HOUR
from cpi_spark.version import __version__

SIGNATURE = '<meta name="generator" content="cpi-spark'
"""Text in every rendered page, by which a report is told from a file that must be kept."""
_NOTHING = "\N{EN DASH}"


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(version=__version__, **values)


def count(number: float | None) -> str:
    return _NOTHING if pd.isna(number) else f"{number:,.0f}"


def amount(number: float | None) -> str:
    """A number with three significant digits, or rounded to a whole one from 100 up."""
    if number is None or pd.isna(number):
        return _NOTHING
    return f"{number:,.0f}" if abs(number) >= 99.95 else f"{number:.3g}"


def percent(share: float | None) -> str:
    """A share from 0 to 1 as a percentage. A share just off 0 or 1 gives "<0.1%" or ">99.9%"."""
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
    """Text cut to `most` characters, so that a long id or message cannot swell the page."""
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
