import numpy as np
import pandas as pd
import pytest

from cpi_spark.inspection.zones import likely_zone, zone_of_offsets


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
    stamps = pd.date_range("2024-01-01", "2024-12-31", freq=step, tz=zone).tz_localize(None)
    assert likely_zone(stamps.to_numpy().astype("datetime64[s]").astype(np.int64)) == hint


def test_offsets_hint_at_a_zone():
    assert zone_of_offsets(["2024-01-01T00:00-07:00", "2024-07-01T00:00-06:00"]) == "America/Denver"
    assert zone_of_offsets(["2024-01-01T00:00+01:00", "2024-07-01T00:00+01:00"]) is None
    assert zone_of_offsets(["2024-01-01T00:00Z"]) is None
