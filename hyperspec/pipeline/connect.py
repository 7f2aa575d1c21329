"""Choose where a run computes: on local threads, or on a dask.distributed cluster."""

import contextlib
import os
import time
from collections.abc import Iterator
from typing import Any

import dask
import dask.threaded

from hyperspec.engine.client import POLL_SECONDS, connect_timeout, wait_for_worker
from hyperspec.engine.memory import local_plan
from hyperspec.errors import HyperspecError, require


@contextlib.contextmanager
def computing_on(
    workers: int | None = None, scheduler: str | None = None, memory: str | int | None = None
) -> Iterator[None]:
    """Compute on `workers` local threads within `memory`, or on the cluster of `scheduler`.

    `scheduler` is an address or the path of a scheduler file.
    """
    require(
        workers is None or scheduler is None,
        "--workers counts local threads, and a cluster has its own workers. Drop it, or drop --scheduler.",
    )
    require(
        memory is None or scheduler is None,
        "On a cluster, the workers' --memory-limit sets the budget. Drop --memory, or drop --scheduler.",
    )
    if scheduler is None:
        # Left to choose a scheduler or a way to rechunk, Dask imports distributed, which takes 0.2 s.
        local = {"scheduler": dask.threaded.get, "array.rechunk.method": "tasks"}
        with dask.config.set(
            local_plan(workers, memory) | ({} if dask.config.get("scheduler", None) else local)
        ):
            yield
        return
    with _connect(scheduler) as client:
        wait_for_worker(client)
        yield


def _connect(scheduler: str) -> Any:
    from distributed import Client

    is_file = os.path.isfile(scheduler) or scheduler.endswith(".json") or ":" not in scheduler
    deadline = time.monotonic() + connect_timeout()
    while is_file and not os.path.isfile(scheduler):  # the scheduler may be starting, and Dask waits for ever
        require(
            time.monotonic() < deadline,
            f"There is no scheduler file {scheduler} after {connect_timeout():g} s. Give the path of "
            "`dask scheduler --scheduler-file`, or an address such as tcp://127.0.0.1:8786.",
        )
        time.sleep(POLL_SECONDS)
    try:
        return Client(**{"scheduler_file" if is_file else "address": scheduler}, timeout=connect_timeout())
    except (OSError, ValueError, TypeError, RuntimeError, KeyError) as error:
        raise HyperspecError(
            f"Cannot connect to a Dask scheduler at {scheduler} ({error}). "
            "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786, or its file."
        ) from None
