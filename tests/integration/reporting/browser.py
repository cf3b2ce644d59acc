"""The system's Chromium, with nothing of its own that would reach for the network."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

QUIET = [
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
        browser = playwright.chromium.launch(executable_path=path, args=QUIET)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def opened(browser, report, width=1200, height=900, **settings):
    """The drawn page. Leaving it checks that it logged nothing, threw nothing and asked for nothing but itself."""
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
