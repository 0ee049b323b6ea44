"""The methods. Each is one file with a function `shape(load, config) -> Estimate`."""

from cpi_spark.config import Config
from cpi_spark.meter.load import Estimate, LoadProfile
from cpi_spark.meter.methods import auto, blend, cpi, like_day, linear
from cpi_spark.meter.rescale import rescale

SHAPES = {
    "cpi": cpi.shape,
    "blend": blend.shape,
    "like_day": like_day.shape,
    "linear": linear.shape,
}


def choose_method(load: LoadProfile, config: Config) -> str:
    """The name in SHAPES that fills this meter."""
    if config.method == "auto":
        return auto.choose(load, SHAPES, estimate_gaps, config)
    return config.method


def estimate_gaps(load: LoadProfile, method: str, config: Config) -> Estimate:
    if not len(load.gaps):
        return Estimate.blank(load)
    return rescale(load, SHAPES[method](load, config), config.signed)
