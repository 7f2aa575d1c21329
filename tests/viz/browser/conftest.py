"""Fixtures for tests in a real browser: `page` is a Chromium tab, and `serve` puts a Panel object before it.

A test fails if a page logs an error or asks for anything but a server that the test itself started.
"""

import contextlib
import shutil

import pytest

from tests.viz.browser.harness import Tabs, launch_chromium, serving


@pytest.fixture(scope="module")
def chromium():
    # Not for the session: Playwright keeps an event loop running, which would disturb the other tests.
    if shutil.which("chromium") is None:
        pytest.skip("Chromium is not installed (apt-get install chromium)")
    pytest.importorskip("playwright")
    with launch_chromium() as browser:
        yield browser


@pytest.fixture
def tabs(chromium):
    """`tabs.open()` gives a further tab, and `tabs.allow(url)` admits a server started without `serve`."""
    tabs = Tabs(chromium)
    yield tabs
    tabs.close()
    assert tabs.outside_requests == []
    assert tabs.errors == []


@pytest.fixture
def page(tabs):
    """A 1366 x 768 tab. It may load file: addresses and whatever `serve` serves."""
    return tabs.open()


@pytest.fixture
def serve(tabs):
    """`serve(thing)` is the address of a Panel or HoloViews object, or of a function that makes one."""
    with contextlib.ExitStack() as servers:
        yield lambda thing: tabs.allow(servers.enter_context(serving(thing)))
        tabs.close()  # before the servers go, or the pages log the lost connection
