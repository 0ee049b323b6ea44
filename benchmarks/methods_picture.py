"""Draw the picture in docs/choosing-a-method.md: one gap of a generated home under each method.

python benchmarks/methods_picture.py docs/methods.png
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import cpi_spark
from cpi_spark.report.drawing import ESTIMATED, MEASURED, MISSING, new_axes
from cpi_spark.sample import TIMEZONE, sample_fleet

METHODS = ("cpi", "blend", "lifelike", "like_day", "linear")
GAP = range(96 * 44, 96 * 46)
"""Two days of readings, from a Wednesday's midnight."""
BESIDE = 36


def main() -> None:
    readings = sample_fleet(1, 84, missing=0)
    truth = 4 * np.diff(readings.register, prepend=np.nan)
    at = np.arange(GAP.start - BESIDE, GAP.stop + BESIDE)
    hours, inside = (at - GAP.start) / 4, (at >= GAP.start - 1) & (at <= GAP.stop + 1)
    figure = Figure((8, 5.6), layout="constrained")
    panels = figure.subfigures(len(METHODS), height_ratios=[1] * (len(METHODS) - 1) + [1.25])
    for method, panel in zip(METHODS, panels, strict=True):
        filled = cpi_spark.impute(readings.drop(GAP), timezone=TIMEZONE, method=method)
        power, axes = filled.power.to_numpy()[at], new_axes(panel, "kW")
        measured = np.where(np.isin(at, range(GAP.start, GAP.stop + 1)), np.nan, power)
        axes.plot(hours, measured, color=MEASURED, lw=1.1, label="measured")
        axes.fill_between(hours, truth[at], where=inside, color=MISSING, alpha=0.4, lw=0)
        axes.collections[0].set_label("hidden truth")
        axes.plot(hours[inside], power[inside], color=ESTIMATED, lw=1.1, label="fill")
        axes.set(xlim=hours[[0, -1]], ylim=(0, 1.1 * truth[at].max()), xticks=range(0, 49, 12))
        axes.text(0.5, 0.7 * truth[at].max(), method, weight="bold")
        axes.tick_params(labelbottom=method == METHODS[-1])
    axes.set_xlabel("hours from the start of the gap")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.legends[0].set_frame_on(False)
    figure.savefig(sys.argv[1], dpi=110)


if __name__ == "__main__":
    main()
