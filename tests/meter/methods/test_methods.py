"""What is particular to each method. The promises that all of them keep are tested elsewhere."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cpi_spark
from cpi_spark.config import METHODS
from cpi_spark.meter.expected_error import expected_error
from cpi_spark.meter.marks import Method
from cpi_spark.meter.methods import FILL_METHODS, choose_method, estimate_gaps
from cpi_spark.meter.trials import trial_gaps
from cpi_spark.sample import TIMEZONE, sample_fleet
from tests.meter.loads import FAST, MONDAY, error, gap_errors, generated_year, with_gaps

AUTO = replace(FAST, method="auto")
HOURS = np.arange(24)


def filled(load, method, config=FAST):
    return estimate_gaps(load, method, config).energy[load.gaps.intervals]


def numbered_days(days):
    """Hourly energy that tells its day: 100 on the first, 101 on the second, and so on."""
    return np.repeat(100.0 + np.arange(days), 24)


def office(weeks, per_hour=1):
    workday = np.where((HOURS >= 8) & (HOURS < 18), 9 + HOURS % 3, 1.0)
    week = np.concatenate([workday] * 5 + [np.ones(48)])
    return np.repeat(np.tile(week, weeks), per_hour)


def test_linear_spreads_a_known_energy_evenly():
    assert filled(with_gaps([9, 1, 2, 6, 9], [(1, 4)]), "linear").tolist() == [3, 3, 3]


def test_linear_joins_the_edges_where_the_energy_is_unknown():
    load = with_gaps([1, 0, 0, 0, 9], [(1, 4)], known=False)
    assert filled(load, "linear").tolist() == [3, 5, 7]


@pytest.mark.parametrize(("intervals", "method"), [(8, Method.LINEAR), (9, Method.LIKE_DAY)])
def test_like_day_is_linear_up_to_two_hours(intervals, method):
    load = with_gaps(office(3, per_hour=4), [(700, 700 + intervals)], step=900)
    assert set(estimate_gaps(load, "like_day", FAST).method[load.gaps.intervals]) == {method}


def test_like_day_takes_the_three_nearest_same_weekdays_that_know_the_hours():
    at = 30 * 24 + 8
    load = with_gaps(numbered_days(70), [(at, at + 4), (at + 168, at + 171)], known=False)
    estimate = estimate_gaps(load, "like_day", FAST)
    assert estimate.energy[at : at + 4] == pytest.approx((123 + 116 + 144) / 3)
    assert estimate.donor[at] == MONDAY + 23


def test_like_day_scales_to_the_register():
    energy = office(5)
    energy[14 * 24 : 15 * 24] *= 2
    load = with_gaps(energy, [(14 * 24 + 5, 14 * 24 + 20)])
    assert filled(load, "like_day") == pytest.approx(energy[load.gaps.intervals])


def test_like_day_takes_other_weekdays_in_a_first_week():
    load = with_gaps(numbered_days(3), [(30, 36)], known=False)
    assert filled(load, "like_day") == pytest.approx(101)


@pytest.mark.parametrize("method", ["like_day", "blend", "cpi"])
def test_a_holiday_is_filled_like_a_sunday(method):
    whit_monday, config = 140 * 24, replace(FAST, holidays="DE")
    load = with_gaps(office(30), [(whit_monday, whit_monday + 24)], known=False, config=config)
    assert filled(load, method, config) == pytest.approx(1)


@pytest.mark.parametrize("method", ["like_day", "blend"])
def test_hours_that_no_day_knows_are_linear(method):
    load = with_gaps(numbered_days(4), [(day * 24 + 3, day * 24 + 9) for day in range(4)])
    assert set(estimate_gaps(load, method, FAST).method[load.gaps.intervals]) == {Method.LINEAR}


@pytest.mark.parametrize("method", ["like_day", "blend"])
@pytest.mark.parametrize("change", ["2024-03-31", "2024-10-27"])
def test_a_fill_follows_the_wall_clock_over_a_clock_change(method, change):
    stamps = pd.date_range("2024-02-01", "2024-12-01", freq="60min", tz=TIMEZONE)
    readings = pd.DataFrame({"timestamp": stamps, "kwh": np.where(stamps.hour == 8, 5.0, 1.0)})
    lost = stamps.strftime("%Y-%m-%d") == change
    result = cpi_spark.impute(
        readings[~lost], method=method, kind="energy", label="start", timezone=TIMEZONE
    )
    assert result.energy.to_numpy() == pytest.approx(readings.kwh.to_numpy())


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("offset", [0, -4])
def test_blend_restores_a_strict_routine_exactly(known, offset):
    energy = office(8) + offset
    load = with_gaps(energy, [(175, 177), (430, 560), (900, 910)], known=known)
    result = filled(load, "blend", replace(FAST, signed=offset < 0))
    assert result == pytest.approx(energy[load.gaps.intervals])


def test_blend_reads_the_kind_of_day_from_its_observed_hours():
    shifts = np.array([np.where(HOURS < 12, 5.0, 1), np.where(HOURS < 12, 1.0, 5)])
    energy = shifts[np.random.default_rng(0).integers(2, size=90)].ravel()
    load = with_gaps(energy, [(day * 24 + 9, day * 24 + 15) for day in range(30, 60, 4)], False)
    assert filled(load, "blend") == pytest.approx(energy[load.gaps.intervals], abs=0.05)


def test_blend_ignores_one_odd_day():
    energy = office(8)
    energy[21 * 24 + 12] = 500
    load = with_gaps(energy, [(28 * 24 + 6, 28 * 24 + 20)], known=False)
    assert filled(load, "blend") == pytest.approx(energy[load.gaps.intervals], rel=0.1)


def test_blend_meets_edges_that_no_other_day_has():
    energy = np.ones(20 * 96)
    energy[10 * 96 : 11 * 96] = 3
    load = with_gaps(energy, [(1000, 1003)], known=False, step=900)
    assert filled(load, "blend") == pytest.approx(3, rel=0.1)


def test_blend_puts_a_surplus_where_days_differ_and_not_into_the_night():
    sun = np.maximum(0, 36 - (HOURS - 12.0) ** 2)
    energy = np.outer(np.random.default_rng(0).uniform(0.2, 1, 60), sun).ravel()
    energy[30 * 24 : 31 * 24] = 1.2 * sun
    load = with_gaps(energy, [(30 * 24, 31 * 24)])
    assert filled(load, "blend") == pytest.approx(1.2 * sun, rel=0.05)


def test_blend_borrows_from_days_that_all_have_holes():
    energy = office(6, per_hour=4)
    holes = [(day * 96 + 3 * (day % 9) + 1, day * 96 + 3 * (day % 9) + 4) for day in range(42)]
    holes[21] = (21 * 96, 22 * 96)
    load = with_gaps(energy, holes, step=900)
    assert error(load, energy, "blend") < 0.05 * error(load, energy, "linear")


def test_blend_is_the_same_in_any_unit():
    energy, spans = generated_year(0)
    in_kwh, in_wh = (
        filled(with_gaps(energy * unit, spans, step=900), "blend") for unit in (1, 1e3)
    )
    assert in_wh == pytest.approx(1e3 * in_kwh, rel=1e-6)


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("meter", [0, 1, 3])
def test_blend_comes_closest_on_generated_meters(meter, known):
    energy, spans = generated_year(meter)
    load = with_gaps(energy, spans, known, step=900)
    errors = {method: error(load, energy, method) for method in FILL_METHODS}
    assert min(errors, key=errors.get) == "blend"
    assert errors["blend"] < 0.92 * errors["cpi"]
    assert choose_method(load, AUTO) == "blend"


def test_cpi_copies_one_real_day_where_the_energy_is_unknown():
    energy, spans = generated_year(0)
    load = with_gaps(energy, spans, known=False, step=900)
    estimate = estimate_gaps(load, "cpi", FAST)
    copied = np.flatnonzero(estimate.method == Method.CPI)
    source = (estimate.donor[copied] - MONDAY) * 96 + copied % 96
    measured = ~np.isnan(load.energy[source])  # the rest are interpolated single readings
    assert measured.mean() > 0.95
    assert estimate.energy[copied[measured]].tolist() == energy[source[measured]].tolist()


@pytest.mark.parametrize("intervals", [2, 4, 12])
def test_cpi_keeps_up_with_a_straight_line_on_short_gaps_of_interval_data(intervals):
    """The level drifts from hour to hour, so the edges know what no other day does."""
    noise = np.random.default_rng(0).normal(size=120 * 96 + 47)
    drift = np.convolve(noise, np.ones(48) / 7, "valid")
    energy = 20 + drift + np.tile(2 * np.sin(np.arange(96) / 96 * 12 * np.pi), 120)
    spans = [(at, at + intervals) for at in range(50, len(energy) - 50, 211)]
    load = with_gaps(energy, spans, known=False, step=900)
    estimate = estimate_gaps(load, "cpi", replace(FAST, kind="energy"))
    joined = gap_errors(load, energy, estimate).sum()
    assert joined < error(load, energy, "linear")
    assert joined < 0.8 * error(load, energy, "cpi")  # the plain copy, as across a register's break
    assert set(estimate.method[load.gaps.intervals]) == {Method.CPI}
    assert (np.abs(estimate.donor[load.gaps.intervals] - MONDAY - 60) <= 60).all()


def test_cpi_passes_over_closest_days_that_are_odd_in_the_gaps_hours():
    energy = np.ones(60 * 24)
    for day in (23, 37):  # the same weekday, and the same energy, as the day in need
        energy[day * 24 + 10 : day * 24 + 12] = 0, 2
    load = with_gaps(energy, [(30 * 24 + 8, 30 * 24 + 14)], known=False)
    assert filled(load, "cpi").tolist() == [1] * 6


def test_auto_takes_a_straight_line_for_a_load_that_only_drifts():
    energy = 2 + np.sin(np.arange(96 * 20) / 131) + np.arange(96 * 20) / 500
    load = with_gaps(energy, [(at, at + 6) for at in range(50, 1900, 200)], known=False, step=900)
    assert error(load, energy, "linear") < error(load, energy, "blend") / 2
    assert error(load, energy, choose_method(load, AUTO)) == error(load, energy, "linear")


@pytest.mark.parametrize("spans", [[], [(3, 9)]])
def test_auto_takes_blend_without_evidence(spans):
    assert choose_method(with_gaps(np.arange(20), spans), AUTO) == "blend"


@pytest.mark.parametrize("known", [True, False])
def test_autos_trials_are_repeatable_and_hide_only_measured_intervals(known):
    energy, spans = generated_year(1)
    load = with_gaps(energy, spans, known, step=900)
    trials = trial_gaps(load, 8)
    assert len(trials) > 20
    assert trials.start.tolist() == trial_gaps(load, 8).start.tolist()
    assert not np.isnan(load.energy[[*trials.intervals, *(trials.start - 1), *trials.stop]]).any()
    assert (trials.known == known).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("blanked", [0.02, 0.5, 0.99])
def test_values_that_may_not_be_donors_can_lie_anywhere(method, known, blanked):
    spans = [(1, 2), (30, 32), (60, 63), (200, 260), (400, 409), (660, 671)]
    load = with_gaps(office(4), spans, known)
    load.energy[np.random.default_rng(0).random(len(load.energy)) < blanked] = np.nan
    load.energy[[0, 29, 63, 199, 260, 671]] = np.nan
    config = replace(FAST, method=method, kind="register" if known else "energy")
    estimate = estimate_gaps(load, choose_method(load, config), config)
    energy = estimate.energy[load.gaps.intervals]
    assert (energy >= 0).all()
    assert not known or load.gaps.sums(energy) == pytest.approx(load.gaps.energy)
    assert (expected_error(load, estimate, config) >= 0).all()


@pytest.mark.parametrize("method", ["blend", "lifelike", "like_day", "linear", "auto"])
@pytest.mark.parametrize(("interval", "days"), [("1min", 3), ("90min", 12), ("24h", 80)])
def test_any_interval_and_a_short_history_are_filled(method, interval, days):
    readings = sample_fleet(2, days, interval=interval, missing=0.2)
    result = cpi_spark.impute(readings, FAST, method=method, timezone=TIMEZONE)
    assert len(result) > len(readings)
    assert result.register.notna().all()


@pytest.mark.parametrize("method", FILL_METHODS)
def test_memory_grows_with_the_rows_when_nearly_all_are_gaps(method):
    def peak(days):
        spans = [(day * 24 + 3, day * 24 + 24) for day in range(1, days - 1) if day % 10]
        load = with_gaps(numbered_days(days), spans, known=False)
        tracemalloc.start()
        expected_error(load, estimate_gaps(load, method, FAST), FAST)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(4000) < 5 * peak(1000)
