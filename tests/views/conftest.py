import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

QUIET = [
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
OFFLINE = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


@pytest.fixture
def page():
    path = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if path is None:
        pytest.skip("no Chromium on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=[*QUIET, OFFLINE])
        opened, troubles = browser.new_context().new_page(), []
        opened.on("pageerror", troubles.append)
        opened.on(
            "request",
            lambda r: (
                re.match(r"file:|data:|blob:|http://127.0.0.1", r.url) or troubles.append(r.url)
            ),
        )
        expect.set_options(timeout=40_000)
        yield opened
        browser.close()
    assert not troubles
