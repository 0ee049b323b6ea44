"""The examples of the README and the tutorial, run as they stand, and the pages' links."""

import doctest
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from cpi_spark.cli import main

ROOT = Path(__file__).parent.parent


def test_the_python_example_needs_no_pyspark():
    check = (
        "import doctest, sys; sys.modules['pyspark'] = None;"
        f"done = doctest.testfile('README.md', False, optionflags={doctest.NORMALIZE_WHITESPACE},"
        " encoding='utf-8'); sys.exit(done.failed or not done.attempted)"
    )
    assert subprocess.run([sys.executable, "-c", check], cwd=ROOT, check=False).returncode == 0


@pytest.mark.parametrize(("page", "count"), [("README.md", 4), ("docs/tutorial.md", 4)])
def test_the_commands(spark, tmp_path, capsys, monkeypatch, page, count):
    """The JVM's folder is not this test's, so the commands' paths are made absolute."""
    monkeypatch.chdir(tmp_path)
    text, ran = (ROOT / page).read_text("utf-8"), 0
    for language, block in re.findall(r"```(console|python)\n(.*?)```", text, re.DOTALL):
        if language == "python" and ">>>" not in block:
            exec(block, {})
        for command, shown in re.findall(r"(?m)^\$ cpi-spark (.*)\n([^$]*)", block):
            name, *words = shlex.split(command)
            main([name, *(re.sub("^(?=demo|clean|raw|inbox)", f"{tmp_path}/", w) for w in words)])
            printed = re.sub(f"(file:)?{re.escape(str(tmp_path))}/", "", capsys.readouterr().out)
            assert re.search(re.escape(shown).replace(re.escape("...\n"), "(?s:.*)"), printed), (
                printed
            )
            ran += 1
    assert ran == count


def test_the_contributors_page_names_files_that_exist():
    text = (ROOT / "docs/contributing.md").read_text("utf-8")
    for path in re.findall(r"`([\w/]+(?:\.py|/))`", text):
        assert (ROOT / path).exists() or list(ROOT.glob(f"cpi_spark/**/{path}")), path


def test_links_between_the_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
