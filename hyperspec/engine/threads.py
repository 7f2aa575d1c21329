"""Keep BLAS to one thread while our tasks run: Dask does the parallel work."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController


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
            if outdated:
                if self._users:
                    self._limit.restore_original_limits()
                self._controller, self._scipy_seen = ThreadpoolController(), scipy_loaded
            if outdated or self._users == 0:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._limit.restore_original_limits()


single_threaded_blas = _BlasLimit()
