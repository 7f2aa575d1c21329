"""Small parts of the page: text that stays text, messages, buttons, and work that does not freeze it."""

import asyncio
import contextlib
import contextvars
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from hyperspec.viz.app.notices import Notice, Outcome, attempt
from hyperspec.viz.backend import Html, pn
from hyperspec.viz.style import html_text

WIDE: dict[str, Any] = {"sizing_mode": "stretch_width", "margin": (3, 4)}
_at_once = contextvars.ContextVar("at_once", default=False)
_LEVELS = {"info": ("#e8f1fa", "#0072b2"), "warning": ("#fdf3dc", "#e69f00"), "error": ("#fde8e4", "#c62828")}


class Text(Html):
    """Text from anywhere, never read as markup."""

    def __init__(self, text: str = "", **params: Any) -> None:
        styles = {"overflow-wrap": "anywhere", **params.pop("styles", {})}
        super().__init__(html_text(text), disable_math=True, styles=styles, **{**WIDE, **params})

    def say(self, text: str) -> None:
        self.object = html_text(text)


def hint(text: str = "", **params: Any) -> Text:
    return Text(text, styles={"color": "#555", "font-size": "12px"}, **params)


def heading(text: str, **params: Any) -> Text:
    return Text(text, styles={"font-weight": "600", "font-size": "14px"}, align="center", **params)


class Messages(Html):
    """Notices, each in a box of its level's colour."""

    def __init__(self, **params: Any) -> None:
        super().__init__("", disable_math=True, sizing_mode="stretch_width", margin=(0, 4), **params)

    def say(self, notices: Iterable[Notice]) -> None:
        self.object = "".join(map(_box, dict.fromkeys(notices)))


def _box(notice: Notice) -> str:
    fill, edge = _LEVELS[notice.level]
    role = "alert" if notice.level == "error" else "status"
    style = f"background:{fill};border-left:4px solid {edge};padding:4px 8px;margin:3px 0"
    style += ";white-space:pre-wrap;overflow-wrap:anywhere"
    return f'<div role="{role}" style="{style}">{html_text(notice.text)}</div>'


def button(label: str, action: Callable[[], object], **params: Any) -> Any:
    outlined = (
        {} if "color" in params else {"stylesheets": [".bk-btn { border: 1px solid #ccc !important; }"]}
    )
    widget: Any = pn.widgets.Button(label=label, **{"margin": (3, 4), "align": "end", **outlined, **params})
    widget.on_click(lambda event: action())
    return widget


def typed_in(field: Any) -> str:
    """What a text field holds now, whether or not Enter was pressed."""
    return field.value_input or field.value


def watched(widget: Any, action: Callable[[Any], object]) -> Any:
    """The widget, which now calls `action` with each new value."""
    # Panel otherwise holds each change back for 50 ms, a quarter of what a preview may take.
    widget._priority_changes = ["value"]
    widget.param.watch(lambda event: action(event.new), "value")
    return widget


def menu(options: dict[str, Any], value: Any, choose: Callable[[Any], object], **params: Any) -> Any:
    """A menu whose values may be anything. Panel's own shows None as a blank."""
    shown = next(text for text, option in options.items() if option == value)
    widget = pn.widgets.Select(options=list(options), value=shown, **{**WIDE, **params})
    return watched(widget, lambda text: choose(options[text]))


def in_background(
    work: Callable[[], Any], then: Callable[[Outcome], None], meanwhile: Callable[[], object] | None = None
) -> None:
    """Do `work` on a thread, call `meanwhile` five times a second, and `then` where it may change plots."""

    async def wait() -> None:
        task = asyncio.ensure_future(asyncio.to_thread(attempt, work))
        while (await asyncio.wait([task], timeout=0.2))[1]:
            if meanwhile is not None:
                meanwhile()
        pn.state.execute(lambda: then(task.result()), schedule=True)

    if _has_event_loop() and not _at_once.get():
        pn.state.execute(wait)
    else:
        then(attempt(work))


@contextlib.contextmanager
def at_once() -> Iterator[None]:
    """Finish background work before going on. A notebook loses changes made while it draws a new output."""
    token = _at_once.set(True)
    try:
        yield
    finally:
        _at_once.reset(token)


def _has_event_loop() -> bool:
    try:
        return asyncio.get_running_loop().is_running()
    except RuntimeError:
        return False


class Latest:
    """Background work of which only the newest request matters, as under a moving slider."""

    def __init__(self, then: Callable[[Outcome], None], slow: Callable[[bool], object]) -> None:
        self._then, self._slow = then, slow
        self._waiting: Callable[[], Any] | None = None
        self.busy = False

    def request(self, work: Callable[[], Any]) -> None:
        self._waiting = work
        if not self.busy:
            self._start()

    def _start(self) -> None:
        work, self._waiting, self.busy = self._waiting, None, True
        assert work is not None
        patience = time.monotonic() + 1  # saying that it is slow lays the page out anew, which slows it more
        in_background(work, self._finish, lambda: time.monotonic() > patience and self._slow(True))

    def _finish(self, outcome: Outcome) -> None:
        self.busy = False
        try:
            self._then(outcome)
        finally:
            self._slow(False)
            if self._waiting is not None and not self.busy:
                self._start()
