import numpy as np
import pandas as pd
import pytest

from cpi_spark.inspection.hints import likely_kind, likely_zone
from cpi_spark.meter.rows import RawRows


def rows(zone="UTC", step="15min", values=np.zeros):
    stamps = pd.date_range("2024-01-01", "2024-12-31", freq=step, tz=zone).tz_localize(None)
    time = stamps.to_numpy().astype("datetime64[s]").astype(np.int64)
    return RawRows(time, np.ones(len(time), bool), values(len(time)))


@pytest.mark.parametrize("step", ["15min", "60min"])
@pytest.mark.parametrize(
    ("zone", "hint"),
    [
        ("Europe/Vienna", "Europe/Berlin"),
        ("Europe/Lisbon", "Europe/London"),
        ("America/Denver", "America/New_York"),
        ("UTC", None),
    ],
)
def test_clock_changes_hint_at_a_zone(zone, hint, step):
    assert likely_zone(rows(zone, step)) == hint


def test_the_values_hint_at_their_kind():
    noise = np.random.default_rng(0).random
    assert likely_kind(rows(values=noise)) == "interval"
    assert likely_kind(rows(values=lambda size: noise(size).cumsum())) == "register"
    assert likely_kind(rows(values=lambda size: (noise(size) - 0.4).cumsum())) == "signed"
    assert likely_kind(rows()) is None
