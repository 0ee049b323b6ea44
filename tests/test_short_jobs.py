import os

import pytest

from cpi_spark import short_jobs
from cpi_spark.short_jobs import SMALL_BYTES, are_small, prepare_java_for


@pytest.fixture(autouse=True)
def lake(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", {})
    for name in ("raw/a/1.csv", "raw/b/2.csv"):
        (tmp_path / name).parent.mkdir(parents=True)
        with open(name, "wb") as file:
            file.truncate(SMALL_BYTES * 2 // 3)


@pytest.mark.parametrize(
    ("locations", "small"),
    [
        (["raw/a/1.csv", "new"], True),
        (["raw/*/1.csv"], True),
        (["raw/a", "raw/b"], False),
        (["raw"], False),
        (["raw/*/*.csv"], False),
        (["raw/{a,b}"], False),
        (["raw/a", "s3a://lake/clean"], False),
        (["table:raw"], False),
    ],
)
def test_only_what_is_known_to_be_small_is_small(locations, small):
    assert are_small(locations) == small


def test_the_users_own_options_for_java_stand(monkeypatch):
    monkeypatch.setattr(short_jobs, "would_start_java", lambda: True)
    prepare_java_for(["raw"])
    assert "SPARK_SUBMIT_OPTS" not in os.environ
    prepare_java_for(["raw/a"])
    assert "TieredStopAtLevel=1" in os.environ["SPARK_SUBMIT_OPTS"]
    os.environ["SPARK_SUBMIT_OPTS"] = "-Dmine"
    prepare_java_for(["raw/a"])
    assert os.environ["SPARK_SUBMIT_OPTS"] == "-Dmine"
