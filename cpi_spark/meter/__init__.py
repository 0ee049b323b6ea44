"""One meter as numpy arrays. Nothing here knows Spark or files.

`pipeline.impute_meter` takes a meter through these forms:

- `RawRows`: the input rows, in any order and with all their faults.
- `OrderedRows`: those with a place in time, sorted and without duplicates.
- `ValidatedMeter`: the values that passed checks/, on a regular grid.
- `Intervals`: the energy of each interval, and the gaps.
- `MeterEstimate`: the gaps filled by one of methods/.
- `MeterResult`: the rows of `readings` and `gaps`, the warnings, and what became of each input row.
"""
