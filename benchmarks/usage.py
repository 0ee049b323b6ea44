"""The time, cores and memory that a task takes, in this process and in Spark's."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import psutil
from pyspark.sql import SparkSession


@dataclass(frozen=True)
class Usage:
    seconds: float
    busy: float
    """The share of all the machine's cores."""
    driver_bytes: int
    worker_bytes: int
    """The peak of the largest Python worker."""

    def __str__(self) -> str:
        return (
            f"{self.seconds:6.1f} s, cores {self.busy:4.0%} busy, Python driver "
            f"{self.driver_bytes / 1e6:4.0f} MB, worker {self.worker_bytes / 1e6:4.0f} MB"
        )


@contextmanager
def _sampling(sample: Callable[[], None], seconds: float) -> Iterator[None]:
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(seconds):
            sample()

    sampler = threading.Thread(target=repeat)
    sampler.start()
    try:
        yield
    finally:
        done.set()
        sampler.join()


def watch(task: Callable[[], object]) -> Usage:
    driver, peaks = psutil.Process(), [0, 0]

    def sample() -> None:
        peaks[0] = max(peaks[0], driver.memory_info().rss)
        for child in driver.children(recursive=True):
            with suppress(psutil.Error):
                if "python" in child.name():
                    peaks[1] = max(peaks[1], child.memory_info().rss)

    with _sampling(sample, 0.25):
        psutil.cpu_percent()
        started = time.perf_counter()
        task()
        seconds, busy = time.perf_counter() - started, psutil.cpu_percent() / 100
    return Usage(seconds, busy, *peaks)


def live_heap(spark: SparkSession, task: Callable[[], object]) -> int:
    """The most bytes that outlive a collection in the driver's JVM. This slows the task."""
    memory = spark._jvm.java.lang.management.ManagementFactory.getMemoryMXBean()  # type: ignore[union-attr]
    sizes = []

    def sample() -> None:
        memory.gc()
        sizes.append(memory.getHeapMemoryUsage().getUsed())

    with _sampling(sample, 1):
        task()
    return max(sizes)
