"""Files and folders where the output lives: on this machine, or in one of Spark's file systems."""

import os
import re
import shutil
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote, urlparse

from pyspark.sql import SparkSession

from cpi_spark.errors import UsageError, cause_of
from cpi_spark.lake.names import literally
from cpi_spark.spark_compat import hadoop


@dataclass(frozen=True)
class Folder(ABC):
    """A place that may hold a folder or a file, or nothing yet."""

    uri: str
    """Absolute, and as Spark's writers take it."""

    def __truediv__(self, name: str) -> Self:
        return replace(self, uri=f"{self.uri.rstrip('/')}/{name}")

    @property
    def pattern(self) -> str:
        """As Spark's readers take it, for whom a path is a glob."""
        return literally(self.uri)

    def overlaps(self, other: "Folder") -> bool:
        """Whether one lies in the other. `other` may be a glob."""
        own, others = self.uri.rstrip("/").split("/"), other.uri.rstrip("/").split("/")
        return all(_may_match(*pair) for pair in zip(own, others, strict=False))

    @abstractmethod
    def exists(self) -> bool: ...

    @abstractmethod
    def is_file(self) -> bool: ...

    @abstractmethod
    def names(self) -> list[str]:
        """What it holds, sorted; nothing if it is no folder."""

    @abstractmethod
    def read_text(self) -> str: ...

    @abstractmethod
    def write_text(self, text: str) -> None:
        """A reader sees the old text or the new, never a part. Makes the folders above."""

    @abstractmethod
    def move_to(self, target: "Folder") -> None:
        """The target must not exist. Makes the folders above it."""

    @abstractmethod
    def delete(self) -> None:
        """With all that it holds. Nothing happens if it does not exist."""


def _may_match(name: str, pattern: str) -> bool:
    return name == pattern or fnmatchcase(name, re.sub(r"\{.*\}", "*", pattern))


@dataclass(frozen=True)
class LocalFolder(Folder):
    @property
    def path(self) -> Path:
        return Path(self.uri.removeprefix("file:"))

    def exists(self) -> bool:
        return self.path.exists()

    def is_file(self) -> bool:
        return self.path.is_file()

    def names(self) -> list[str]:
        return sorted(os.listdir(self.path)) if self.path.is_dir() else []

    def read_text(self) -> str:
        return self.path.read_text(encoding="utf-8")

    def write_text(self, text: str) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_name(f".{self.path.name}.tmp")
        with draft.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.path)

    def move_to(self, target: Folder) -> None:
        assert isinstance(target, LocalFolder)
        target.path.parent.mkdir(parents=True, exist_ok=True)
        self.path.rename(target.path)

    def delete(self) -> None:
        if self.path.is_dir():  # a killed run's Spark may still be writing; the next run goes on
            shutil.rmtree(self.path, ignore_errors=True)
        else:
            self.path.unlink(missing_ok=True)


@dataclass(frozen=True)
class HadoopFolder(Folder):
    """Reached with Spark's own settings and credentials."""

    system: Any = field(compare=False, repr=False)
    jvm: Any = field(compare=False, repr=False)

    @property
    def _path(self) -> Any:
        return self.jvm.org.apache.hadoop.fs.Path(self.uri)

    def exists(self) -> bool:
        return self.system.exists(self._path)

    def is_file(self) -> bool:
        return self.system.isFile(self._path)

    def names(self) -> list[str]:
        if not self.system.isDirectory(self._path):
            return []
        return sorted(status.getPath().getName() for status in self.system.listStatus(self._path))

    def read_text(self) -> str:
        stream = self.system.open(self._path)
        try:
            return bytes(self.jvm.org.apache.commons.io.IOUtils.toByteArray(stream)).decode()
        finally:
            stream.close()

    def write_text(self, text: str) -> None:
        # An object appears whole when it is closed. A file system needs a draft and a rename.
        is_object_store = self.uri.split(":")[0] in ("s3", "s3a", "s3n", "gs")
        parent, _, name = self.uri.rpartition("/")
        draft = self if is_object_store else replace(self, uri=f"{parent}/.{name}.tmp")
        stream = self.system.create(draft._path, True)
        stream.write(text.encode())
        stream.close()
        if not is_object_store:
            self.delete()
            draft.move_to(self)

    def move_to(self, target: Folder) -> None:
        assert isinstance(target, HadoopFolder)
        self.system.mkdirs(target._path.getParent())
        if not self.system.rename(self._path, target._path):
            raise OSError(f"Cannot move {self.uri} to {target.uri}")

    def delete(self) -> None:
        self.system.delete(self._path, True)


def folder_at(spark: SparkSession, location: str) -> Folder:
    """A path without a scheme is in Spark's default file system, and else on this machine."""
    scheme = match[1].lower() if (match := re.match(r"([A-Za-z][\w+.-]+):/", location)) else None
    if scheme == "file":
        return _local(unquote(urlparse(location).path))
    if (found := hadoop(spark)) is None:
        if scheme:
            raise UsageError(
                f"Spark Connect cannot move files in {location}. Write to table:NAME, to a volume "
                "such as /Volumes/..., or set format=delta."
            )
        # Without a scheme, so that the server takes /Volumes as it always does.
        return LocalFolder(os.path.realpath(os.path.expanduser(location)))
    jvm, settings = found
    if not scheme and settings.get("fs.defaultFS", "file:").startswith("file:"):
        return _local(os.path.expanduser(location))
    path_class = jvm.org.apache.hadoop.fs.Path
    try:
        system = path_class(location).getFileSystem(settings)
    except Exception as error:
        raise UsageError(
            f"Spark cannot open {location}: {cause_of(error)}. Check the scheme, and that Spark "
            "has its connector (for s3a://, the package hadoop-aws)."
        ) from None
    return HadoopFolder(system.makeQualified(path_class(location)).toString(), system, jvm)


def _local(path: str) -> LocalFolder:
    return LocalFolder(f"file:{os.path.realpath(path)}")
