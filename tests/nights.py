"""One fleet as two nightly runs find it, on 20 March and on 10 April."""

import numpy as np
import pandas as pd

from tests.meters import ordinary

OPTIONS = {"timezone": "Europe/Vienna", "weekly_pattern": "fast"}
NIGHTLY = {**OPTIONS, "since": "2024-03-05", "history": "10d"}


def at(day):
    return pd.Timestamp(f"2024-{day}", tz=OPTIONS["timezone"])


def _meter(name, until, *lost, value=None):
    rows = ordinary(100, tz=OPTIONS["timezone"], seed=len(name)).assign(meter_id=name)
    rows = rows[rows.timestamp <= at(until)]
    for start, end in lost:
        inside = rows.timestamp.between(at(start), at(end))
        rows = (
            rows[~inside]
            if value is None
            else rows.assign(register=rows.register.mask(inside, value))
        )
    return rows


def first_night():
    late = _meter("late", "03-20", ("03-03 04:00", "03-03 05:00"), value=0)
    absent = _meter("absent", "03-20", ("03-03 04:00", "03-03 05:00"), value=0)
    return pd.concat(
        [
            _meter("early", "03-20", ("01-10 04:00", "01-10 09:00"), value=0),
            _meter("across", "03-20", ("02-28 07:00", "03-02 15:00")),
            _meter("beyond history", "03-20", ("02-05 07:00", "03-02 15:00")),
            _meter("late inside", "03-20", ("02-27 07:00", "03-02 15:00")),
            _meter("late across", "03-20", ("02-28 07:00", "03-02 15:00")),
            _meter("open", "03-20", ("03-18 07:00", "03-20"), value=np.nan),
            _meter("open before", "02-27 07:00"),
            late[~late.timestamp.between(at("03-08"), at("03-09"))],
            absent,
        ]
    )


def second_night():
    return pd.concat(
        [
            _meter("across", "04-10", ("02-28 07:00", "03-02 15:00")),
            _meter("beyond history", "04-10", ("02-05 07:00", "03-02 15:00")),
            _meter("late inside", "04-10", ("02-29 03:00", "03-02 15:00")),
            _meter("late across", "04-10"),
            _meter("open", "04-10", ("03-18 07:00", "03-22")),
            _meter("open before", "04-10", ("02-27 08:00", "03-23")),
            _meter("late", "04-10"),
            _meter("early", "04-10"),
        ]
    )
