"""Outages in disguise: a warning by default, and a gap with `stuck_after`."""

import numpy as np
import pytest

from tests.meter.checks.homes import home, hours, outcome, register, solar, with_values

each_interval = pytest.mark.parametrize("minutes", [15, 30, 60])


@each_interval
@pytest.mark.parametrize("load", [home, solar])
def test_days_of_zeros(minutes, load):
    true, outage = load(minutes=minutes), hours(300, 372, minutes)
    given = with_values(true, outage, 0)
    found = outcome(given)
    assert found.energy.tolist() == given.tolist()
    assert found.warnings == ["zeros"]
    assert found.warned_stamps.tolist() == true.index[outage].tolist()
    mended = outcome(given, stuck_after="6h")
    assert (mended.rules, mended.warnings) == ({"stuck_at_zero": 72 * 60 // minutes}, [])
    assert mended.energy.iloc[outage].sum() == pytest.approx(true.iloc[outage].sum(), rel=0.25)


@each_interval
@pytest.mark.parametrize("load", [home, solar])
def test_days_of_one_value(minutes, load):
    true, outage = load(minutes=minutes), hours(300, 372, minutes)
    given = with_values(true, outage, true.iloc[outage.start - 1])
    found = outcome(given)
    assert found.energy.tolist() == given.tolist()
    assert found.warnings == ["frozen"]
    mended = outcome(given, stuck_after="6h")
    assert (mended.rules, mended.warnings) == ({"frozen_value": 72 * 60 // minutes}, [])
    assert mended.energy.iloc[outage].sum() == pytest.approx(true.iloc[outage].sum(), rel=0.25)


@pytest.mark.parametrize("method", ["cpi", "blend", "like_day"])
def test_doubtful_zeros_are_no_donors(method):
    true, day = home(), hours(648, 672)
    given = with_values(with_values(true, hours(480, 647), 0), day, np.nan)
    filled = outcome(given, method=method).energy.iloc[day]
    assert filled.sum() == pytest.approx(true.iloc[day].sum(), rel=0.1)


@pytest.mark.parametrize("kind", ["register", "energy"])
@pytest.mark.parametrize("rows", [2, 4])
def test_a_value_that_is_logged_more_often_than_refreshed(kind, rows):
    true = home(minutes=15)
    given = register(true).where(np.arange(len(true) + 1) % rows == 0).ffill()
    given = given if kind == "register" else given.diff()
    found = outcome(given, kind)
    assert (found.rules, found.warnings) == ({}, ["slow_refresh"])
    assert "`stuck_after` to 15min" in found.result.warnings[0].message
    mended = outcome(given, kind, stuck_after="15min")
    assert mended.energy.sum() == pytest.approx(true.sum())
    assert mended.energy.min() > 0
    assert mended.warnings == []


def test_zeros_that_still_wait_for_their_refresh_are_missing():
    energy = register(home(minutes=15)).where(lambda s: s.index.minute == 0).ffill().diff()
    found = outcome(energy.iloc[2:-1], stuck_after="15min")
    assert found.energy.iloc[-3:].isna().all()
    assert found.energy.min() > 0
    assert found.energy.sum() == pytest.approx(energy.iloc[:-1].sum())


def test_a_register_that_stands_still_and_catches_up():
    true = home()
    given = register(true)
    given.iloc[301:330] = given.iloc[300]
    assert outcome(given, "register").warnings == ["lump"]
    mended = outcome(given, "register", stuck_after="6h")
    assert (mended.rules, mended.warnings) == ({"stuck_register": 29}, [])
    assert mended.energy.iloc[301:331].to_numpy() == pytest.approx(
        true.iloc[300:330].to_numpy(), rel=0.6
    )
