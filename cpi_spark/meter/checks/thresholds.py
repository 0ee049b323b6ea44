"""Every number that a rule of validation decides by, with its unit and its reason.

A factor or a share has no unit. The figures for real meters are those of docs/validation.md.
"""

from cpi_spark.meter.arrays import DAY

YEAR = 366 * DAY

# Stray clocks (timeline.py)

OUTAGE_SECONDS = 30 * DAY
"""A shorter silence is an outage, whatever comes after it."""
BRIEF_SECONDS = DAY // 2
"""A meter that is really back from an outage soon covers more than this."""
STRAY_SILENCE_SECONDS = 10 * YEAR
"""No meter returns from a longer silence."""
STRAY_SHARE = 0.05
"""A wrong clock stamps at most this share of a meter's rows."""
STRAY_DISTANCE_FACTOR = 2
"""A few rows are strays if they are further from the rest than so many times its span."""
WRONG_YEAR_ROWS = 3
"""Fewer rows could fit a gap of another year by chance."""
WRONG_YEAR_SLACK_STEPS = 2
"""Rows with a wrong year meet the rows around their true place within so many usual steps."""

# The interval and the grid (grid.py)

SHORTEST_STEP_SECONDS = 45
"""The shortest interval is a minute, and jitter may take a quarter off it."""
STEADY_STEPS = 6
"""So many equal steps in a row are a meter's setting, and no accident."""
FINER_SETTING_INTERVALS = 4
"""A finer setting lasts so many of the usual intervals, or a day. A technician's visit does not."""
FINER_STEP_SHARE = 1 / 5
"""A finer step that makes up this share of the steps is a setting, even if gaps break it up."""
USUAL_STEP_SHARE = 1 / 3
"""The commonest step is the interval if it makes up this share. Else the stamps drift."""
SPARSE_GRID_SECONDS, SPARSE_GRID_FACTOR = 300, 4
"""A meter that is mostly gaps keeps to a common divisor of its steps, if that is at least so long
and its shortest step is at most so many times as long. Drifting stamps have no such divisor."""
JITTER_DIVISOR, JITTER_LEAST_SECONDS, JITTER_MOST_SECONDS = 30, 60, 300
"""A stamp is snapped within the interval over this divisor, but within these bounds: clocks are
off by seconds or a minute or two."""
JITTER_MOST_DIVISOR = 4
"""Jitter never exceeds the interval over this divisor, so that a point stays far from the next."""
ON_GRID_SHARE = 0.9
"""If this share of the stamps fits a grid, no other is looked for."""
DRIFT_SHARE = 0.5
"""If a smaller share of the stamps fits the best grid, the meter's clock drifts."""
ALIGN_INTERVALS = 2.5
"""A register is interpolated between readings at most so far apart. More is a gap."""
OFF_GRID_SHARE, OFF_GRID_ROWS = 1 / 4, 2
"""Interval data fails if more of its stamps than both are off the grid: values cannot be moved."""

# Several rows at an instant (timeline.py, conflicts.py)

FLOAT32_TEXT_ERROR = 1e-8
"""The relative error of a float32 that was written with nine digits."""
CONFLICT_SHARE, CONFLICT_STAMPS = 1 / 2, 10
"""If more stamps than both have several values, the rows are of several series."""
