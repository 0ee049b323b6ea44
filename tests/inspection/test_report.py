import re
import shlex

import pandas as pd
import pytest

import cpi_spark
from cpi_spark.inspection.advice import as_flags
from tests.inspection.frames import ENDS, load


def test_warnings_are_shown_worst_first():
    stamps = pd.date_range("2024-05-13 01:00", periods=60 * 24, freq="60min")
    kwh = {"a": load(len(stamps)), "b": 50 * load(len(stamps)), "c": 9 * load(len(stamps))}
    kwh["a"][700:800], kwh["b"][700:800], kwh["c"][700:800] = 0, 0, 2.345
    meters = (pd.DataFrame({"meter_id": name, "t": stamps, "kWh": kwh[name]}) for name in kwh)
    report = str(cpi_spark.inspect(pd.concat(meters)))
    found = re.findall(r"(\d) (\w+), the worst in (\w):", report)
    assert found == [("2", "zeros", "b"), ("1", "frozen", "c")]


def test_a_notebook_shows_a_table_in_which_headers_stay_text():
    found = cpi_spark.inspect(pd.DataFrame({"t": ENDS, "<b>kWh</b>": load()}))
    html = found._repr_html_()
    assert ">Add flags</th>" in html
    assert "&lt;b&gt;kWh" in html
    assert "<b>" not in html


@pytest.mark.parametrize("text", ["Verbrauch (kWh)", "`a b` IN ('$x')", 'say "x"', "a\\b"])
def test_flags_pass_through_a_shell(text):
    flags = as_flags({"id_column": [text, "-x"], "signed": True})
    assert shlex.split(flags) == ["--id-column", text, "--id-column=-x", "--signed"]
