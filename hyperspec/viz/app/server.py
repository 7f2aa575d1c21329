"""Serve the app to this machine alone."""

import contextlib
import errno
import warnings
from typing import Any

from bokeh.server.util import bind_sockets
from tornado.httputil import HTTPServerRequest
from tornado.ioloop import IOLoop
from tornado.routing import Matcher, Rule
from tornado.web import RequestHandler

from hyperspec.errors import HyperspecError
from hyperspec.viz.app.page import Page
from hyperspec.viz.app.session import Session
from hyperspec.viz.backend import pn

ADDRESS = "127.0.0.1"
DEFAULT_PORT = 5006


class AppServer:
    """A page of its own for each tab, on `port`. With None that is 5006 or any free one, with 0 any."""

    def __init__(self, source: Any = None, port: int | None = None) -> None:
        # Bokeh says this, to no purpose, of a click on a button that was added after the page had loaded.
        warnings.filterwarnings("ignore", "reference already known")
        self._source, self._sessions = source, set[Session]()
        self.port = _free_port(port)
        hosts = [f"{name}:{self.port}" for name in (ADDRESS, "localhost")]
        self._server: Any = pn.serve(
            self._new_page,
            port=self.port,
            address=ADDRESS,
            websocket_origin=hosts,
            loop=IOLoop.current(),
            title="hyperspec",
            location=False,
            start=False,
            show=False,
            verbose=False,
        )
        # First in line, so that it covers every route, whatever BOKEH_ALLOW_WS_ORIGIN says.
        self._server._tornado.default_router.rules.insert(
            0, Rule(_Foreign(hosts), _Refusal, {"hosts": hosts})
        )
        self.url = f"http://{hosts[0]}/"

    def start(self) -> None:
        self._server.start()

    def unlisten(self) -> None:
        """Stop listening, cancel what runs and remove the temporary folders."""
        self._server.unlisten()
        for session in self._sessions:
            session.close(keep_running=False)

    def _new_page(self) -> Any:
        page = Page(self._source, fill_window=True)
        self._sessions.add(page.session)

        def closed(context: Any) -> None:
            if page.session.close(keep_running=True):
                self._sessions.discard(page.session)

        pn.state.on_session_destroyed(closed)
        return page.layout


def _free_port(port: int | None) -> int:
    if port is None:
        with contextlib.suppress(HyperspecError):
            return _free_port(DEFAULT_PORT)
    try:
        sockets, bound = bind_sockets(ADDRESS, port or 0)
    except OSError as error:
        cause = "it is in use" if error.errno == errno.EADDRINUSE else error.strerror
        raise HyperspecError(f"Cannot listen on port {port}: {cause}. Choose another with --port.") from None
    for socket in sockets:
        socket.close()
    return bound


class _Foreign(Matcher):
    """A request under another host's name, as in DNS rebinding, or from another site's page."""

    def __init__(self, hosts: list[str]) -> None:
        self._hosts, self._origins = hosts, [None, *(f"http://{host}" for host in hosts)]

    def match(self, request: HTTPServerRequest) -> dict[str, Any] | None:
        own = request.host.lower() in self._hosts and request.headers.get("Origin") in self._origins
        return None if own else {}


class _Refusal(RequestHandler):
    def initialize(self, hosts: list[str]) -> None:
        self._hosts = hosts

    def prepare(self) -> None:
        self.set_status(403)
        self.set_header("Content-Type", "text/plain")
        self.finish(f"The app answers only at http://{self._hosts[0]}/. An SSH tunnel must keep that port.\n")
