"""Find the dask.distributed client in use, and follow a computation on its cluster."""

import contextlib
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.threaded

from hyperspec.errors import HyperspecError

_TIMEOUT_SECONDS = 10
POLL_SECONDS = 0.1


class ClusterError(HyperspecError):
    """The cluster cannot run any job."""


def active_client() -> Any:
    """The dask.distributed client that computations go to, or None for a local scheduler or inside a task."""
    if "distributed" not in sys.modules:
        return None
    from distributed import Client, get_worker

    with contextlib.suppress(ValueError):  # raised outside a task
        get_worker()
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


def wait_for_worker(client: Any) -> None:
    """Wait a short time for a first worker, or as long as it takes if the cluster has asked for some."""
    if client.nthreads():
        return
    probe = client.submit(bool, pure=False)  # an adaptive cluster grows only when there is a task
    try:
        client.wait_for_workers(1, timeout=connect_timeout())
    except TimeoutError:
        if not _expects_workers(client.cluster):
            raise ClusterError(
                f"The scheduler at {client.scheduler.address} has no workers after {connect_timeout():g} s. "
                f"Start some with: dask worker {client.scheduler.address}"
            ) from None
        probe.result()
    finally:
        probe.release()


def _expects_workers(cluster: Any) -> bool:
    """Only the private name tells of an adaptive cluster that has not yet looked at its load."""
    return bool(getattr(cluster, "requested", None) or getattr(cluster, "_adaptive", None))


def connect_timeout() -> float:
    """How many seconds to wait for a scheduler or a first worker."""
    return float(dask.config.get("hyperspec.connect_timeout", _TIMEOUT_SECONDS))


def compute_on_cluster(
    client: Any, collections: Sequence[Any], report: Callable[[float], None]
) -> tuple[Any, ...]:
    """`dask.compute`, reporting the share of finished blocks. On failure it waits for running tasks."""
    from distributed import KilledWorker, as_completed, futures_of

    persisted = dask.persist(*collections)
    futures = futures_of(persisted)
    try:
        for done, future in enumerate(as_completed(futures, loop=client.loop), 1):
            if future.status != "finished":
                future.result()
            report(done / len(futures))
        return dask.compute(*persisted)
    except BaseException as error:
        with contextlib.suppress(Exception):  # with the cluster gone, the first error is the one to report
            _cancel_and_wait(client, futures)
        if isinstance(error, KilledWorker):
            raise HyperspecError(
                "Workers keep dying on one task. See their logs, and give each more memory or fewer threads."
            ) from error
        cause = error.__cause__ if isinstance(error, RuntimeError) else error
        if isinstance(cause, ModuleNotFoundError):
            raise ClusterError(
                f"The cluster cannot import {cause.name!r}. Install it for the scheduler and every worker."
            ) from error
        if client.status != "running" and isinstance(error, Exception):
            raise ClusterError(
                "The connection to the scheduler is lost. Restart it and run again."
            ) from error
        raise


def _cancel_and_wait(client: Any, futures: Sequence[Any]) -> None:
    """A cancelled task runs to its end, and could write into a folder that is being removed."""
    client.cancel(futures)
    time.sleep(POLL_SECONDS)
    while any(client.run(_runs_cancelled_task).values()):
        time.sleep(POLL_SECONDS)


def _runs_cancelled_task(dask_worker: Any) -> bool:
    return any(task.state == "cancelled" for task in dask_worker.state.executing)
