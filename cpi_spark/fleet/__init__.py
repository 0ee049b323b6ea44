"""Many meters: grouping their rows, the pandas and Spark drivers, and the output's tables."""
