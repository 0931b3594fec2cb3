import shutil

import pytest

CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


# Not for the session: while Playwright runs, no other test can start an event loop.
@pytest.fixture(scope="module")
def browser(skip_outside_ci):
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        skip_outside_ci("Playwright is not installed")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        skip_outside_ci("no chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS)


@pytest.fixture(scope="module")
def visit(browser):
    """Open an address. `page.faults` lists errors, dialogs and aborted requests to elsewhere."""

    def open_page(address):
        page = browser.new_page(viewport={"width": 1280, "height": 760})
        page.set_default_timeout(60_000)
        page.faults = []

        def own_only(route):
            if route.request.url.startswith(address):
                route.continue_()
            else:
                page.faults.append(route.request.url)
                route.abort()

        page.route("**/*", own_only)
        page.on("pageerror", lambda error: page.faults.append(str(error)))
        page.on("console", lambda line: line.type == "error" and page.faults.append(line.text))
        page.on("dialog", lambda dialog: (page.faults.append("a dialog"), dialog.dismiss()))
        page.goto(address)
        return page

    return open_page
