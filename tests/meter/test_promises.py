"""The six promises, for every method and kind, on seeded meters with several faults at once."""

import time

import numpy as np
import pandas as pd
import pytest

from cpi_spark.config import METHODS
from cpi_spark.meter import pipeline
from tests.meters import (
    as_energy,
    assert_energy_is_kept,
    assert_same,
    dirty,
    fill,
    ordinary,
    result_of,
    set_aside,
)

ZONES = ["UTC", "Europe/Vienna", "America/Santiago", "Asia/Kolkata"]


@pytest.fixture(params=range(30))
def case(request):
    """A clean meter, its dirty rows, the stamps that were lost, and the options."""
    seed = request.param
    zone, kind = ZONES[seed % 4], "energy" if seed % 3 == 2 else "register"
    freq = ["1h", "15min", "30min"][seed // 10]
    clean = ordinary(40, ["2024-03-10", "2024-10-05"][seed // 4 % 2], freq, zone, seed)
    if kind == "energy":
        clean = as_energy(clean)
    elif seed % 7 == 0:  # the meter is replaced
        clean.loc[501:, "register"] = (clean.register[501:] - clean.register[500]).round(3) + 20
    return clean, *dirty(clean, seed), {"timezone": zone, "kind": kind, "method": METHODS[seed % 5]}


def test_true_readings_come_back_bit_for_bit_and_all_else_is_marked(case):
    clean, rows, lost, options = case
    filled, kind = fill(rows, **options), options["kind"]
    quality = filled.register_quality if kind == "register" else filled.quality
    kept = ~clean.timestamp.isin(lost)
    assert filled.timestamp.tolist() == clean.timestamp.tolist()
    assert (quality == "measured").tolist() == kept.tolist()
    assert filled[kind][kept].tolist() == clean[kind][kept].tolist()
    assert (filled.quality == "estimated").equals(filled.method.notna())
    assert (filled.quality != "measured").equals(filled.reason.notna())
    assert filled.energy[1:].notna().all()


def test_each_gap_keeps_its_energy(case):
    _, rows, _, options = case
    filled = fill(rows, **options)
    assert filled.energy.min() >= 0
    if options["kind"] == "register":
        assert_energy_is_kept(filled)


def test_estimates_that_are_fed_back_count_as_missing(case):
    _, rows, _, options = case
    filled = fill(rows, **options)
    tampered = filled.copy()
    tampered.loc[filled.register_quality == "estimated", "register"] += 0.0001
    tampered.loc[filled.quality == "estimated", "energy"] = 0
    assert_same(fill(tampered, **options).assign(reason=None), filled.assign(reason=None))


def test_every_row_is_used_merged_or_rejected_and_the_input_is_untouched(case):
    _, rows, _, options = case
    before, kind = rows.copy(), options["kind"]
    filled, aside = fill(rows, **options), set_aside(rows, **options)
    used = rows.drop(list(aside))
    used = used[np.isfinite(used[kind])].sort_values("timestamp")
    quality = filled.register_quality if kind == "register" else filled.quality
    assert used[kind].tolist() == filled[kind][quality == "measured"].tolist()
    assert list(aside.values()).count("duplicate") == rows.duplicated().sum()
    pd.testing.assert_frame_equal(rows, before)


def test_row_order_and_the_machines_zone_do_not_matter(case, monkeypatch):
    _, rows, _, options = case
    expected = fill(rows, **options)
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Pacific/Chatham")
        time.tzset()
        reordered = fill(rows.sort_values("timestamp", ascending=False), **options)
    time.tzset()
    assert_same(reordered, expected)


def test_a_bad_meter_passes_through_beside_the_others(case):
    _, rows, _, options = case
    kind = options["kind"]
    bad = rows.drop_duplicates("timestamp").assign(meter_id="bad")
    bad[kind] = np.random.default_rng(0).normal(size=len(bad))
    with pytest.warns(UserWarning, match="1 of 2 meters passed through"):
        filled = fill(pd.concat([rows, bad]), **options)
    passed = filled[filled.meter_id == "bad"]
    assert_same(filled[filled.meter_id == "a"], fill(rows, **options))
    assert set(passed.reason) == {"meter_failed"}
    assert passed[kind].tolist() == bad.sort_values("timestamp")[kind].tolist()[1:]  # but the stray


def test_even_a_bug_only_fails_its_meter(monkeypatch):
    monkeypatch.setattr(pipeline, "tabulate", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        assert fill(ordinary()).register.equals(ordinary().register)


@pytest.mark.parametrize("seed", range(40))
def test_any_heap_of_rows_ends_in_a_result_or_a_plain_refusal(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 60))
    seconds = rng.integers(0, 40, size) * 3600 + (seed % 3 == 0) * rng.integers(0, 3600, size)
    value = np.where(rng.random(size) < 0.2, rng.choice([0, np.nan, 1e9, -1], size), seconds / 1e3)
    stamps = pd.Timestamp("2024-10-26 12:00") + pd.to_timedelta(seconds, "s")
    options = {"kind": ["register", "power"][seed % 2], "method": METHODS[seed % 5]}
    rows = pd.DataFrame({"timestamp": stamps, "value": value})
    result = result_of(rows, timezone="Europe/Vienna", signed=seed % 7 == 0, **options)
    assert not (result.error or "").startswith("Unexpected")
    assert result.error or (np.diff(result.series.timestamp) > 0).all()
