"""Keep BLAS to one thread while our tasks run: Dask does the parallel work."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

from threadpoolctl import OpenBLASController, ThreadpoolController


class _BlasLimit:
    """The limit is process-wide, so the first task in sets it and the last one out restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._controller: Any = None
        self._limit: Any = None
        self._scipy_seen = False

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            scipy_loaded = "scipy.linalg" in sys.modules  # it brings a BLAS of its own
            outdated = self._controller is None or scipy_loaded != self._scipy_seen
            if outdated and self._users:
                _as_any_thread(self._limit.restore_original_limits)
            if outdated:
                self._controller, self._scipy_seen = ThreadpoolController(), scipy_loaded
            if outdated or self._users == 0:
                self._limit = _as_any_thread(lambda: self._controller.limit(limits=1, user_api="blas"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    _as_any_thread(self._limit.restore_original_limits)


def _as_any_thread(change: Callable[[], Any]) -> Any:
    """From 3.8, threadpoolctl silently ignores every thread but the one that last set OpenBLAS's limit."""
    let_go = getattr(OpenBLASController, "clear_controlling_thread", lambda force: None)
    let_go(force=True)
    try:
        return change()
    finally:
        let_go(force=True)


single_threaded_blas = _BlasLimit()
