from dataclasses import replace

import numpy as np
import pytest

from cpi_spark.evaluation import metrics
from cpi_spark.meter.marks import Method
from cpi_spark.meter.methods import estimate_gaps
from tests.meter.loads import FAST, error, generated_year, with_gaps

HOME, SHOP, SOLAR = 0, 1, 3


def filled(load, config=FAST):
    return estimate_gaps(load, "lifelike", config).energy[load.gaps.intervals]


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("meter", [HOME, SHOP, SOLAR])
def test_it_moves_and_peaks_like_the_truth_and_is_closer_than_a_copy(meter, known):
    energy, spans = generated_year(meter)
    load = with_gaps(energy, spans, known, step=900)
    actual, fill, gap = energy[load.gaps.intervals], filled(load), load.gaps.owner
    assert metrics.texture(actual, fill, gap) == pytest.approx(1, abs=0.15)
    assert metrics.peaks(actual, fill, gap, 96) == pytest.approx(1, abs=0.12)
    assert error(load, energy, "lifelike") < (0.95 if known else 1.05) * error(load, energy, "cpi")
    assert fill.min() >= 0
    assert not known or load.gaps.sums(fill) == pytest.approx(load.gaps.energy)


@pytest.mark.parametrize("known", [True, False])
def test_it_adds_no_sun_at_night(known):
    energy, spans = generated_year(SOLAR)
    load = with_gaps(energy, spans, known, step=900)
    hour = load.calendar.slot[load.gaps.intervals] / 4
    assert filled(load)[(hour < 4) | (hour > 22)].max() < 1e-9


@pytest.mark.parametrize("offset", [0, -10])
def test_a_strict_routine_is_restored_exactly(offset):
    energy = np.tile(np.random.default_rng(0).uniform(1, 9, 24), 60) + offset
    load = with_gaps(energy, [(175, 177), (430, 560), (900, 910)])
    fill = filled(load, replace(FAST, signed=offset < 0))
    assert fill == pytest.approx(energy[load.gaps.intervals])


def test_it_is_repeatable_and_the_same_in_any_unit():
    energy, spans = generated_year(HOME)
    in_kwh, again, in_wh = (filled(with_gaps(energy * u, spans, step=900)) for u in (1, 1, 1024))
    assert again.tolist() == in_kwh.tolist()
    assert in_wh == pytest.approx(1024 * in_kwh, rel=1e-6)


def test_each_gap_is_marked_by_what_filled_it():
    energy = np.random.default_rng(0).uniform(1, 2, 96)
    energy[60:64] = 0
    load = with_gaps(
        energy, sorted([(day * 24 + 3, day * 24 + 9) for day in range(4)] + [(36, 40), (60, 64)])
    )
    marks = estimate_gaps(load, "lifelike", FAST).method[[3, 36, 60]]
    assert [Method(code).word for code in marks] == ["linear", "lifelike", "zero"]
