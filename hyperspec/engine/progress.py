"""Compute on whichever Dask scheduler is active, reporting progress to whoever listens."""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import dask
import dask.threaded
from dask.callbacks import Callback

from hyperspec.engine.client import active_client, compute_on_cluster
from hyperspec.engine.memory import local_threads
from hyperspec.engine.progress_bar import ProgressBar, is_watched
from hyperspec.engine.threads import single_threaded_blas

_QUIET_SECONDS = 1.0  # a shorter pass shows no bar in a notebook or a script

Listener = Callable[[str, float], None]
"""Called with the name of the current pass and its finished share. An exception from it stops the run."""

_listener: contextvars.ContextVar[Listener | None] = contextvars.ContextVar("listener", default=None)


@contextlib.contextmanager
def reporting_to(listener: Listener) -> Iterator[None]:
    """Send the progress of everything that hyperspec computes in this context to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def compute(collections: Sequence[Any], label: str, here: bool = False) -> tuple[Any, ...]:
    """`dask.compute`, as one named pass. If it fails or is stopped, it first waits for the running tasks.

    With `here`, the data is in this process and stays there, even beside a cluster.
    """
    with _reporting(label) as report:
        report(0.0)
        if not here and (client := active_client()) is not None:
            results = compute_on_cluster(client, collections, report)
        else:
            callbacks = [*Callback.active, _task_counter(report)]
            with single_threaded_blas(), _own_threads(collections, here) as options:
                results = dask.compute(*collections, callbacks=callbacks, **options)
        report(1.0)
    return results


def run_here(tasks: Sequence[Callable[[], None]], label: str) -> None:
    """Run tasks on this process's threads. Inside someone else's task, they stay on its thread."""
    graph = {f"block-{number}": (task,) for number, task in enumerate(tasks)}
    if threading.current_thread() is not threading.main_thread() and _listener.get() is None:
        dask.get(graph, list(graph))
        return
    with _reporting(label) as report:
        options = {"callbacks": [_task_counter(report)], "num_workers": local_threads()}
        # Without the listener, work that a task starts stays on its thread.
        contextvars.Context().run(dask.threaded.get, graph, list(graph), **options)


@contextlib.contextmanager
def _reporting(label: str) -> Iterator[Callable[[float], None]]:
    """Where the shares of a pass go: to the listener, or else to a bar if a person is waiting for it."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    if (listener := _listener.get()) is not None:
        yield functools.partial(listener, label)
    elif on_main_thread and dask.config.get("hyperspec.progress", True) and is_watched():
        with contextlib.closing(ProgressBar(terminal=True, delay=_QUIET_SECONDS)) as bar:
            yield functools.partial(bar, label)
    else:
        yield lambda share: None


@contextlib.contextmanager
def _own_threads(collections: Sequence[Any], here: bool) -> Iterator[dict[str, Any]]:
    """Dask's shared pool goes on writing after an error, into files that are being cleaned up."""
    threaded = here or dask.base.get_scheduler(collections=collections) is dask.threaded.get
    options: dict[str, Any] = {"scheduler": dask.threaded.get} if threaded else {}
    if not threaded or dask.config.get("pool", None) is not None:
        yield options
        return
    pool = _ContextPool(local_threads())
    try:
        yield {**options, "pool": pool}
    finally:
        pool.shutdown(cancel_futures=True)


class _ContextPool(ThreadPoolExecutor):
    """Tasks see the caller's context variables, as in Dask's own pool."""

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return super().submit(contextvars.copy_context().run, function, *args, **kwargs)


def _task_counter(report: Callable[[float], None]) -> tuple[Callable[..., None] | None, ...]:
    """Callbacks that report the share of finished tasks. `with Callback()` would count other threads' too."""

    def after_task(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
        done = len(state["finished"])
        report(done / (done + sum(len(state[name]) for name in ("ready", "waiting", "running"))))

    return None, None, None, after_task, None  # start, start_state, pretask, posttask, finish
