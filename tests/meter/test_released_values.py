"""The fills of a dirty fleet stay what the first release gave, for every method and kind.

released_values/ holds four generated meters with gaps, nulls, false zeros, spikes, duplicates,
conflicts and a stray clock, and the estimates and expected errors of that release. The files are
never written again: a change that is meant to move values takes its cases out of CASES.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.meters import comparable, fill, result_of

STORED = Path(__file__).parent / "released_values"
CASES = [
    (kind, method)
    for kind in ("register", "energy", "power")
    for method in ("cpi", "blend", "like_day", "linear", "auto")
]
ROUNDING = 1e-9
"""Other processors and versions of numpy round differently."""


def stored(name, **equal):
    table = pd.read_parquet(STORED / f"{name}.parquet")
    for column, value in equal.items():
        table = table[table[column] == value].drop(columns=column)
    return table


@pytest.mark.parametrize(("kind", "method"), CASES)
def test_estimates_and_expected_errors_are_those_of_the_first_release(kind, method):
    rows = stored("input", kind=kind)
    options = {"kind": kind, "method": method, "timezone": "Europe/Lisbon"}
    filled = fill(rows, **options)
    pd.testing.assert_frame_equal(
        comparable(filled[filled.quality != "measured"]),
        comparable(stored("estimates", kind=kind, asked=method)),
        check_dtype=False,
        rtol=ROUNDING,
        atol=ROUNDING,
    )
    for name, meter in rows.groupby("meter_id"):
        gaps = result_of(meter, **options).gaps
        released = stored("gaps", kind=kind, asked=method, meter_id=name)
        for column in released:
            np.testing.assert_allclose(
                getattr(gaps, column), released[column], rtol=ROUNDING, atol=ROUNDING
            )
