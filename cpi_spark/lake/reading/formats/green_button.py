"""Green Button, the Atom feed of North American utilities (NAESB's ESPI).

The feed's entries are tied together by links: an IntervalBlock of readings belongs to a
MeterReading, which belongs to a UsagePoint and has a ReadingType with the unit and the direction.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from cpi_spark.config import Config
from cpi_spark.errors import UsageError
from cpi_spark.lake.reading.formats.green_button_xml import (
    RESOURCES,
    Entry,
    Reading,
    broken,
    read_entries,
)
from cpi_spark.lake.reading.formats.limits import DEEPEST_NESTING
from cpi_spark.lake.reading.formats.protocol import MEASURED, Note, Series, scaled
from cpi_spark.lake.reading.text.dialect import first_text
from cpi_spark.meter.arrays import HOUR

NAME = "Green Button"

_UNITS = {  # by `uom`: the unit of the result, and the power of ten to it
    72: ("kWh", -3),
    73: ("kvarh", -3),
    71: ("kVAh", -3),
    31: ("J", 0),
    42: ("m3", 0),
    119: ("ft3", 0),
    128: ("US gal", 0),
    129: ("imperial gal", 0),
    132: ("BTU", 0),
    134: ("l", 0),
    169: ("therm", 0),
}
_WATTS, _WATT_HOURS = 38, 72
_EXTREMES = (8, 9)  # of `dataQualifier`: a maximum or a minimum
_REGISTERS = (1, 2, 3, 9)  # of `accumulationBehaviour`
_DIRECTIONS = {0: "delivered", 1: "delivered", 4: "net", 19: "received", 20: "total"}
_NOT_MEASURED = {7: "edited", 8: "estimated", 9: "interpolated", 10: "questionable", 12: "forecast"}
_ZONES = {  # by hours from UTC in winter, and whether the clocks change
    (-4, True): "America/Halifax",
    (-5, True): "America/New_York",
    (-6, True): "America/Chicago",
    (-7, True): "America/Denver",
    (-8, True): "America/Los_Angeles",
    (-9, True): "America/Anchorage",
    **{(hours, False): f"Etc/GMT{-hours:+}" for hours in range(-11, -2)},
}


def recognises(data: bytes) -> bool:
    """Any XML, since comments may fill the start. `parse` refuses what is no such feed."""
    return bool(re.match(r"<[?!A-Za-z][^,;\t]{3}", first_text(data)))


def parse(data: bytes, config: Config) -> Iterator[Series | Note]:
    entries: dict[str, list[Entry]] = defaultdict(list)
    for entry in read_entries(data):
        entries[entry.resource].append(entry)
    if not any(entries[resource] for resource in RESOURCES):
        raise UsageError(f"It is XML or HTML, but no {NAME} feed. Export it as CSV or a workbook.")
    zone = next(map(_zone, entries["LocalTimeParameters"]), None)
    channels = _channels(entries)
    metered = {each.site for each in channels if each.type.number("uom") == _WATT_HOURS}
    energy = []
    for channel in channels:
        if channel.is_energy or (channel.is_mean_power and channel.site not in metered):
            energy.append(channel)
        else:
            uom = channel.type.number("uom")
            what = "demand" if uom == _WATTS else f"its unit (uom {uom})"
            yield Note(f"{channel.site}/{channel.number} is left out: {what} is no energy.")
    starts = Counter(
        (each.site, name, start)
        for each in energy
        for name in [each.name]
        for start in {reading.start for reading in each.readings}
    )
    shared = {(site, name) for (site, name, _), count in starts.items() if count > 1}
    for each in energy:
        name = f"{each.name} {each.number}" if (each.site, each.name) in shared else each.name
        yield from each.series(name, zone)


@dataclass(frozen=True)
class _Channel:
    """A MeterReading, with all that is linked to it."""

    site: str
    number: str
    type: Entry
    readings: list[Reading]

    @property
    def is_energy(self) -> bool:
        return self.type.number("uom") in _UNITS

    @property
    def is_mean_power(self) -> bool:
        return (
            self.type.number("uom") == _WATTS
            and self.type.number("dataQualifier") not in _EXTREMES
            and all(0 < self._duration(reading) <= HOUR for reading in self.readings)
        )

    @property
    def unit(self) -> tuple[str, int]:
        return _UNITS.get(self.type.number("uom"), _UNITS[_WATT_HOURS])

    @property
    def kind(self) -> str:
        counts_up = self.is_energy and self.type.number("accumulationBehaviour") in _REGISTERS
        return "register" if counts_up else "energy"

    @property
    def name(self) -> str:
        direction = self.type.number("flowDirection")
        words = [_DIRECTIONS.get(direction, f"direction {direction}"), self.unit[0], self.kind]
        return " ".join(word for word in words if word not in ("kWh", "energy"))

    def _duration(self, reading: Reading) -> int:
        return reading.duration or self.type.number("intervalLength")

    def series(self, name: str, zone: str | None) -> Iterator[Series]:
        multiplier = self.type.number("powerOfTenMultiplier")
        if abs(multiplier) > 12:
            raise broken(self.type.line, f"powerOfTenMultiplier is {multiplier}")
        usual = (self.type.number("defaultQuality"),)
        groups: dict[tuple[str, float | None], list[Reading]] = defaultdict(list)
        for reading in self.readings:
            faults = (_NOT_MEASURED[q] for q in reading.qualities or usual if q in _NOT_MEASURED)
            groups[next(faults, MEASURED), reading.version].append(reading)
        for (status, version), readings in groups.items():
            times = np.array([reading.start for reading in readings], np.int64)
            values = scaled(np.array([each.value for each in readings]), multiplier + self.unit[1])
            if self.kind == "register":  # it is read when its period ends
                times += [reading.duration for reading in readings]
            elif not self.is_energy:
                values *= [self._duration(reading) / HOUR for reading in readings]
            signed = self.type.number("flowDirection") > 1
            yield Series(
                self.site,
                name,
                self.unit[0],
                times,
                values,
                status,
                version,
                self.kind,
                signed,
                zone,
            )


def _channels(entries: dict[str, list[Entry]]) -> list[_Channel]:
    meter_readings, points = _Index(entries["MeterReading"]), _Index(entries["UsagePoint"])
    types = _Index(entries["ReadingType"])
    readings: dict[Entry, list[Reading]] = defaultdict(list)
    lone = Entry(1)
    for block in entries["IntervalBlock"]:
        owner = meter_readings.linked_to(block, "MeterReading") or lone
        version = _instant(block.fields.get("updated", ""))
        readings[owner] += [reading._replace(version=version) for reading in block.readings]
    channels = []
    for owner, found in readings.items():
        if not (reading_type := types.linked_to(owner, "ReadingType")):
            raise broken(owner.line, "no ReadingType gives the unit of the readings")
        point = points.linked_to(owner, "UsagePoint")
        number = owner.address.rpartition("/")[2]
        channels.append(_Channel(_site(point or owner), number, reading_type, found))
    return channels


class _Index:
    """Entries of one resource, to be found by a link in either direction."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        self.entries = entries
        self.own = {entry.address: entry for entry in entries if entry.address}
        self.named: dict[str, set[Entry]] = defaultdict(set)
        for entry in entries:
            for address in entry.links["related"] | entry.links["up"]:
                self.named[address].add(self.own.get(entry.address, entry))

    def linked_to(self, other: Entry, resource: str) -> Entry | None:
        """The entry that `other` names or lies under, else that names it, else the only one."""
        path = other.address.split("/")[:DEEPEST_NESTING]
        above = ["/".join(path[:length]) for length in range(len(path) - 1, 0, -1)]
        for address in (*sorted(other.links["related"] | other.links["up"]), *above):
            if address in self.own:
                return self.own[address]
        for address in (other.address, *sorted(other.links["up"]), *above[:1]):
            if len(self.named.get(address, ())) == 1:
                return next(iter(self.named[address]))
        if len({entry.address or entry for entry in self.entries}) > 1:
            raise broken(other.line, f"no link says to which {resource} this entry belongs")
        return self.entries[0] if self.entries else None


def _site(entry: Entry) -> str:
    """The ids in a usage point's address: `.../RetailCustomer/7/UsagePoint/2` is 7-2."""
    if match := re.search(r"(?:^|/)(?:\w+/([^/]+)/)?UsagePoint/([^/]+)", entry.address[-500:]):
        return "-".join(each for each in match.groups() if each and each != "resource")
    return entry.address.rpartition("/")[2] if entry.resource == "UsagePoint" else ""


def _zone(entry: Entry) -> str | None:
    return _ZONES.get((entry.number("tzOffset") // HOUR, entry.number("dstOffset") > 0))


def _instant(text: str) -> float | None:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
