"""Chromium tabs that record errors and refuse outside requests, and a loopback server for them."""

import asyncio
import concurrent.futures
import contextlib
import shutil
import threading
from urllib.parse import urlsplit

TIMEOUT_MS = 60_000  # generous, since it only runs out when a test fails


@contextlib.contextmanager
def launch_chromium():
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=TIMEOUT_MS)
    # No name resolves, so what routing cannot see (web sockets, Chromium's own traffic) stays here too.
    flags = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        try:
            yield browser
        finally:
            browser.close()


class Tabs:
    """The tabs of one browser window, with what they logged and what they asked of the outside."""

    def __init__(self, browser):
        self.errors, self.outside_requests, self._allowed = [], [], set()
        self._window = browser.new_context(viewport={"width": 1366, "height": 768})
        self._window.set_default_timeout(TIMEOUT_MS)
        self._window.route(self._is_outside, self._refuse)

    def allow(self, url):
        self._allowed.add(urlsplit(url).netloc)
        return url

    def open(self):
        page = self._window.new_page()
        page.on("console", self._note_message)
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("websocket", self._note_socket)
        return page

    def close(self):
        self._window.close()

    def _is_outside(self, url):
        parts = urlsplit(url)
        return parts.scheme not in ("file", "data", "blob") and parts.netloc not in self._allowed

    def _refuse(self, route):
        self.outside_requests.append(route.request.url)
        route.abort()

    def _note_socket(self, socket):
        if self._is_outside(socket.url):
            self.outside_requests.append(socket.url)

    def _note_message(self, message):
        if message.type == "error":
            self.errors.append(f"{message.text} ({message.location.get('url')})")


@contextlib.contextmanager
def in_thread(make_server):
    """Run the Bokeh server that `make_server()` returns on a thread of its own, and give its address."""
    started = concurrent.futures.Future()

    async def main():
        try:
            server, stop = make_server(), asyncio.Event()
            server.start()
        except Exception as error:
            started.set_exception(error)
            return
        started.set_result((server.port, asyncio.get_running_loop(), stop))
        await stop.wait()
        server.unlisten()

    thread = threading.Thread(target=lambda: asyncio.run(main()), daemon=True)
    thread.start()
    port, loop, stop = started.result()
    try:
        yield f"http://127.0.0.1:{port}/"
    finally:
        loop.call_soon_threadsafe(stop.set)
        thread.join(30)


def serving(thing):
    """Serve a Panel or HoloViews object, or a function that makes one, on a free loopback port."""
    from panel.io.server import get_server
    from tornado.ioloop import IOLoop

    def make_server():
        server = get_server(thing, address="127.0.0.1", loop=IOLoop.current())
        server._tornado.websocket_origins.add(f"127.0.0.1:{server.port}")  # the port is known only now
        return server

    return in_thread(make_server)
