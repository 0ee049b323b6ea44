"""A meter's neighbours in a merge: what they delivered tonight, and what the output holds."""

from cpi_spark.fleet import received
from cpi_spark.fleet.groups import MeterInput
from cpi_spark.fleet.neighbourhoods import neighbours_of
from cpi_spark.meter.neighbours.group import Neighbours
from cpi_spark.meter.rows import RawRows
from cpi_spark.nightly.delivery import delivery_of
from cpi_spark.nightly.night import Night
from cpi_spark.nightly.stored_meter import StoredMeter


def stored_neighbours(meter: MeterInput, night: Night) -> Neighbours | None:
    """Each neighbour with its rows of all loaded months, which include this meter's window."""

    def rows_of(other: MeterInput) -> RawRows:
        stored = StoredMeter(other.attached)
        new = delivery_of(received.as_received(other.rows, night.config), stored, night)
        earlier = stored.received_in(night.loaded.received & stored.months.keys())
        return received.in_time_order(received.joined([earlier, new.rows]))

    return neighbours_of(meter, night.config, rows_of)
