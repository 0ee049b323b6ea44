import numpy as np
import pandas as pd
import pytest

from cpi_spark.config import Config
from cpi_spark.errors import UsageError
from cpi_spark.inspection.command import inspect_input


def test_an_export_is_read_with_the_flags_that_it_needs(spark, tmp_path):
    stamps = pd.date_range("2024-03-25", "2024-04-05 23:00", freq="60min", tz="Europe/Rome")
    one = pd.DataFrame({"time": stamps.strftime("%d.%m.%Y %H:%M")}).drop([30, 31, 32])
    export = pd.concat([one.assign(flow=flow) for flow in ("in", "out")])
    export["kWh"] = np.random.default_rng(0).uniform(1, 2, len(export)).round(2)
    path = tmp_path / "export.csv"
    path.write_text(export.to_csv(sep=";", decimal=",", index=False) + "Total;;9\n")

    report = str(inspect_input(str(path), Config()))
    assert "utf-8, cells between semicolons" in report
    assert "569 rows, 2 meters" in report
    assert "1h (2 meters)" in report
    assert "2, the longest 3h; 6 of 574 intervals not measured" in report
    assert "1 unreadable" in report
    assert report.endswith("--timezone Europe/Berlin --id-column flow --kind energy --label start")
    assert list(tmp_path.iterdir()) == [path]


def test_a_refusal_comes_with_what_could_be_told(spark, tmp_path):
    (tmp_path / "a.csv").write_text("site,day,kwh\nA7,2014-07-01,none of it\n")
    with pytest.raises(
        UsageError, match=r"(?s)No column holds readings.*between commas.*--id-column site"
    ):
        inspect_input(str(tmp_path), Config())
