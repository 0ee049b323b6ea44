"""The figures of docs/choosing-a-method.md: error, texture, peaks, expected errors and time.

    python benchmarks/methods.py FOLDER [--interval 1h] [--longest-gap 3h]

Each Parquet file in FOLDER that has just meter_id, timestamp (UTC) and register, and no gaps, is
a set of meters. Readings are hidden as `evaluate` hides them, from the register and from the same
meter as interval data.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from cpi_spark.config import METHODS, Config
from cpi_spark.evaluation import metrics
from cpi_spark.evaluation.baselines import historical_average
from cpi_spark.evaluation.hiding import hide
from cpi_spark.meter.arrays import HOUR, Floats
from cpi_spark.meter.expected_error import expected_error
from cpi_spark.meter.intervals import intervals_of, loads_of
from cpi_spark.meter.load import Estimate, LoadProfile
from cpi_spark.meter.methods import choose_method, estimate_gaps
from cpi_spark.meter.rows import RawRows
from cpi_spark.meter.validate import validate
from cpi_spark.meter.validated_meter import ValidatedMeter

CASE = ["kind", "set", "meter", "share"]
LENGTHS = {"single": 0, "to 2 h": 2, "to 8 h": 8, "to 1 d": 24, "longer": np.inf}
"""The classes of gaps, each with its most hours."""


def meter_sets(folder: Path, config: Config) -> dict[str, list[ValidatedMeter]]:
    sets = {}
    for path in sorted(folder.glob("*.parquet")):
        if set(pq.read_schema(path).names) == {"meter_id", "timestamp", "register"}:
            meters = [
                as_meter(rows, config) for _, rows in pd.read_parquet(path).groupby("meter_id")
            ]
            if not any(np.isnan(meter.value).any() for meter in meters):
                sets[path.stem] = meters
    return sets


def as_meter(rows: pd.DataFrame, config: Config) -> ValidatedMeter:
    seconds = rows.timestamp.to_numpy("M8[s]").astype(np.int64)
    kept = seconds % (config.interval.total_seconds() if config.interval else 1) == 0
    return validate(
        RawRows(seconds, np.zeros(len(rows), bool), rows.register.to_numpy())[kept], config
    )


def as_kind(meter: ValidatedMeter, config: Config) -> ValidatedMeter:
    """A register as it is, or with `kind=energy` as interval data."""
    if config.kind == "register":
        return meter
    return replace(meter, value=np.diff(meter.value, prepend=np.nan))


def trials(
    meter: ValidatedMeter, draw: int, config: Config
) -> Iterator[tuple[float, LoadProfile, Floats]]:
    """For each share: the load with its gaps, and their true energies."""
    meter = as_kind(meter, config)
    for share in config.shares:
        trial = hide(meter, share, draw, config)
        (load,) = loads_of(intervals_of(trial.meter, config), meter.step, config)
        yield share, load, trial.actual


def fill(load: LoadProfile, config: Config) -> Estimate:
    return estimate_gaps(load, choose_method(load, config), config)


def scores(load: LoadProfile, actual: Floats, energy: Floats) -> dict[str, float]:
    gaps = load.gaps
    return {
        "nmae": metrics.nmae(actual, energy),
        "mape": metrics.mape(actual, energy),
        "texture": metrics.texture(actual, energy, gaps.owner),
        "peak": metrics.peaks(actual, energy, gaps.owner, load.calendar.slots),
    }


def gap_errors(
    load: LoadProfile, actual: Floats, estimate: Estimate, config: Config
) -> pd.DataFrame:
    """A row for each gap, in units of the meter's mean interval so that meters weigh alike."""
    gaps, unit = load.gaps, np.nanmean(np.abs(load.energy))
    hours = np.where(gaps.length == 1 + gaps.known, 0, gaps.length * load.calendar.step / HOUR)
    return pd.DataFrame(
        {
            "intervals": gaps.length,
            "length": np.searchsorted(list(LENGTHS.values()), hours),
            "expected": expected_error(load, estimate, config) / unit,
            "actual": gaps.sums(np.abs(estimate.energy[gaps.intervals] - actual)) / unit,
        }
    )


