"""Refusing a local input before Java starts."""

import os
import re

from cpi_spark.config import Config
from cpi_spark.errors import UsageError
from cpi_spark.lake.names import path_of
from cpi_spark.lake.reading import limits, paths
from cpi_spark.lake.reading.formats import archives, csv_text, parquet, registry
from cpi_spark.lake.reading.skips import Skips
from cpi_spark.lake.reading.text.dialect import read_sheet
from cpi_spark.lake.reading.text.samples import sample_local

_MOST_FILES = 20
"""Of a larger folder only so many are looked at here, as all are checked again later."""


def refuse_early(location: str, config: Config, skip_bad: bool = False) -> None:
    """Raise the UsageError that reading would, for a missing path or a file past a limit.

    It is for a Spark that is yet to be started on this machine: elsewhere, a path without a scheme
    may lie in another file system. With `skip_bad`, single files are left to the run, which skips
    them. Tables and other URIs pass.
    """
    path = path_of(location)
    if re.match(r"\w\w+:", path) and not os.path.exists(path):
        return
    if (found := paths.list_local(location)) is None:
        if not re.search(r"[{\\^]", path):
            raise UsageError(f"Nothing is at {location}. Check the path.")
        return
    if skip_bad or os.path.isdir(os.path.join(path, "_delta_log")):
        return
    files = paths.data_files(location, found)
    for file in sorted(files, key=lambda file: -file.size)[:_MOST_FILES]:
        if not file.uri.endswith((".parquet", *paths.UNPACKED_BY_SPARK_ALONE)):
            with Skips().about([file.uri]), paths.explaining_access():
                _refuse_past_limits(path_of(file.uri), file.size, config)


def _refuse_past_limits(path: str, size: int, config: Config) -> None:
    sample = sample_local(path)
    found = registry.format_of(sample.head)
    if found is csv_text:
        read_sheet(sample, config)
    elif found is not parquet:
        limit = registry.largest_size(sample.head)
        limits.refuse_size(size, limit)
        with open(path, "rb") as file:
            if archives.is_gzip(file.peek(2)):
                limits.refuse_size(archives.gzip_size(file, limit), limit, archives.UNPACKS)
            elif archives.is_zip(sample.head):
                archives.zip_members(file)
