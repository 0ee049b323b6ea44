"""What neighbours gain on real meters, and whether the expected error follows.

    python -m benchmarks.neighbours FOLDER

FOLDER is as for benchmarks/methods.py. Each set is one group. Every meter has its own readings
hidden, as `evaluate` hides them: from its register, and from the same meter as interval data.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.methods import as_kind, meter_sets, show
from cpi_spark.config import Config
from cpi_spark.evaluation import metrics
from cpi_spark.evaluation.hiding import Trial, hide
from cpi_spark.evaluation.scoring import cpu_seconds
from cpi_spark.meter.fill import fill
from cpi_spark.meter.neighbours.group import Neighbours, as_neighbour, neighbours_among
from cpi_spark.meter.validated_meter import ValidatedMeter

SHARES = (2, 10, 30)


def scores(trial: Trial, neighbours: Neighbours | None, config: Config) -> dict[str, float]:
    """Energies are in units of the meter's mean hidden interval, so that meters weigh alike."""
    began = cpu_seconds()
    filled = fill(trial.meter, config, with_errors=True, neighbours=neighbours)
    seconds = cpu_seconds() - began
    actual, gap = trial.actual, trial.gaps.owner
    estimate, unit = filled.series.energy[trial.gaps.intervals], np.abs(actual).mean() or np.nan
    return {
        "nmae": metrics.nmae(actual, estimate),
        "texture": metrics.texture(actual, estimate, gap),
        "peaks": metrics.peaks(actual, estimate, gap, 86_400 // trial.meter.step),
        "helped": filled.gaps.neighbours_helped.any(),
        "expected": np.nansum(filled.gaps.expected_error) / unit,
        "actual": np.abs(estimate - actual).sum() / unit,
        "milliseconds": 1e3 * seconds,
    }


def cases(meters: list[ValidatedMeter], config: Config) -> Iterator[dict[str, object]]:
    for share in SHARES:
        trials = [hide(as_kind(one, config), share, n, config) for n, one in enumerate(meters)]
        groups = neighbours_among([partial(as_neighbour, one.meter, config) for one in trials])
        for trial, neighbours in zip(trials, groups, strict=True):
            for method in ("blend", "lifelike"):
                options = replace(config, method=method)
                together, alone = (scores(trial, each, options) for each in (neighbours, None))
                yield together | {
                    "kind": config.kind,
                    "method": method,
                    "log ratio": np.log((together["nmae"] + 1e-6) / (alone["nmae"] + 1e-6)),
                    "milliseconds": together["milliseconds"] - alone["milliseconds"],
                }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    config = Config(weekly_pattern="fast")
    table = pd.DataFrame(
        {"set": name, **case}
        for name, meters in meter_sets(parser.parse_args().folder, config).items()
        for kind in ("register", "energy")
        for case in cases(meters, replace(config, kind=kind))
    )
    groups = table.groupby(["kind", "method", "set"])
    for title, figures in {
        "NMAE over that of filling alone, geometric mean": np.exp(groups["log ratio"].mean()),
        "The same, worst case": np.exp(groups["log ratio"].max()),
        "Share of the meters that were helped": groups["helped"].mean(),
        "Expected over actual error": groups["expected"].sum() / groups["actual"].sum(),
        "Median texture": groups["texture"].median(),
        "Median peaks": groups["peaks"].median(),
        "Further milliseconds for a meter": groups["milliseconds"].mean(),
    }.items():
        show(title, figures.unstack())


if __name__ == "__main__":
    main()
