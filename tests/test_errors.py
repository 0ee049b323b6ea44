import pytest

from cpi_spark.errors import attempt, cause_of

JAVA = """An error occurred while calling o1.parquet.
: org.apache.spark.SparkException: Job aborted.
\tat org.apache.spark.Writer.write(Writer.scala:1)
Caused by: java.net.UnknownHostException: lake.example
\t... 3 more"""
PYTHON = """An exception was thrown from the Python worker.
Traceback (most recent call last):
  File "worker.py", line 1, in main
OSError: No space left on device."""
PLAN = "[UNRESOLVED_COLUMN] There is no `x`. SQLSTATE: 42703; line 1 pos 0;\n'Filter ('x > 1)"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (JAVA, "UnknownHostException: lake.example"),
        (PYTHON, "OSError: No space left on device"),
        (PLAN, "[UNRESOLVED_COLUMN] There is no `x`"),
        ("", "RuntimeError"),
    ],
)
def test_the_innermost_cause_is_told(text, cause):
    assert cause_of(RuntimeError(text)) == cause


@pytest.mark.parametrize("trace", ["", "0", "1"])
def test_an_unexpected_error_keeps_its_traceback_if_asked(trace, monkeypatch):
    monkeypatch.setenv("CPI_SPARK_TRACE", trace)
    first, *rest = attempt(lambda: {}["kwh"]).splitlines()
    assert first == "Unexpected KeyError: 'kwh'"
    assert any("test_errors.py" in line for line in rest) == (trace == "1")
