"""Finding the input's files and sampling their bytes, wherever Spark can reach them."""

import gzip
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import PurePosixPath
from urllib.parse import unquote

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from cpi_spark.errors import CpiError, UsageError, cause_of
from cpi_spark.lake.names import literally
from cpi_spark.lake.reading.dialect import LONGEST_LINE, Sample

_NOT_DATA = {".md", ".json", ".toml", ".yaml", ".yml", ".html", ".pdf", ".png", ".log", ".crc"}
_COMPRESSED = (".gz", ".bz2", ".zst", ".lz4", ".snappy", ".deflate")
_FEWEST_LINES = 40
_PROBES = 8
_SMALL_FILE = 16_000_000  # so small that Spark may load it whole to hand us its first bytes


@contextmanager
def explained(location: str, cure: str) -> Iterator[None]:
    """Turn whatever Spark raises while opening the input into one message."""
    try:
        yield
    except CpiError:
        raise
    except Exception as error:  # its type differs between Spark versions, Connect and stores
        if "PATH_NOT_FOUND" in str(error):
            raise UsageError(f"Nothing is at {location}. Check the path.") from None
        raise UsageError(f"Cannot read {location}: {cause_of(error)}. {cure}") from None


def local_path(path: str) -> str | None:
    """Where Python finds this path or URI, if it is on this machine."""
    plain = re.sub(r"^file:(//)?", "", path)
    return plain if os.path.exists(plain) else None


def as_spark_path(location: str) -> str:
    return literally(location) if local_path(location) else location


def list_files(spark: SparkSession, location: str) -> list[str]:
    """The data files at a path, under a folder or matching a glob, as URIs without escapes."""
    with explained(location, "Check the path, and that Spark has access to it."):
        found = _binary(spark, [as_spark_path(location)]).inputFiles()
    files = sorted(map(unquote, found))
    if len(files) == 1 and location.endswith(files[0].rpartition("/")[2]):
        return files
    return [file for file in files if PurePosixPath(file).suffix.lower() not in _NOT_DATA]


def text_bytes(spark: SparkSession, files: Sequence[str]) -> int:
    """About how much text these files hold. Readings compress to a fifth."""
    packed = F.lower("path").rlike("|".join(f"{re.escape(end)}$" for end in _COMPRESSED))
    size = F.sum(F.col("length") * F.when(packed, 5).otherwise(1))
    return _binary(spark, [*map(literally, files)]).agg(size).collect()[0][0] or 0


def _binary(spark: SparkSession, paths: list[str]) -> DataFrame:
    return spark.read.format("binaryFile").option("recursiveFileLookup", True).load(paths)


def is_delta(spark: SparkSession, folder: str) -> bool:
    if local := local_path(folder):
        return os.path.isdir(os.path.join(local, "_delta_log"))
    if not re.match(r"\w+:/|/", folder) or re.search(r"[*?\[{]", folder):
        return False
    try:
        return bool(_binary(spark, [f"{folder.rstrip('/')}/_delta_log"]).inputFiles())
    except Exception:  # no such folder; a deeper trouble shows again when the files are listed
        return False


def partition_values(files: Sequence[str], location: str) -> dict[str, set[str]]:
    """The values of each key in the `key=value` folders below the location."""
    values: dict[str, set[str]] = {}
    above = set(location.split("/"))
    for folder in dict.fromkeys(part for file in files for part in file.split("/")[:-1]):
        key, equals, value = folder.partition("=")
        if equals and folder not in above:
            values.setdefault(unquote(key), set()).add(unquote(value))
    return values


def partition_root(file: str, keys: Sequence[str]) -> str:
    """The file's folder, without the `key=value` folders of these keys."""
    folders = file.split("/")[:-1]
    while "=" in folders[-1] and unquote(folders[-1].partition("=")[0]) in keys:
        folders.pop()
    return "/".join(folders)


def extension(file: str) -> str:
    """What follows the name in `007.csv.gz`."""
    match = re.search(r"(\.[a-z]{3,7})?(\.(gz|bz2|zst|lz4))?$", file.rpartition("/")[2], re.I)
    return match[0] if match else ""


def stem(file: str) -> str:
    return file.rstrip("/").rpartition("/")[2].removesuffix(extension(file.rstrip("/")))


def sample_files(spark: SparkSession, files: Sequence[str]) -> dict[str, Sample]:
    """A sample of each file. The more files there are, the less is read of each."""
    size = max(4_096, min(65_536, 4_000_000 // len(files)))
    samples = {}
    for file in files:
        local = local_path(file) if file.startswith("file:") else None
        if local and not file.endswith(_COMPRESSED[1:]):
            with explained(file, "Check that the file is whole and may be read."):
                samples[file] = _sample_local(local, size)
    if remote := [file for file in files if file not in samples]:
        with explained(remote[0], "Check that the files are whole, and that Spark has access."):
            samples |= _sample_small(spark, remote, size)
            samples |= {file: _sample_lines(spark, file) for file in remote if file not in samples}
    return {file: samples[file] for file in files}


def _enough(head: bytes) -> bool:
    lines = max(head.count(b"\n"), head.count(b"\r"))
    return lines >= _FEWEST_LINES or len(head) > 4 * LONGEST_LINE


def _sample_local(path: str, size: int) -> Sample:
    """The file's start and, since a start can mislead, pieces from all through it."""
    zipped = path.endswith(".gz") and os.path.getsize(path) > 0
    with gzip.open(path) if zipped else open(path, "rb") as file:
        head = file.read(size)
        while not _enough(head) and (more := file.read(len(head))):
            head += more
        if zipped:
            return Sample(head, whole=not file.read(1))
        rest = os.path.getsize(path) - len(head)
        piece = max(size // _PROBES, 3 * len(head) // max(head.count(b"\n"), _FEWEST_LINES))
        if rest <= piece * _PROBES:
            file.seek(0)
            return Sample(file.read(), whole=True)
        later = []
        for probe in range(1, _PROBES + 1):
            file.seek(len(head) + rest * probe // _PROBES - piece)
            later.append(file.read(piece))
        return Sample(head, tuple(later))


def _sample_small(spark: SparkSession, files: Sequence[str], size: int) -> dict[str, Sample]:
    """The starts of the small files, in one Spark job."""
    files = [file for file in files if not file.endswith(_COMPRESSED[1:])]
    if not files:
        return {}
    small = _binary(spark, list(map(literally, files))).where(F.col("length") <= _SMALL_FILE)
    named = {re.sub(":/+", ":/", file, count=1): file for file in files}
    samples = {}
    for path, length, head in small.select(
        "path", "length", F.substring("content", 1, size)
    ).collect():
        file = named.get(re.sub(":/+", ":/", path, count=1))
        head, whole = bytes(head), length <= size
        if path.endswith(".gz"):
            inflater = zlib.decompressobj(wbits=31)
            head = inflater.decompress(head, 4 * size)
            whole = inflater.eof and whole and not inflater.unused_data
        if file and (whole or _enough(head) or head.startswith(b"PAR1")):
            samples[file] = Sample(head, whole=whole)
    return samples


def _sample_lines(spark: SparkSession, file: str) -> Sample:
    """The first lines of one file. Spark's text reader leaves their bytes as they are."""
    line = F.substring(F.col("value").cast("binary"), 1, LONGEST_LINE + 1)
    lines = spark.read.text(literally(file)).select(line).take(5 * _FEWEST_LINES)
    return Sample(b"".join(bytes(row[0]) + b"\n" for row in lines))


def content(spark: SparkSession, file: str) -> bytes:
    return bytes(_binary(spark, [literally(file)]).select("content").collect()[0][0])
