from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cpi_spark.meter.expected_error import expected_error
from cpi_spark.meter.methods import FILL_METHODS, estimate_gaps
from tests.meter.loads import FAST, gap_errors, generated_year, with_gaps

NOISE = np.random.default_rng(0).uniform(1, 2, 70 * 24)


def error_of(load, method="cpi", config=FAST):
    return expected_error(load, estimate_gaps(load, method, config), config)


@pytest.mark.parametrize("method", FILL_METHODS)
@pytest.mark.parametrize("known", [True, False])
def test_expected_errors_add_up_to_the_actual_ones_and_rank_the_gaps(known, method):
    ratios = []
    for energy, spans in map(generated_year, (0, 1, 3)):
        load = with_gaps(energy, spans, known, step=900)
        estimate = estimate_gaps(load, method, FAST)
        expected, actual = expected_error(load, estimate, FAST), gap_errors(load, energy, estimate)
        assert pd.Series(expected).rank().corr(pd.Series(actual).rank()) > 0.85
        ratios.append(expected.sum() / actual.sum())
    assert np.median(ratios) == pytest.approx(1, abs=0.2)
    assert 0.5 < min(ratios) <= max(ratios) < 2  # a few long gaps decide one meter's sum


def test_a_strict_routine_expects_no_error_unless_the_method_ignores_it():
    load = with_gaps(np.tile(NOISE[:24], 70), [(800, 830)])
    assert error_of(load, "cpi") == pytest.approx(0, abs=1e-9)
    assert error_of(load, "linear") > 3


def test_restless_hours_expect_more_error_than_steady_ones():
    energy = np.where(np.arange(len(NOISE)) % 24 < 12, 1.5 + NOISE / 100, NOISE)
    night, day = error_of(with_gaps(energy, [(722, 730), (758, 766)]))
    assert day > 20 * night > 0


def test_an_unknown_energy_adds_to_the_expected_error():
    energy = NOISE * np.repeat(NOISE[:70] ** 2, 24)
    spans = [(day * 24, day * 24 + 24) for day in range(5, 65, 9)]
    known, unknown = (error_of(with_gaps(energy, spans, known)).sum() for known in (True, False))
    assert unknown > 1.3 * known


def test_the_unit_is_the_inputs():
    in_kwh, in_wh = (error_of(with_gaps(NOISE * unit, [(800, 830)])) for unit in (1, 1000))
    assert in_wh == pytest.approx(1000 * in_kwh)


def test_a_power_cut_is_certain_but_a_net_meters_zero_is_not():
    energy = NOISE - 1.5
    energy[800:804] = 1, -1, 1, -1
    assert error_of(with_gaps(energy, [(800, 804)]), config=replace(FAST, signed=True)) > 0.1
    energy = NOISE.copy()
    energy[800:804] = 0
    assert error_of(with_gaps(energy, [(800, 804)])) == 0


@pytest.mark.parametrize("hours", [16, 72])
def test_a_history_under_a_week_still_gives_a_figure(hours):
    load = with_gaps(NOISE[:hours], [(5, 13)])
    actual = gap_errors(load, NOISE[:hours], estimate_gaps(load, "linear", FAST))
    assert actual / 2 < error_of(load, "linear") < 2 * actual


def test_without_a_measured_interval_there_is_no_figure():
    assert np.isnan(error_of(with_gaps(NOISE[:8], [(0, 8)]))).all()
