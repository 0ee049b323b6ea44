"""`neighbour_column`: which meters are filled together.

The meters with one value in that column are a group. A process holds the meters that it fills
together, and compares each with all the others. So a large group is cut into neighbourhoods of a
limited size: runs of meters in the order of their ids, about equal in size.

spark_neighbourhoods.py applies the same rule to a Spark table.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from cpi_spark.fleet.groups import MeterInput, name_of
from cpi_spark.meter.neighbours.group import Neighbour, Neighbours, neighbours_among
from cpi_spark.meter.rows import RawRows

MOST_METERS = 50
MOST_ROWS = 1_800_000
"""A neighbourhood has about so many rows at most: 50 years at 15 minutes."""
LEAST_ROOM = MOST_ROWS // MOST_METERS
"""Each meter counts as at least so many rows, which limits the number of meters too."""
LARGEST_MEMBER = MOST_ROWS // 2
"""A meter with more rows leaves no room for another like it, and is filled alone."""


def group_of(rows: RawRows) -> str | None:
    """The value in the meter's latest row that has one. Of several at one stamp, the greatest."""
    values = rows.extra.get("neighbours", np.zeros(0, object))
    given = np.flatnonzero(np.not_equal(values, np.array(None)))
    if not len(given):
        return None
    return str(values[given[rows.time[given] == rows.time[given].max()]].max())


def neighbourhoods(meters: Sequence[MeterInput]) -> list[list[int]]:
    """The positions of the meters that are filled together. One without a group stands alone.

    A group of 120 meters, each with a year at 15 minutes, gives three neighbourhoods of 40.
    """
    groups, found = defaultdict(list), []
    for at, meter in enumerate(meters):
        group = group_of(meter.rows) if meter.size <= LARGEST_MEMBER else None
        if group is None:
            found.append([at])
        else:
            groups[group].append(at)
    for members in groups.values():
        members.sort(key=lambda at: name_of(meters[at].key))
        room = np.maximum([meters[at].size for at in members], LEAST_ROOM)
        parts = -(-room.sum() // MOST_ROWS)
        part = (np.cumsum(room) - room) * parts // room.sum()
        found += [run.tolist() for run in np.split(members, np.flatnonzero(np.diff(part)) + 1)]
    return found


def neighbours_of(
    meters: Sequence[MeterInput], offer: Callable[[int], Neighbour | None]
) -> list[Neighbours]:
    """For each meter of one neighbourhood, the others. Their order here changes no result.

    `offer` prepares the meter at a position, when it is first needed. A refused one is left out.
    """

    def offered(at: int) -> Neighbour | None:
        return None if meters[at].refusal else offer(at)

    order = sorted(range(len(meters)), key=lambda at: name_of(meters[at].key))
    others = neighbours_among([partial(offered, at) for at in order])
    return [others[place] for place in np.argsort(order)]
