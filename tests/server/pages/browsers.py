"""Debian's Chromium, without a window."""

import contextlib

from playwright.sync_api import sync_playwright

_SWITCHES = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    # Whatever it still tries in the background ends here, before any name is looked up.
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextlib.contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path="/usr/bin/chromium", args=_SWITCHES)
        with contextlib.closing(browser):
            yield browser


@contextlib.contextmanager
def tab(browser, url, **options):
    """Afterwards, no script must have failed or been blocked, and nothing fetched from elsewhere."""
    faults = []
    with contextlib.closing(browser.new_context(base_url=url, **options)) as context:
        page = context.new_page()
        page.set_default_timeout(120_000)
        page.on("pageerror", faults.append)
        page.on("dialog", lambda dialog: faults.append(dialog.message) or dialog.dismiss())
        page.on("console", lambda it: "Content Security Policy" in it.text and faults.append(it.text))
        page.on("request", lambda it: it.url.startswith(f"{url}/") or faults.append(it.url))
        yield page
    assert not faults
