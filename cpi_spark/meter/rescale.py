"""Scaling a method's shape to each gap's known energy, with the fallbacks of all methods."""

import numpy as np

from cpi_spark.meter.arrays import Floats
from cpi_spark.meter.load import Estimate, LoadProfile
from cpi_spark.meter.marks import NO_DONOR, Method

MAX_FACTOR = 10
"""A shape is scaled up by at most this factor. More would turn its noise into peaks."""


def rescale(load: LoadProfile, shape: Estimate, signed: bool) -> Estimate:
    """Scale the shape in each gap to the gap's energy, where that is known.

    What scaling cannot give is spread evenly: the rest above MAX_FACTOR, and all of the difference
    where a net meter's shape cancels out or has the wrong sign. Without a shape, a gap is flat.
    """
    gaps, owner = load.gaps, load.gaps.owner
    energy = shape.energy[gaps.intervals]
    flat = np.isnan(energy)
    if flat.any():
        energy = np.where(flat, _flat_level(load)[owner], energy)
    if not signed:
        energy = np.maximum(energy, 0)
    net, gross = gaps.sums(energy), gaps.sums(np.abs(energy))
    target = np.where(gaps.known, gaps.energy, net)
    scalable = (2 * np.abs(net) > gross) & (np.sign(net) == np.sign(target))
    bounded = np.abs(target) > MAX_FACTOR * np.abs(net)
    factor = np.divide(target, net, out=np.ones(len(gaps)), where=scalable & ~bounded)
    factor[scalable & bounded] = MAX_FACTOR
    rest = np.where(scalable & ~bounded, 0, (target - factor * net) / gaps.length)
    energy = energy * factor[owner] + rest[owner]

    flat |= ((gross == 0) & gaps.known)[owner]
    zero = (gaps.energy == 0)[owner]
    result = Estimate(shape.energy.copy(), shape.method.copy(), shape.donor.copy())
    result.energy[gaps.intervals] = energy
    if (flat | zero).any():
        result.write(gaps.intervals[flat], energy[flat], Method.FLAT, NO_DONOR)
        result.write(gaps.intervals[zero], np.zeros(zero.sum()), Method.ZERO, NO_DONOR)
    return result


def _flat_level(load: LoadProfile) -> Floats:
    """Each gap's mean energy in an interval; where that is not known, the meter's."""
    gaps, known = load.gaps, ~np.isnan(load.energy)
    intervals = np.count_nonzero(known) + gaps.length[gaps.known].sum()
    energy = load.energy[known].sum() + gaps.energy[gaps.known].sum()
    return np.where(
        gaps.known, gaps.energy / gaps.length, energy / intervals if intervals else np.nan
    )
