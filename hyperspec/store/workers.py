"""Before a run, check that a cluster's workers have this code and see its files."""

import os
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from hyperspec.engine.client import ClusterError, wait_for_worker
from hyperspec.errors import HyperspecError, require
from hyperspec.places import Place
from hyperspec.store.identity import code_digest
from hyperspec.version import __version__

_CHECKED_INPUTS = 50  # a sample: a folder of frames may hold thousands


def check_workers(client: Any, inputs: Sequence[Place], folders: Mapping[str, Place]) -> None:
    """Refuse workers that have another hyperspec, or that do not see the inputs and the named folders."""

    def installed() -> tuple[str, str | None]:  # local, so that it travels as code and runs on any version
        try:
            import hyperspec
        except ImportError:
            return "no hyperspec", None
        try:
            from hyperspec.store.identity import code_digest
        except ImportError:
            return f"hyperspec {hyperspec.__version__}", None
        return f"hyperspec {hyperspec.__version__}", code_digest()

    wait_for_worker(client)
    here = f"hyperspec {__version__}"
    for worker, (version, code) in _ask_workers(client, installed).items():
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
    problems = _ask_workers(client, _find_unseen, sample, probes)
    for probe in probes.values():
        probe.remove()
    for worker, problem in problems.items():
        require(
            problem is None,
            f"The worker at {worker} {problem}. Workers read and write the data themselves: use a shared "
            "file system under the same path, or object storage with credentials on every worker.",
        )


def _ask_workers(client: Any, question: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    """What each worker returns. One that dies meanwhile is no reason to stop."""
    answers = client.run(question, *arguments, on_error="return")
    for worker, answer in answers.items():
        require(
            isinstance(answer, OSError) or not isinstance(answer, BaseException),
            f"The worker at {worker} cannot run hyperspec: {answer!r}. Install the same versions there.",
        )
    return {worker: answer for worker, answer in answers.items() if not isinstance(answer, OSError)}


def _find_unseen(inputs: Sequence[Place], probes: Mapping[str, Place]) -> str | None:
    """Runs on a worker: the first file that it cannot reach, in words."""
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
