"""Telling the two kinds of DataFrame apart, without importing pyspark."""

from typing import Any

import pandas as pd

from cpi_spark.errors import UsageError


def is_pandas(readings: Any) -> bool:
    """True for a pandas DataFrame, False for a Spark one, and an error for anything else."""
    if isinstance(readings, pd.DataFrame):
        return True
    if hasattr(type(readings), "sparkSession"):
        return False
    raise UsageError(
        f"The readings must be a pandas or a Spark DataFrame, not {type(readings).__name__}. "
        "For files, use cpi_spark.run."
    )
