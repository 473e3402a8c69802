import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.api.fake import FakeController, serving

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if chromium is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--no-proxy-server"])


@pytest.fixture
def page(browser):
    page = browser.new_page(viewport={"width": 1440, "height": 900}, ignore_https_errors=True)
    faults, requests = [], []
    page.on("pageerror", faults.append)
    page.on(
        "console", lambda message: "Content Security Policy" in message.text and faults.append(message.text)
    )
    page.on("request", lambda request: requests.append(request.url))
    yield page
    page.close()
    assert faults == []
    assert all(
        address.startswith(("http://127.0.0.1:", "https://127.0.0.1:", "file:")) for address in requests
    )


@pytest.fixture
def controller():
    return FakeController()


@pytest.fixture
def url(controller):
    with serving(controller) as address:
        yield address
