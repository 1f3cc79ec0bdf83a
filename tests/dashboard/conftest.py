import shutil
from contextlib import ExitStack

import pytest

from stream_xmatch._tools.dashboard.server import serving

# Keep Chromium from calling home.
_FLAGS = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
_FLAGS += ["--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not path:
        pytest.skip("NO BROWSER: the dashboard's pages need `chromium` on the PATH")
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=path, args=_FLAGS) as browser:
        yield browser


@pytest.fixture
def tab(browser):
    """A script error or a breach of the content security policy fails the test."""
    problems = []
    with browser.new_context(viewport={"width": 1440, "height": 900}) as context:
        page = context.new_page()
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("console", lambda m: m.type == "error" and "net::ERR_" not in m.text and problems.append(m.text))
        yield page
    assert problems == []


@pytest.fixture
def show(tab):
    """Serves a board and opens it in the tab."""
    with ExitStack() as servers:

        def show(recent, address=""):
            tab.goto(servers.enter_context(serving(recent, "127.0.0.1", 0)) + address)
            return tab

        yield show
