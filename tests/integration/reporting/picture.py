"""Make docs/report.png again from the demo: `python -m tests.integration.reporting.picture`."""

from pathlib import Path
from tempfile import TemporaryDirectory

from pipelines.cli import main
from tests.integration.reporting.browser import chromium, opened

if __name__ == "__main__":
    with TemporaryDirectory() as folder, chromium() as browser:
        main(["demo", "--out", folder])
        with opened(browser, Path(folder, "report.html"), 1200, 1200, device_scale_factor=1.5) as page:
            cards = page.locator(".cards").bounding_box()
            area = {"x": 0, "y": 0, "width": 1200, "height": cards["y"] + cards["height"] + 8}
            page.screenshot(path=Path(__file__).parents[3] / "docs/report.png", clip=area)
