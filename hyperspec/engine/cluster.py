"""Choose where a run computes, and follow a computation on a dask.distributed cluster."""

import contextlib
import os
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import dask
import dask.threaded

from hyperspec.engine.places import Place
from hyperspec.errors import HyperspecError, require

_TIMEOUT_SECONDS = 10
_POLL_SECONDS = 0.1
_CHECKED_INPUTS = 50


class ClusterError(HyperspecError):
    """The cluster cannot run any job."""


@contextlib.contextmanager
def computing_on(
    workers: int | None = None, scheduler: str | None = None, memory: str | int | None = None
) -> Iterator[None]:
    """Compute on `workers` local threads within `memory`, or on the cluster of `scheduler`.

    `scheduler` is an address or the path of a scheduler file.
    """
    from hyperspec.engine.memory import local_plan

    require(
        workers is None or scheduler is None,
        "--workers counts local threads, and a cluster has its own workers. Drop it, or drop --scheduler.",
    )
    require(
        memory is None or scheduler is None,
        "On a cluster, the workers' --memory-limit sets the budget. Drop --memory, or drop --scheduler.",
    )
    if scheduler is None:
        # Unless it is given the function, Dask imports distributed to look for a client, which takes 0.2 s.
        threads = {} if dask.config.get("scheduler", None) else {"scheduler": dask.threaded.get}
        with dask.config.set(local_plan(workers, memory) | threads):
            yield
        return
    with _connect(scheduler) as client:
        wait_for_worker(client)
        yield


def active_client() -> Any:
    """The dask.distributed client that computations go to, or None for a local scheduler or inside a task."""
    if "distributed" not in sys.modules:
        return None
    from distributed import Client
    from distributed.utils import thread_state

    owner = None if hasattr(thread_state, "key") else getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


def wait_for_worker(client: Any) -> None:
    """Wait a short time for a first worker, or as long as it takes if the cluster has asked for some."""
    if client.nthreads():
        return
    if getattr(client.cluster, "requested", None) or getattr(client.cluster, "_adaptive", None):
        client.submit(bool, pure=False).result()  # an adaptive cluster grows only when there is a task
        return
    try:
        client.wait_for_workers(1, timeout=_timeout())
    except TimeoutError:
        raise ClusterError(
            f"The scheduler at {client.scheduler.address} has no workers after {_timeout():g} s. "
            f"Start some with: dask worker {client.scheduler.address}"
        ) from None


def check_workers(client: Any, inputs: Sequence[Place], folders: Mapping[str, Place]) -> None:
    """Refuse workers that have another hyperspec, or that do not see the inputs and the named folders."""
    import hyperspec
    from hyperspec.engine.identity import code_digest

    def installed() -> tuple[str, str | None]:  # local, so that it travels as code and runs on any version
        try:
            import hyperspec
        except ImportError:
            return "no hyperspec", None
        try:
            from hyperspec.engine.identity import code_digest
        except ImportError:
            return f"hyperspec {hyperspec.__version__}", None
        return f"hyperspec {hyperspec.__version__}", code_digest()

    wait_for_worker(client)
    here = f"hyperspec {hyperspec.__version__}"
    for worker, (version, code) in _answers(client, installed).items():
        theirs = f"other code under the name {version}" if version == here else version
        if (version, code) != (here, code_digest()):
            raise ClusterError(
                f"The worker at {worker} has {theirs}, and this process has {here}. "
                "Install the same version on every worker, and restart them."
            )
    # A new file, since a node may have a folder of the same name on a disk of its own.
    probes = {role: folder / f"probe-{uuid.uuid4().hex}" for role, folder in folders.items()}
    for probe in probes.values():
        probe.write(b"")
    sample = inputs[:: len(inputs) // _CHECKED_INPUTS + 1]
    problems = _answers(client, _unseen, sample, probes)
    for probe in probes.values():
        probe.remove()
    for worker, problem in problems.items():
        require(
            problem is None,
            f"The worker at {worker} {problem}. Workers read and write the data themselves: use a shared "
            "file system under the same path, or object storage with credentials on every worker.",
        )


def _answers(client: Any, question: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    """What each worker returns. One that dies meanwhile is no reason to stop."""
    answers = client.run(question, *arguments, on_error="return")
    for worker, answer in answers.items():
        require(
            isinstance(answer, OSError) or not isinstance(answer, BaseException),
            f"The worker at {worker} cannot run hyperspec: {answer!r}. Install the same versions there.",
        )
    return {worker: answer for worker, answer in answers.items() if not isinstance(answer, OSError)}


def _unseen(inputs: Sequence[Place], probes: Mapping[str, Place]) -> str | None:
    try:
        for place in inputs:
            if not place.is_remote and not os.access(place.path, os.R_OK):
                return f"cannot see the input {place}"
            if place.path.startswith("s3://") and not place.exists():
                return f"cannot see the input {place}"
        for role, probe in probes.items():
            if not probe.exists():
                return f"cannot see the {role} folder {probe.parent.parent.parent}"
            answer = probe.parent / f"probe-{uuid.uuid4().hex}"
            answer.write(b"")
            answer.remove()
    except (HyperspecError, OSError) as error:
        return f"reports: {str(error).rstrip('.')}"
    return None


def _timeout() -> float:
    return float(dask.config.get("hyperspec.connect_timeout", _TIMEOUT_SECONDS))


def _connect(scheduler: str) -> Any:
    from distributed import Client

    is_file = os.path.isfile(scheduler) or scheduler.endswith(".json") or ":" not in scheduler
    deadline = time.monotonic() + _timeout()
    while is_file and not os.path.isfile(scheduler):  # the scheduler may be starting, and Dask waits for ever
        require(
            time.monotonic() < deadline,
            f"There is no scheduler file {scheduler} after {_timeout():g} s. Give the path of "
            "`dask scheduler --scheduler-file`, or an address such as tcp://127.0.0.1:8786.",
        )
        time.sleep(_POLL_SECONDS)
    try:
        return Client(**{"scheduler_file" if is_file else "address": scheduler}, timeout=_timeout())
    except (OSError, ValueError, TypeError, RuntimeError, KeyError) as error:
        raise HyperspecError(
            f"Cannot connect to a Dask scheduler at {scheduler} ({error}). "
            "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786, or its file."
        ) from None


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
    time.sleep(_POLL_SECONDS)
    while any(client.run(_runs_cancelled_task).values()):
        time.sleep(_POLL_SECONDS)


def _runs_cancelled_task(dask_worker: Any) -> bool:
    return any(task.state == "cancelled" for task in dask_worker.state.executing)