def measure(
    sets: dict[str, list[ValidatedMeter]], config: Config
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A table with a row for each case and method, and one with a row for each of their gaps."""
    rows, gaps = [], []
    meters = [(name, meter) for name, members in sets.items() for meter in members]
    for kind in ("register", "energy"):
        for number, (name, meter) in enumerate(meters):
            for share, load, actual in trials(meter, number, replace(config, kind=kind)):
                case = dict(zip(CASE, (kind, name, number, share), strict=True))
                fills = {"average week": historical_average(load, config)}
                for method in METHODS:
                    estimate = fill(load, replace(config, kind=kind, method=method))
                    fills[method] = estimate.energy[load.gaps.intervals]
                    if method != "auto":
                        found = gap_errors(load, actual, estimate, config)
                        gaps.append(found.assign(**case, method=method))
                rows += [{**case, "method": m, **scores(load, actual, e)} for m, e in fills.items()]
    return pd.DataFrame(rows), pd.concat(gaps, ignore_index=True)


def show(title: str, table: pd.DataFrame | pd.Series) -> None:
    print(f"\n{title}\n{table.round(2).to_string()}")


def show_errors(cases: pd.DataFrame) -> None:
    for error in ("nmae", "mape"):
        errors = cases.pivot(index=CASE, columns="method", values=error) + 1e-6
        logs = np.log(errors.div(errors["cpi"], axis=0))
        title = f"{error.upper()} over that of cpi"
        show(f"{title}, geometric mean", np.exp(logs.groupby(["kind", "set"]).mean()))
        show(f"{title}, by share", np.exp(logs.groupby(["kind", "share"]).mean()))
        if error == "nmae":
            show(f"{title}, worst case", np.exp(logs.groupby("kind").max()))
            show("Cases worse than cpi, in percent", 100 * (logs > 0).groupby("kind").mean())
    for score in ("nmae", "texture", "peak"):
        show(f"Median {score}", cases.pivot_table(score, ["kind", "set"], "method", "median"))


def show_calibration(gaps: pd.DataFrame) -> None:
    for by in ("set", "length"):
        sums = gaps.groupby(["kind", "method", by])[["expected", "actual"]].sum()
        table = (sums.expected / sums.actual).unstack().rename(columns=dict(enumerate(LENGTHS)))
        show(f"Expected over actual error, by {by}", table)
    longer = gaps[gaps.length > 0].set_index(["kind", "method", "meter"])
    errors = longer[["expected", "actual"]]
    for title, table in (("gaps", errors), ("an interval", errors.div(longer.intervals, axis=0))):
        each = table.groupby(level=[0, 1, 2]).apply(lambda meter: meter.rank().corr().iloc[0, 1])
        show(f"Rank correlation in a meter, errors of {title}", each.groupby(level=[0, 1]).mean())
    within = (errors.actual <= 2 * errors.expected + 1e-9).groupby(level=[0, 1]).mean()
    show("Gaps within twice their expected error, in percent", 100 * within)


def milliseconds(work: dict[str, Callable[[], object]]) -> dict[str, float]:
    """The least CPU time of each, run in turn so that other work disturbs them all alike."""
    best = dict.fromkeys(work, np.inf)
    for _ in range(25):
        for name, each in work.items():
            start = time.process_time()
            each()
            best[name] = min(best[name], 1e3 * (time.process_time() - start))
    return best


def show_times(sets: dict[str, list[ValidatedMeter]], config: Config) -> None:
    meter = max((members[0] for members in sets.values()), key=lambda meter: len(meter.value))
    times = {}
    for share, load, _ in trials(meter, 0, config):
        work = {name: partial(fill, load, replace(config, method=name)) for name in METHODS}
        work["expected error"] = partial(expected_error, load, fill(load, config), config)
        times[share] = milliseconds(work)
    table = pd.DataFrame(times)
    show(f"Milliseconds for {len(meter.value):,} readings, by share", table)
    show("The same over cpi's", table / table.loc["cpi"])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--interval", help="keep only the readings at this coarser interval")
    parser.add_argument("--longest-gap", default="7d")
    args = parser.parse_args()
    config = Config(weekly_pattern="fast", interval=args.interval, longest_gap=args.longest_gap)
    if not (sets := meter_sets(args.folder, config)):
        parser.error(f"{args.folder} has no Parquet file of complete registers.")
    cases, gaps = measure(sets, config)
    show_errors(cases)
    show_calibration(gaps)
    show_times(sets, config)


if __name__ == "__main__":
    main()
