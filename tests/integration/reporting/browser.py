"""Open reports in the system's Chromium, with its own use of the network turned off."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

OFFLINE_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextmanager
def chromium():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    assert path, "Chromium is not on the PATH. Install it, as with `apt-get install chromium`."
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=OFFLINE_FLAGS)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def opened(browser, report, width=1200, height=900, **settings):
    """Yield the drawn page, and then check that it logged nothing, threw nothing and requested only itself."""
    page = browser.new_page(viewport={"width": width, "height": height}, **settings)
    page.set_default_timeout(120_000)
    faults, address = [], report.resolve().as_uri()
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: request.url == address or faults.append(request.url))
    try:
        page.goto(address)
        while not faults and page.locator("main[aria-busy=true], .chart:empty").count():
            page.wait_for_timeout(20)
        assert not faults, faults
        yield page
        assert not faults, faults
    finally:
        page.close()
