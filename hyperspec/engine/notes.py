"""Note which warnings belong to one piece of work, also while other threads do theirs."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator
from typing import Any

from hyperspec.errors import HyperspecWarning

_lists: contextvars.ContextVar[tuple[list[str], ...]] = contextvars.ContextVar("lists", default=())


@contextlib.contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """The text of each `HyperspecWarning` in this context. They are still shown.

    Python's warning settings are global, so threads must start from a copy of a context that is in here.
    """
    outer, notes = _lists.get(), list[str]()
    token = _lists.set((*outer, notes))
    try:
        with contextlib.nullcontext() if outer else _intercept_warnings():
            yield notes
    finally:
        _lists.reset(token)


@contextlib.contextmanager
def _intercept_warnings() -> Iterator[None]:
    show = warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        for notes in _lists.get() if issubclass(category, HyperspecWarning) else ():
            notes.append(str(message))
        show(message, category, *place, **more)

    with warnings.catch_warnings(action="always", category=HyperspecWarning, append=True):
        warnings.showwarning = note
        yield
