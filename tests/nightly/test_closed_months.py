"""A meter's stored months joined to a later fill, wherever a gap lies about the edge."""

from dataclasses import fields

import numpy as np
import pandas as pd
import pytest

from cpi_spark.config import METHODS, Config
from cpi_spark.intake.pandas_input import from_pandas
from cpi_spark.intake.table import rows_of
from cpi_spark.meter.marks import Quality
from cpi_spark.meter.months import monthly_counts, months_of_rows
from cpi_spark.meter.pipeline import impute_meter
from cpi_spark.nightly.closed_months import StoredEnd, continue_stored, with_gap_start
from tests.meters import as_energy, ordinary

EDGE, JANUARY = pd.Timestamp("2024-02-01", tz="Europe/Vienna"), 54 * 12
OPTIONS = [
    {},
    {"signed": True},
    {"rollover": 1750},
    {"kind": "energy"},
    {"kind": "power", "label": "start"},
]


def rows_in(meter, config):
    return rows_of(from_pandas(meter, config).frame, wall=False)


@pytest.mark.parametrize("seed", range(50))
def test_the_two_runs_make_one_series(seed):
    rng = np.random.default_rng(seed)
    config = Config(
        timezone="Europe/Vienna",
        weekly_pattern="fast",
        method=METHODS[seed % 3],
        **OPTIONS[seed % 5],
    )
    truth = ordinary(50, tz="Europe/Vienna" if seed % 2 else "Asia/Kolkata", seed=seed)
    meter = truth if config.kind == "register" else as_energy(truth)
    if config.rollover:
        meter = meter.assign(register=meter.register % config.rollover)
    start, end = (EDGE + pd.Timedelta(hours=int(h * 90 ** rng.random()) - h) for h in (-1, 1))
    meter = meter[~meter.timestamp.between(start, end)]

    first = impute_meter(rows := rows_in(meter, config), config)
    january = monthly_counts(first, months_of_rows(rows, config), config)[JANUARY]
    stored = StoredEnd(*(january[column.name] for column in fields(StoredEnd)))
    recent = meter[meter.timestamp > EDGE - pd.Timedelta(hours=int(rng.integers(100)))]
    second = impute_meter(
        with_gap_start(rows_in(recent, config), stored, int(EDGE.timestamp()), config), config
    )
    second, outdated = continue_stored(second, int(EDGE.timestamp()), stored, config)

    old = first.series.timestamp <= january["last_timestamp"]
    assert outdated is None
    assert second.series.timestamp.tolist() == first.series.timestamp[~old].tolist()
    assert second.series.quality.tolist() == first.series.quality[~old].tolist()
    assert (
        second.gaps.start.tolist()
        == first.gaps.start[
            first.gaps.end > stored.filled_until + 3600 * config.stamps_mark_start
        ].tolist()
    )
    energy = np.append(first.series.energy[old], second.series.energy)
    if len(second.gaps.start):
        estimated = energy[first.series.quality == Quality.ESTIMATED]
        assert second.gaps.energy[0] == pytest.approx(estimated.sum())
    if config.kind == "register":
        assert energy[1:].sum() == pytest.approx(np.ptp(truth.register.to_numpy()), rel=1e-9)


def two_runs(before, after):
    """January's account from one run, and what a run from February on makes of the later rows."""
    config, edge = Config(timezone="Europe/Vienna", weekly_pattern="fast"), int(EDGE.timestamp())
    first = impute_meter(rows := rows_in(before, config), config)
    account = monthly_counts(first, months_of_rows(rows, config), config)
    last = account[max(month for month in account if month <= JANUARY)]
    stored = StoredEnd(*(last[column.name] for column in fields(StoredEnd)))
    second = impute_meter(with_gap_start(rows_in(after, config), stored, edge, config), config)
    return stored, *continue_stored(second, edge, stored, config)


def test_a_gap_of_over_a_year_keeps_its_total():
    meter = ordinary(560, start="2022-09-01")
    before, after = meter[meter.timestamp < "2022-12-01"], meter[meter.timestamp > "2024-02-10"]
    stored, second, outdated = two_runs(before, after)
    assert second.series.energy.sum() == pytest.approx(after.register.max() - before.register.max())
    assert outdated == stored.last_measured_timestamp


def test_a_change_of_meter_that_shows_up_late_is_not_spread():
    meter = ordinary(60)
    meter.loc[meter.timestamp >= "2024-01-25", "register"] += 50_000
    before = meter[~meter.timestamp.between("2024-01-22", "2024-02-03")]
    late = meter[meter.timestamp.between("2024-01-26", "2024-01-29")]
    _, second, outdated = two_runs(before, pd.concat([before, late]))
    assert second.series.energy.max() < 2
    assert outdated is not None


def test_a_drifting_register_keeps_its_total():
    meter = ordinary(60)
    meter["timestamp"] += pd.to_timedelta(
        np.random.default_rng(0).integers(1, 3600, len(meter)), "s"
    )
    meter = meter[~meter.timestamp.between("2024-01-28", "2024-02-04")]
    stored, second, outdated = two_runs(meter, meter[meter.timestamp > "2024-01-24"])
    closing = second.series.register[second.series.timestamp == second.gaps.end[0]][0]
    assert second.gaps.energy[0] == pytest.approx(closing - stored.last_measured_value)
    assert outdated is None
