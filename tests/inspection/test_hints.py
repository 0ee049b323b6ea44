import numpy as np
import pytest

from cpi_spark.inspection.hints import movement, negatives

NOISE = np.random.default_rng(0).random(96 * 20)


@pytest.mark.parametrize(
    ("values", "moves"),
    [
        (NOISE, "interval"),
        (500 + NOISE, "interval"),
        (NOISE.cumsum(), "register"),
        (1000 + (NOISE - 0.4).cumsum(), "signed"),
        (NOISE.reshape(20, 96).cumsum(1).ravel(), "restarts"),
        (np.array([501.0, 503, 508]), None),
        (np.full(100, 4711.3), None),
        (np.zeros(100), None),
        (np.array([0.1, 0.2, 0.3]), None),
    ],
)
def test_the_values_tell_a_register_from_interval_data(values, moves):
    assert movement(values) == moves


def test_feed_in_is_told_from_codes_and_faults():
    assert negatives(NOISE - 0.3) == "net"
    assert negatives(np.append(NOISE, -0.2)) == "few"
    assert negatives(np.append(NOISE, [-999] * 50)) is None
    assert negatives(NOISE) is None
