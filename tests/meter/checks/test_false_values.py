"""Values of interval data that are false, or that may be."""

import numpy as np
import pandas as pd
import pytest

from tests.meter.checks.homes import home, hours, outcome, register, solar, with_values

each_interval = pytest.mark.parametrize("minutes", [15, 30, 60])


@each_interval
@pytest.mark.parametrize("count", [1, 6, 30])
def test_huge_values_go_however_many_and_unequal(minutes, count):
    true, rng = home(minutes=minutes), np.random.default_rng(count)
    at = np.sort(rng.choice(np.arange(5, len(true) - 5, 3), count, replace=False))
    found = outcome(with_values(true, at, 10 ** rng.uniform(2.5, 5, count)))
    assert np.flatnonzero(~found.measured).tolist() == at.tolist()
    assert found.rules == {"spike": count}
    assert found.energy.sum() == pytest.approx(true.sum(), rel=0.005)


def test_unequal_huge_values_go_even_if_they_are_a_tenth_of_a_solar_meters_values():
    true, rng = solar(), np.random.default_rng(0)
    at = rng.choice(np.arange(5, len(true) - 5, 3), 50, replace=False)
    found = outcome(with_values(true, at, 10 ** rng.uniform(3, 6, 50)))
    assert found.rules == {"spike": 50}


@each_interval
@pytest.mark.parametrize("length", [2, 3, 12])
def test_a_run_of_huge_values_goes(minutes, length):
    true, run = home(minutes=minutes), slice(400, 400 + length)
    found = outcome(with_values(true, run, true.iloc[run] + 4000))
    assert found.rules == {"spike": length}
    assert found.energy.sum() == pytest.approx(true.sum(), rel=0.005)


def test_a_value_that_is_high_but_possible_stays_with_a_warning_and_is_no_donor():
    true = home()
    given = with_values(true, 450, 15)
    given.iloc[[*range(264, 288), *range(456, 480), *range(600, 624)]] = np.nan
    found = outcome(given)
    assert (found.energy.iloc[450], found.warnings) == (15, ["high_values"])
    assert found.warned_stamps.tolist() == [true.index[450]]
    assert found.energy[~found.measured].max() < 1.5 * true.max()


def test_max_power_settles_a_high_value_either_way():
    given = with_values(home(), 450, 15)
    assert outcome(given, max_power=11).rules == {"above_max_power": 1}
    allowed = outcome(given, max_power=22)
    assert (allowed.rules, allowed.warnings) == ({}, [])


@each_interval
@pytest.mark.parametrize("days", [1, 6])
def test_a_stretch_in_watt_hours_is_estimated(minutes, days):
    true, stretch = home(minutes=minutes), hours(240, 240 + 24 * days, minutes)
    found = outcome(with_values(true, stretch, 1000 * true.iloc[stretch]))
    assert not found.measured.iloc[stretch].any()
    assert found.energy.iloc[stretch].sum() == pytest.approx(true.iloc[stretch].sum(), rel=0.1)


def test_a_stretch_in_watt_hours_needs_no_daily_shape():
    true = 0 * home() + np.random.default_rng(0).lognormal(-1, 0.6, 1008)
    found = outcome(with_values(true, hours(240, 288), 1000 * true.iloc[hours(240, 288)]))
    assert found.rules == {"other_unit": 48}


def test_days_of_a_steady_load_at_a_thousand_times_the_standby_are_real():
    noise = np.random.default_rng(0).uniform(0.9, 1.1, 1008)
    standby = 0 * home() + 0.002 * noise
    assert outcome(with_values(standby, hours(240, 288), 2 * noise[:48])).rules == {}


def test_huge_values_go_from_a_nearly_flat_load_too():
    true, at = 50 + home(), [90, 211, 340, 475, 620, 777, 903]
    found = outcome(with_values(true, at, np.linspace(40_000, 50_000, 7)))
    assert found.rules == {"spike": 7}


@pytest.mark.parametrize(("factor", "word"), [(1000, "high_values"), (0.001, "low_values")])
def test_a_change_of_unit_that_lasts_to_the_end_stays_with_a_warning(factor, word):
    true, rest = home(), slice(840, None)
    given = with_values(true, rest, factor * true.iloc[rest])
    found = outcome(given)
    assert found.energy.tolist() == given.tolist()
    assert found.warnings == [word]
    assert found.warned_stamps.tolist() == true.index[rest].tolist()


@pytest.mark.parametrize("copy_first", [False, True])
def test_a_copy_through_float32_is_a_duplicate_and_the_precise_value_stays(copy_first):
    true = home()
    copy = true.iloc[100:300].astype("float32").astype(float)
    found = outcome(pd.concat([copy, true] if copy_first else [true, copy]))
    assert found.energy.tolist() == true.tolist()
    assert found.rules == {"duplicate": 200}


def test_of_two_plausible_values_neither_is_picked():
    true = with_values(home(), slice(499, 502), [0.8, 1.6, 1.0])
    found = outcome(pd.concat([true, pd.Series(0.9, true.index[[500]])]))
    assert found.rules == {"conflict": 2}
    assert not found.measured.iloc[500]


def test_of_a_plausible_and_a_huge_value_the_plausible_one_stays():
    true = home()
    found = outcome(pd.concat([true, pd.Series(4321.0, true.index[[500]])]))
    assert found.energy.tolist() == true.tolist()


@pytest.mark.parametrize(("false", "rule"), [(-1, "negative"), (65535, "error_code")])
def test_a_code_for_no_reading_is_a_gap(false, rule):
    true = home()
    found = outcome(with_values(true, slice(10, 1000, 10), false))
    assert found.rules == {rule: 99}
    assert found.energy.sum() == pytest.approx(true.sum(), rel=0.01)


def test_a_solar_meter_that_draws_at_night_is_told_of_signed():
    true = solar()
    given = true.where(true > 0, -0.003)
    assert "`signed`" in outcome(given).result.error
    assert outcome(given, signed=True).energy.tolist() == given.tolist()


@pytest.mark.parametrize("kind", ["energy", "power"])
@pytest.mark.parametrize(
    "given",
    [register(home(7)), register(home(90)).iloc[::24], with_values(register(home()), 500, 0)],
    ids=["a week", "daily", "a false zero"],
)
def test_a_register_taken_for_interval_data_gets_a_warning(given, kind):
    assert outcome(given, kind).warnings[0] == "wrong_kind"


def test_interval_data_taken_for_a_signed_register_gets_a_warning():
    assert outcome(home(), "register", signed=True).warnings == ["wrong_kind"]
    net = home() - solar() * home().sum() / solar().sum()
    assert outcome(register(net, first=0), "register", signed=True).warnings == []
