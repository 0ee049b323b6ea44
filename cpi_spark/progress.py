"""Telling a person, or a log, that a long run is alive and where it is."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import SparkSession

from cpi_spark.spark_compat import tasks_done


@contextmanager
def step(spark: SparkSession, doing: str) -> Iterator[None]:
    """Name a step on standard error, and repeat it with Spark's tasks for as long as it takes."""
    started, ended = time.monotonic(), threading.Event()

    def report() -> None:
        # Every ten seconds at first, and then ever more rarely, so that a log stays short.
        while not ended.wait(max(10, (time.monotonic() - started) / 10)):
            tasks = tasks_done(spark)
            done = f", {tasks[0]} of {tasks[1]} tasks done" if tasks else ""
            print(f"  {time.monotonic() - started:,.0f} s{done}", file=sys.stderr, flush=True)

    print(f"{doing} ...", file=sys.stderr, flush=True)
    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        yield
    finally:
        ended.set()
        reporter.join()
