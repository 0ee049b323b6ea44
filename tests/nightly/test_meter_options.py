"""A meter whose row of `meter_table` changes between nights."""

import pandas as pd
import pytest

from tests.meters import as_energy, ordinary
from tests.nightly.memory import Output
from tests.nightly.promises import assert_as_one_full_run, assert_night_keeps_promises
from tests.outputs import assert_consistent, assert_equal_tables

METER = as_energy(ordinary(150, freq="3h")).drop(range(100, 120))
EARLY, LATE = METER[:-200], METER[-200:]
STARTS = {"kind": "energy", "label": "start"}


def stored(rows, row):
    output = Output(value_column="energy", history="60d")
    output.row = row
    return output.impute(rows)


def error_of(output):
    (error,) = output.tables()["meters"].error
    return error if pd.notna(error) else None


def test_the_same_row_in_another_spelling_changes_nothing():
    output = stored(METER, {"kind": "energy", "max_gap": "1d", "signed": "true"})
    output.row = {"signed": "1", "max_gap": "24h", "kind": " Energy", "max_power": ""}
    assert not output.update().sums["meters_touched"]
    assert output.passes == 1


@pytest.mark.parametrize("change", [{"max_power": 1.4}, {"max_gap": "1d"}], ids=str)
def test_a_changed_check_is_applied_to_all_months_without_a_delivery(change):
    output = stored(METER, STARTS)
    for row in (STARTS | change, STARTS):
        before, output.row = output.tables(), row
        assert output.update().sums["meters_changed"]
        assert_night_keeps_promises(before, output.tables(), output.runs, **STARTS, refills=True)
        assert_as_one_full_run(output.tables(), stored(METER, row).tables())
        assert not output.update().sums["meters_touched"]


@pytest.mark.parametrize(
    ("row", "error"),
    [
        (STARTS | {"kind": "power"}, "published with kind=energy, and it now has kind=power"),
        ({"kind": "energy"}, "published with label=start, and it now has label=end"),
        (None, "now has kind=register"),
        (STARTS | {"signed": "maybe"}, "signed cannot be 'maybe'"),
    ],
)
@pytest.mark.parametrize("delivery", [LATE, LATE[:0]], ids=["delivered", "silent"])
def test_a_row_that_cannot_be_applied_holds_the_meter_until_it_is_mended(row, error, delivery):
    output = stored(EARLY, STARTS)
    before, output.row = output.tables(), row
    assert output.update(delivery if len(delivery) else None).sums["failed_in_run"] == 1
    assert error in error_of(output)
    assert_equal_tables({"readings": before["readings"]}, output.tables())
    assert not output.update().sums["meters_touched"]
    output.row = STARTS
    output.update()
    assert error_of(output) is None
    assert_as_one_full_run(output.tables(), stored(pd.concat([EARLY, delivery]), STARTS).tables())


@pytest.mark.parametrize("first", [None, {"kind": "enrgy"}, STARTS | {"max_gap": "?"}], ids=str)
def test_a_meter_that_was_never_filled_may_get_any_row(first):
    early = METER[METER.timestamp <= "2024-05-01"]  # its last row moves into a month of its own
    output = stored(early, first)
    assert error_of(output)
    output.row = STARTS
    output.update()
    assert not output.update(early).sums["rows_new"]
    output.update(METER)
    after, full = output.tables(), stored(METER, STARTS).tables()
    assert_as_one_full_run(after, full)
    assert_consistent(after, starts=True)
    assert after["months"].rows_read.tolist() == full["months"].rows_read.tolist()


def test_since_cannot_apply_a_changed_row():
    output = stored(EARLY, STARTS)
    output.row = STARTS | {"max_power": 1.4}
    output.update(LATE, since="2024-05-01")
    assert "Run `update`" in error_of(output)
    output.update()
    assert_as_one_full_run(output.tables(), stored(METER, output.row).tables())
