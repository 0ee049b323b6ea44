"""What only a classic Spark offers. Under Spark Connect, each function here does without.

Other modules reach a running session's `sparkContext`, JVM and settings only through these.
"""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pyspark.sql import SparkSession


def is_classic(spark: SparkSession) -> bool:
    return not any(".connect" in kind.__module__ for kind in type(spark).__mro__)


def cores_of(spark: SparkSession) -> int:
    """How many tasks can run at once. Connect does not tell, so its shuffle setting stands in."""
    if is_classic(spark):
        return spark.sparkContext.defaultParallelism
    partitions = spark.conf.get("spark.sql.shuffle.partitions") or ""
    return max(1, int(partitions) // 4) if partitions.isdigit() else 50  # serverless says "auto"


def unset(spark: SparkSession, values: Mapping[str, str]) -> dict[str, str]:
    """Those of these settings that the session leaves at their default."""
    if not is_classic(spark):
        return {}
    return {key: value for key, value in values.items() if spark.conf.get(key, None) is None}


@contextmanager
def settings(spark: SparkSession, values: Mapping[str, str]) -> Iterator[bool]:
    """Hold these settings for a while. Tells whether that was possible."""
    if not is_classic(spark):
        yield False
        return
    before = {key: spark.conf.get(key, None) for key in values}
    try:
        for key, value in values.items():
            spark.conf.set(key, value)
        yield True
    finally:
        for key, earlier in before.items():
            if earlier is None:
                spark.conf.unset(key)
            else:
                spark.conf.set(key, earlier)


def tasks_done(spark: SparkSession) -> tuple[int, int] | None:
    """The finished and the total tasks of the stages that are running."""
    if not is_classic(spark):
        return None
    tracker = spark.sparkContext.statusTracker()
    stages = [stage for stage in map(tracker.getStageInfo, tracker.getActiveStageIds()) if stage]
    if not stages:
        return None
    return sum(s.numCompletedTasks for s in stages), sum(s.numTasks for s in stages)


def hadoop(spark: SparkSession) -> tuple[Any, Any] | None:
    """The JVM, and the configuration with which Spark opens file systems."""
    if not is_classic(spark):
        return None
    return spark._jvm, spark._jsparkSession.sessionState().newHadoopConf()


def has_delta(spark: SparkSession) -> bool:
    """Connect does not tell, so there it is taken on trust."""
    if not is_classic(spark) or "DATABRICKS_RUNTIME_VERSION" in os.environ:
        return True
    return "DeltaSparkSessionExtension" in (spark.conf.get("spark.sql.extensions", "") or "")
