"""The kinds of fault that planted_faults.py plants. Sizes are drawn log-uniformly."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.real_meters import RealMeter
from cpi_spark.meter.arrays import DAY, HOUR, Floats, Ints


@dataclass(frozen=True)
class Planted:
    """A meter's rows with one fault. A NaN is a row with a blank value."""

    time: Ints
    value: Floats
    where: slice
    """The intervals that the fault touches."""
    true: Floats
    """The right energy of each interval."""
    options: dict[str, Any] = field(default_factory=lambda: {"kind": "energy"})
    right_when: str = "total"
    """The fault is mended when no value passes as measured that is wrong, and also

    "total": the meter's energy is right, within a hundredth of that of `where`;
    "kept": the given values of `where` all come out as measured;
    "break": the energy is within half of that of `where`, or the register has a break there;
    "marked": nothing more, as the true energy is lost.
    """


class Planter:
    """Each method plants a kind of fault in a copy of one meter."""

    def __init__(self, meter: RealMeter, rng: np.random.Generator) -> None:
        self.meter, self.rng, self.step = meter, rng, meter.step
        self.time, self.true = meter.time[1:], meter.energy
        self.whole = slice(0, len(self.true))

    def draw(self, least: float, most: float, count: int | None = None) -> Any:
        return least * (most / least) ** self.rng.random(count)

    def stretch(self, shortest: float, longest: float, multiple: int = 1) -> slice:
        """Of so many seconds, in whole `multiple`s of intervals, away from the meter's ends.

        In a part of a year, it takes no more of the time than it could of the year, or a sixth.
        """
        longest = min(longest, len(self.true) * self.step * max(longest / (365 * DAY), 1 / 6))
        shortest = min(shortest, longest)
        length = max(1, round(self.draw(shortest, longest) / self.step / multiple)) * multiple
        start = self.rng.integers(DAY // self.step, len(self.true) - length - DAY // self.step)
        start -= (self.meter.time[start] // self.step) % multiple
        return slice(start, start + length)

    def energies(self, value: Floats, where: slice, right_when: str, **options: Any) -> Planted:
        there, options = ~np.isnan(value), {"kind": "energy", **options}
        return Planted(self.time[there], value[there], where, self.true, options, right_when)

    def registers(self, value: Floats, where: slice, right_when: str, **options: Any) -> Planted:
        there = ~np.isnan(value)
        return Planted(self.meter.time[there], value[there], where, self.true, options, right_when)

    def with_values(self, where: slice | Ints, values: Any) -> Floats:
        value = self.true.copy()
        value[where] = values
        return value

    def lump(self, before: float) -> Planted:
        where = self.stretch(3 * HOUR, 7 * DAY)
        value = self.with_values(where, before)
        value[where.stop - 1] = self.true[where].sum()
        return self.energies(value, where, "total")

    def summed(self, where: slice, count: int) -> Floats:
        value = self.with_values(where, np.nan)
        value[where][count - 1 :: count] = self.true[where].reshape(-1, count).sum(axis=1)
        return value

    def coarser_stretch(self) -> Planted:
        count = int(self.rng.choice([2, 4, DAY // self.step]))
        where = self.stretch(DAY, 60 * DAY, count)
        return self.energies(self.summed(where, count), where, "total")

    def blank_rows(self) -> Planted:
        parts = int(self.rng.choice([3, 5, 15]))
        time = (self.time[:, None] - np.arange(parts)[::-1] * (self.step // parts)).ravel()
        value = np.full(len(time), np.nan)
        value[parts - 1 :: parts] = self.true
        return Planted(time, value, self.whole, self.true)

    def thinned_rows(self) -> Planted:
        count = int(self.rng.choice([2, 3, 4]))
        where = self.stretch(DAY, 60 * DAY, count)
        value = self.with_values(where, np.nan)
        value[where][count - 1 :: count] = self.true[where][count - 1 :: count]
        return self.energies(value, where, "kept")

    def finer_stretch(self) -> Planted:
        where, fine = self.stretch(2 * HOUR, 14 * DAY), int(self.rng.choice([60, 300]))
        parts = self.step // fine
        time = (self.time[where, None] - np.arange(parts)[::-1] * fine).ravel()
        shares = self.rng.dirichlet(np.full(parts, 5), where.stop - where.start)
        value = (self.true[where, None] * shares).ravel()
        time = np.concatenate([self.time[: where.start], time, self.time[where.stop :]])
        value = np.concatenate([self.true[: where.start], value, self.true[where.stop :]])
        return Planted(time, value, where, self.true)

    def bills(self) -> Planted:
        day = self.meter.time.astype("M8[s]")
        period = self.rng.choice(["M8[W]", "M8[M]"]) if np.ptp(self.time) > 150 * DAY else "M8[W]"
        read = np.flatnonzero(day == day.astype(period))
        true = np.zeros(len(self.true))
        true[read[0] : read[-1]] = self.true[read[0] : read[-1]]
        value = np.diff(self.meter.register[read])
        return Planted(self.meter.time[read[1:]], value, self.whole, true)

    def huge_values(self) -> Planted:
        at = self.rng.choice(len(self.true), round(self.draw(1, 50)), replace=False)
        value = self.with_values(at, self.true.max() * self.draw(10, 10_000, len(at)))
        return self.energies(value, self.whole, "marked")

    def huge_run(self) -> Planted:
        where = self.stretch(2 * self.step, DAY)
        value = self.with_values(where, self.true[where] + self.true.max() * self.draw(10, 10_000))
        return self.energies(value, where, "marked")

    def other_unit(self, factor: float) -> Planted:
        where = self.stretch(DAY, 60 * DAY)
        return self.energies(self.with_values(where, factor * self.true[where]), where, "marked")

    def sent_again(self, where: slice, values: Floats, right_when: str) -> Planted:
        time, value = np.append(self.time, self.time[where]), np.append(self.true, values)
        return Planted(time, value, where, self.true, right_when=right_when)

    def float32_copy(self) -> Planted:
        where = self.stretch(DAY, 60 * DAY)
        return self.sent_again(where, self.true[where].astype(np.float32), "kept")

    def second_value(self) -> Planted:
        where = self.stretch(self.step, 7 * DAY)
        return self.sent_again(where, self.true[where] * self.draw(0.5, 2), "marked")

    def zeros(self, **options: Any) -> Planted:
        where = self.stretch(6 * HOUR, 14 * DAY)
        return self.energies(self.with_values(where, 0), where, "marked", **options)

    def frozen(self, **options: Any) -> Planted:
        where = self.stretch(6 * HOUR, 14 * DAY)
        value = self.with_values(where, self.true[where.start - 1])
        return self.energies(value, where, "marked", **options)

    def no_rows_at_night(self) -> Planted:
        """Solar meters lose their rows of next to nothing. Others are shut from the evening on."""
        opens, closes = self.rng.integers(5, 9), self.rng.integers(17, 23)
        hour = (self.time - 1) % DAY // HOUR
        absent = (hour < opens) | (hour >= closes)
        if self.meter.set == "solar":
            absent = self.true < 0.002 * self.true.max()
        planted = self.energies(np.where(absent, np.nan, self.true), self.whole, "total")
        return replace(planted, true=np.where(absent, 0, self.true))

    def restarts(self, **options: Any) -> Planted:
        """Each day, each month, or after some days at any hour."""
        day = (self.time - 1).astype("M8[s]")
        at_random = np.cumsum(self.rng.random(len(day)) < self.step / self.draw(DAY, 30 * DAY))
        period = (day.astype("M8[D]"), day.astype("M8[M]"), at_random)[self.rng.integers(3)]
        first = np.searchsorted(period, period)
        value = np.append(0, self.meter.register[1:] - self.meter.register[first])
        right_when = "total" if options else "marked"
        return self.registers(value, self.whole, right_when, **options)

    def fall_to_saved_value(self) -> Planted:
        lost, value = self.stretch(2 * HOUR, 7 * DAY), 1000 + self.meter.register
        value[lost.stop + 1 :] -= self.true[lost.start : lost.stop + 1].sum()
        return self.registers(value, slice(lost.start, lost.stop + 1), "break")

    def higher_new_meter(self) -> Planted:
        """It starts higher by 2 to 1,000 times the meter's mean energy for that long."""
        where, value = self.stretch(DAY, 30 * DAY), self.meter.register.copy()
        value[where.stop :] += self.true.mean() * (where.stop - where.start) * self.draw(2, 1000)
        value[where.start + 1 : where.stop] = np.nan
        return self.registers(value, where, "break")

    def slow_refresh(self, mend: bool) -> Planted:
        count = int(self.rng.choice([2, 3, 4, 6]))
        where, value = self.stretch(7 * DAY, 300 * DAY, count), self.meter.register.copy()
        value[where] = np.repeat(value[where][::count], count)
        options = {"stuck_after": f"{self.step // 60}min"} if mend else {}
        return self.registers(value, where, "total", **options)

    def whole_units(self) -> Planted:
        """The unit is 1 to 10 times what `max_power`, twice the true peak, allows an interval."""
        most = 2 * self.true.max()
        value = np.floor(self.meter.register / (most * self.draw(1, 10)))
        limit = most * value[-1] / self.meter.register[-1] * HOUR / self.step
        planted = self.registers(value, self.whole, "total", max_power=limit)
        return replace(planted, true=np.diff(value))

    def monthly_at_odd_hours(self) -> Planted:
        days = np.cumsum([self.rng.random(), *self.rng.uniform(26, 34, 10)])
        read = (days * DAY / self.step).astype(int)
        read = read[read < len(self.true)]
        value, true = np.full(len(self.meter.time), np.nan), np.zeros(len(self.true))
        value[read] = self.meter.register[read]
        true[read[0] : read[-1]] = self.true[read[0] : read[-1]]
        return replace(self.registers(value, self.whole, "total"), true=true)

    def wrong_year(self) -> Planted:
        where, time = self.stretch(3 * HOUR, 14 * DAY), self.meter.time.copy()
        time[where] += self.rng.choice([-365, 365]) * DAY
        return Planted(time, self.meter.register, where, self.true, {})


KINDS: dict[str, Callable[[Planter], Planted]] = {
    "lump after a gap": partial(Planter.lump, before=np.nan),
    "lump after zeros": partial(Planter.lump, before=0),
    "coarser stretch": Planter.coarser_stretch,
    "finer stretch": Planter.finer_stretch,
    "blank rows between values": Planter.blank_rows,
    "thinned rows": Planter.thinned_rows,
    "weekly or monthly values": Planter.bills,
    "huge values": Planter.huge_values,
    "run of huge values": Planter.huge_run,
    "Wh among kWh": partial(Planter.other_unit, factor=1000),
    "kWh among Wh": partial(Planter.other_unit, factor=0.001),
    "float32 copy": Planter.float32_copy,
    "second value": Planter.second_value,
    "zeros": Planter.zeros,
    "zeros, stuck_after": partial(Planter.zeros, stuck_after="6h"),
    "frozen": Planter.frozen,
    "frozen, stuck_after": partial(Planter.frozen, stuck_after="6h"),
    "no rows at night": Planter.no_rows_at_night,
    "restarts": Planter.restarts,
    "restarts, restarts": partial(Planter.restarts, restarts=True),
    "fall to a saved value": Planter.fall_to_saved_value,
    "higher new meter": Planter.higher_new_meter,
    "slow refresh": partial(Planter.slow_refresh, mend=False),
    "slow refresh, stuck_after": partial(Planter.slow_refresh, mend=True),
    "whole units, max_power": Planter.whole_units,
    "monthly at odd hours": Planter.monthly_at_odd_hours,
    "wrong year": Planter.wrong_year,
}
"""After a comma stands an option that the run sets."""
