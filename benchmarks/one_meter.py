"""Time and memory of one meter at ten times the size, also if it is nearly all gaps or faults.

python -m benchmarks.one_meter
"""

import time
import tracemalloc
from dataclasses import replace

import numpy as np

from cpi_spark.config import Config
from cpi_spark.intake.pandas_input import from_pandas
from cpi_spark.intake.table import rows_of
from cpi_spark.meter.pipeline import impute_meter
from cpi_spark.meter.rows import RawRows
from cpi_spark.sample import TIMEZONE, sample_fleet

CONFIG = Config(timezone=TIMEZONE, weekly_pattern="fast")


def meter(days: int, interval: str, trouble: str = "usual") -> RawRows:
    table = from_pandas(sample_fleet(1, days, interval=interval), CONFIG)
    rows = rows_of(table.frame, table.wall)
    chance = np.random.default_rng(0).random(len(rows))
    if trouble == "90% missing":
        return rows[np.flatnonzero(chance < 0.1)]
    if trouble == "30% false zeros":
        return replace(rows, value=np.where(chance < 0.3, 0, rows.value))
    if trouble == "all false":
        return replace(rows, value=chance * 1e6)
    return rows


def cost(rows: RawRows) -> tuple[float, float, str]:
    """CPU seconds, peak MB, and the meter's status."""
    seconds = []
    for _ in range(3):
        started = time.process_time()
        result = impute_meter(rows, CONFIG, with_errors=True)
        seconds.append(time.process_time() - started)
    tracemalloc.start()
    impute_meter(rows, CONFIG, with_errors=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak / 1e6, "failed" if result.error else "ok"


def main() -> None:
    cases = [
        ("15min", trouble) for trouble in ("usual", "90% missing", "30% false zeros", "all false")
    ]
    for interval, trouble in [*cases, ("1min", "usual")]:
        year, decade = (cost(meter(days, interval, trouble)) for days in (365, 3650))
        print(
            f"{interval:6}{trouble:16} ten years: {decade[0]:5.2f} s, {decade[1]:4.0f} MB, "
            f"{decade[2]}; to one year: time x{decade[0] / year[0]:.1f}, "
            f"memory x{decade[1] / year[1]:.1f}"
        )


if __name__ == "__main__":
    main()
