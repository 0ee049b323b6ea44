"""What a Spark user would run instead: straight lines across the gaps, and no other check.

Each function reads a Parquet fleet (meter_id, timestamp, register; a reading every 15 minutes) and
writes the same three columns, with a row for each grid point. tempo is in the extra `bench`.
"""

from os import PathLike, fspath

from pyspark.sql import SparkSession

Location = str | PathLike[str]

# Each reading gives its own row and those up to the next reading, so there is one shuffle, no join.
STRAIGHT_LINES = """
WITH spans AS (
  SELECT meter_id, timestamp, register,
         (lead(register) OVER in_time) - register AS rise,
         coalesce(
           (unix_seconds(lead(timestamp) OVER in_time) - unix_seconds(timestamp)) DIV 900, 1
         ) AS steps
  FROM {readings}
  WHERE register IS NOT NULL
  WINDOW in_time AS (PARTITION BY meter_id ORDER BY timestamp)
)
SELECT meter_id,
       timestamp_seconds(unix_seconds(timestamp) + 900 * step) AS timestamp,
       register + coalesce(rise, 0) * step / steps AS register
FROM spans LATERAL VIEW explode(sequence(0, steps - 1)) AS step
WHERE steps > 0
"""


def sql_lines(spark: SparkSession, source: Location, target: Location) -> None:
    readings = spark.read.parquet(fspath(source))
    spark.sql(STRAIGHT_LINES, readings=readings).write.parquet(fspath(target))


def tempo_lines(spark: SparkSession, source: Location, target: Location) -> None:
    from tempo import TSDF

    readings = TSDF(spark.read.parquet(fspath(source)), "timestamp", ["meter_id"])
    filled = readings.interpolate(
        method="linear", freq="15 min", func="mean", target_cols=["register"], perform_checks=False
    )
    filled.df.write.parquet(fspath(target))
