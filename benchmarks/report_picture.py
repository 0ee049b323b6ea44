"""Make the README's picture: fill a generated fleet, and photograph its report with Chromium.

python benchmarks/report_picture.py docs/report.png
"""

import shutil
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

import cpi_spark
from cpi_spark.report.run_report import write_run_report
from cpi_spark.sample import TIMEZONE, sample_fleet


def main(picture: str) -> None:
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        raw, clean = f"{folder}/raw.parquet", f"{folder}/clean"
        sample_fleet().to_parquet(raw, coerce_timestamps="us")
        cpi_spark.run(raw, clean, timezone=TIMEZONE)
        report = Path(write_run_report(clean))
        report.write_text(report.read_text("utf-8").replace(f"{folder}/", ""), "utf-8")
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1120, "height": 800})
        page.goto(report.as_uri())
        # The totals, the two plots of the fleet, and one meter.
        page.add_style_tag(content="#uncertain, #reasons, #methods { display: none }")
        meter = page.locator(".meter").first.bounding_box()
        clip = {"x": 0, "y": 0, "width": 1120, "height": meter["y"] + meter["height"] + 13}
        page.screenshot(path=picture, full_page=True, clip=clip)


if __name__ == "__main__":
    main(sys.argv[1])
