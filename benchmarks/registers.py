"""What a daily or monthly register gains beside interval data: figures of docs/utility-tables.md.

    python -m benchmarks.registers FOLDER [SET ...]

Each Parquet file in FOLDER with exactly the columns meter_id, timestamp and register is a set of
complete meters; further arguments name the sets to score. A tenth of each meter's interval values
is hidden as `evaluate` hides them, and filled with and without the register.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from cpi_spark.config import Config
from cpi_spark.evaluation.hiding import hide
from cpi_spark.meter.arrays import DAY
from cpi_spark.meter.pipeline import impute_meter
from cpi_spark.meter.rows import RawRows
from cpi_spark.meter.validate import validate

HIDDEN_PERCENT = 10
SEEDS = 3


def scores(meter: pd.DataFrame, method: str, seed: int) -> Iterator[dict[str, object]]:
    """For each kind of register, the errors as shares of the hidden energy."""
    stamps = meter.timestamp.to_numpy("M8[s]")
    time, register = stamps.astype(np.int64), meter.register.to_numpy()
    true = np.diff(register, prepend=np.nan).round(6)
    config = Config(kind="energy", method=method, weekly_pattern="fast")
    whole = validate(RawRows(time, np.zeros(len(time), bool), true), config)
    trial = hide(whole, HIDDEN_PERCENT, seed, config)
    hidden = np.isin(time, whole.stamps[trial.gaps.intervals])
    for name, unit in (("none", None), ("monthly", "M8[M]"), ("daily", "M8[D]")):
        read = stamps == stamps.astype(unit) if unit else np.zeros(len(time), bool)
        extra = {"register": np.where(read, register, np.nan)}
        rows = RawRows(time, np.zeros(len(time), bool), np.where(hidden, np.nan, true), extra=extra)
        result = impute_meter(rows, config)
        at = np.searchsorted(result.series.timestamp, time[hidden])
        miss = pd.Series(result.series.energy[at] - true[hidden])
        by_day = miss.groupby((time[hidden] - 1) // DAY).sum()
        total = true[hidden].sum()
        yield {
            "register": name,
            "interval_error": np.abs(miss.to_numpy()).sum() / total if total else np.nan,
            "day_error": np.abs(by_day.to_numpy()).sum() / total if total else np.nan,
            "warned": any(one.warning == "sum_mismatch" for one in result.warnings),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("sets", nargs="*")
    args = parser.parse_args()
    cases = pd.DataFrame(
        {"set": path.stem, "method": method, **score}
        for path in sorted(args.folder.glob("*.parquet"))
        if pq.read_schema(path).names == ["meter_id", "timestamp", "register"]
        and path.stem in (args.sets or [path.stem])
        for number, (_, meter) in enumerate(pd.read_parquet(path).groupby("meter_id"))
        for method in ("cpi", "blend")
        for seed in range(SEEDS)
        for score in scores(meter, method, SEEDS * number + seed)
    )
    for figure in ("interval_error", "day_error"):
        table = cases.pivot_table(figure, ["method", "set"], "register", "median", sort=False)
        print(f"{figure}, median over meters and seeds\n{table.round(3)}\n")
    print(f"sum_mismatch in {cases.warned.sum()} of {(cases.register != 'none').sum()} cases")


if __name__ == "__main__":
    main()
