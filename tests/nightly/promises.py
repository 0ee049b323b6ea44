"""The promises of `update`, as checks on one meter's tables before and after a night."""

import numpy as np
import pandas as pd

VALUES = ["register", "energy", "power"]
MARKS = ["quality", "register_quality", "method", "reason", "donor_date"]


def _by_stamp(tables):
    rows = tables["readings"].set_index("timestamp").sort_index()
    assert rows.index.is_unique
    return rows[VALUES].join(rows[MARKS].astype(object).where(rows[MARKS].notna(), ""))


def _within(stamps, stretches, starts):
    """Mark the stamps whose intervals lie in any of these stretches."""
    inside = np.zeros(len(stamps), bool)
    for start, end in zip(stretches.start, stretches.end, strict=True):
        inside |= (
            (stamps >= start) & (stamps < end) if starts else (stamps > start) & (stamps <= end)
        )
    return inside


def _differing(old, new):
    old, new = old.align(new)
    return old.index[((old != new) & ~(old.isna() & new.isna())).any(axis=1)]


def assert_night_keeps_promises(before, after, run, kind="register", label="end", refills=False):
    starts = kind != "register" and label == "start"
    old, new = _by_stamp(before), _by_stamp(after)
    changes = after["changes"][after["changes"].run == run]

    # 5. `changes` accounts for every difference, and for nothing else.
    differing = _differing(old, new)
    assert _within(differing, changes, starts).all()
    assert changes.intervals.sum() == len(differing)
    gained = changes.energy_after.sum() - changes.energy_before.sum()
    np.testing.assert_allclose(new.energy.sum() - old.energy.sum(), gained, atol=1e-6)

    # 1. A published reading stays, or is in `rejected` and in `changes`.
    quality = "register_quality" if kind == "register" else "quality"
    read = old[old[quality] == "measured"]
    now = new.reindex(read.index)
    gone = read[(now[quality] != "measured") | (now[kind] != read[kind])]
    rejected = set(zip(after["rejected"].timestamp, after["rejected"].value, strict=True))
    assert set(zip(gone.index, gone[kind], strict=True)) <= rejected
    told = changes[changes.change.isin(["corrected", "withdrawn"])]
    assert _within(gone.index, told, starts).all()

    # 2. An estimate stays bit for bit while its gap is the same.
    if not refills:
        same = before["gaps"].merge(after["gaps"], on=["start", "end", "energy_known"])
        same = same[same.method_x.notna() & (same.method_x != "source")]
        same = same[~same.energy_known | np.isclose(same.energy_x, same.energy_y, 1e-9, 0)]
        same = same[~same.start.isin(gone.index) & ~same.end.isin(gone.index)]
        assert not _within(differing, same, starts).any()


def assert_as_one_full_run(tables, full):
    """4. The grid, the measured values, the qualities and each known gap's total."""
    merged, whole = _by_stamp(tables), _by_stamp(full)
    marks = ["quality", "register_quality"]
    pd.testing.assert_frame_equal(merged[marks], whole[marks])
    for quality, values in (("quality", ["energy", "power"]), ("register_quality", ["register"])):
        measured = whole[quality] == "measured"
        pd.testing.assert_frame_equal(
            merged[values][measured], whole[values][measured], check_exact=True
        )
    columns = ["start", "end", "intervals", "energy_known"]
    gaps, true = (one["gaps"].sort_values("start").reset_index(drop=True) for one in (tables, full))
    pd.testing.assert_frame_equal(gaps[columns], true[columns])
    return gaps.energy[true.energy_known], true.energy[true.energy_known]
