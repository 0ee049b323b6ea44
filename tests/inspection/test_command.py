import pandas as pd
import pytest

import cpi_spark
from cpi_spark.errors import UsageError
from cpi_spark.inspection import spark_queries
from tests.inspection.frames import ENDS, load


def test_the_report_on_a_spark_frame_too_large_to_fetch_is_that_on_pandas(spark, monkeypatch):
    flows = ({"flow": flow, "t": ENDS, "kWh": load(seed=len(flow))} for flow in ("in", "out"))
    frame = pd.concat(pd.DataFrame(flow).drop([30, 31, 32]) for flow in flows)
    frame = frame.assign(t=frame["t"].dt.tz_localize("UTC"), status=["E"] + ["A"] * 569)
    monkeypatch.setattr(spark_queries, "_MOST_FETCHED_ROWS", 100)
    on_spark, on_pandas = map(cpi_spark.inspect, (spark.createDataFrame(frame), frame))
    assert on_spark.options == {"id_column": ["flow"], "kind": "energy", "quality_column": "status"}
    assert "570 rows, 2 meters" in str(on_spark)
    assert str(on_spark).splitlines()[1:] == str(on_pandas).splitlines()[1:]


def test_a_refusal_comes_with_what_could_be_told(spark, tmp_path):
    (tmp_path / "a.csv").write_text("site,day,kwh\nA7,2014-07-01,none of it\n")
    told = r"(?s)No column holds readings.*between commas.*--id-column site"
    with pytest.raises(UsageError, match=told):
        cpi_spark.inspect(tmp_path)
