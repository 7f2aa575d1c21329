"""Errors and warnings as text for the page whose work caused them, and for no other."""

import contextvars
import dataclasses
import functools
import logging
import warnings
from collections.abc import Callable
from typing import Any

from hyperspec.errors import HyperspecError, HyperspecWarning
from hyperspec.provenance import without_credentials

_heard: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("heard", default=None)


class Unfinished(HyperspecError):
    """A setting that is not wrong, but that the user has yet to give."""


@dataclasses.dataclass(frozen=True)
class Notice:
    text: str
    level: str = "info"  # or "warning" or "error"


@dataclasses.dataclass
class Outcome:
    """What some work returned, or why it did not."""

    value: Any = None
    failed: bool = False
    notices: list[Notice] = dataclasses.field(default_factory=list)


def attempt(work: Callable[[], Any]) -> Outcome:
    """Call `work`, and keep its warnings and its error. Safe on several threads at once."""
    _listen_to_warnings()
    heard: list[str] = []
    token = _heard.set(heard)
    try:
        outcome = Outcome(work())
    except Exception as error:
        outcome = Outcome(failed=True, notices=[notice_of(error)])
    finally:
        _heard.reset(token)
    outcome.notices += [Notice(text, "warning") for text in dict.fromkeys(heard)]
    return outcome


def notice_of(error: Exception) -> Notice:
    text = without_credentials(str(error))
    if not isinstance(error, HyperspecError | OSError):
        logging.getLogger(__name__).error("Unexpected error in the app", exc_info=error)
        text = f"Unexpected {type(error).__name__}: {text}. Your settings are kept."
    return Notice(text, "info" if isinstance(error, Unfinished) else "error")


def _listen_to_warnings() -> None:
    # warnings.catch_warnings would also catch those of other tabs, and is not safe on threads.
    if getattr(warnings.showwarning, "func", None) is not _route:
        warnings.showwarning = functools.partial(_route, warnings.showwarning)
        warnings.filterwarnings("always", category=HyperspecWarning)


def _route(show: Callable[..., None], message: Warning | str, category: type, *rest: Any) -> None:
    heard = _heard.get()
    if heard is not None and issubclass(category, HyperspecWarning):
        heard.append(str(message))
    else:
        show(message, category, *rest)
