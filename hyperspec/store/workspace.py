"""The hidden folder beside an output, in which a run keeps its finished parts for the next attempt."""

import contextlib
import contextvars
import dataclasses
import functools
import json
import os
import time
import uuid
from collections.abc import Iterable, Iterator

import dask

from hyperspec.engine.client import active_client
from hyperspec.errors import HyperspecError, require, warn
from hyperspec.places import Place
from hyperspec.store import claims
from hyperspec.store.checksums import with_checksum, without_checksum
from hyperspec.store.digests import digest, file_digest
from hyperspec.store.identity import Job, digest_of_stamps
from hyperspec.store.users_code import UsersCode, users_modules
from hyperspec.store.workers import check_workers

_LATE_WRITE_SECONDS = 0.3
_CODE_RECORD = "code"

_active: contextvars.ContextVar["Workspace | None"] = contextvars.ContextVar("workspace", default=None)


class Workspace:
    """`parts` and `scratch` belong to one job. What another job left is deleted when they are first used.

    On a disk, each attempt renames those folders. The workers of a killed run, which finish their tasks, then
    cannot write into them. In object storage they stop because their `permit` is gone.
    """

    def __init__(self, output: Place) -> None:
        self.output = output
        self.folder = output.parent / f".{output.name}.partial"
        self.staging = self.folder / "new"
        """Where a whole result waits for its name."""
        self.old_result = self.folder / "replaced"
        """Where the result that it replaces lies meanwhile, on systems that cannot swap two names."""
        self.in_place_mark = self.folder / "in-place"
        """In object storage: tells that the unfinished objects under the output's name are ours."""
        self.job: Job | None = None
        self.keeps_parts = False
        """Whether `settle` and `learned` use this folder: true in a run, which outlasts their results."""
        self.has_written = False
        """Whether this attempt has begun a store. Records from before that are an earlier attempt's."""
        self._cluster_checked = False
        self._input_stamps: dict[Place, str | None] = {}
        self._attempt = uuid.uuid4().hex[:8]  # names are short, for the sake of Windows' limit on paths
        elsewhere = dask.config.get("hyperspec.scratch", None)
        self._elsewhere = Place.at(elsewhere) / f".{digest(output.path)}.partial" if elsewhere else None

    def begin_run(self, job: Job) -> None:
        """Name the job, and from here on keep what its steps learn."""
        self.job, self.keeps_parts = job, True

    @functools.cached_property
    def parts(self) -> Place:
        """The folder of this job's finished blocks. Its first use takes it over from an earlier attempt."""
        parts = self._take_over(self.folder)
        for name in parts.children():
            if name.startswith("permit-"):
                (parts / name).remove()
        (parts / f"permit-{self._attempt}").write(b"")
        assert self.job is not None
        self.watch_inputs(map(Place.at, self.job.code.files_read))
        record = [dataclasses.asdict(self.job.code), users_modules() if self.job.code.digests else {}]
        (parts / _CODE_RECORD).write(with_checksum(json.dumps(record).encode()))
        return parts

    @functools.cached_property
    def scratch(self) -> Place:
        """The store of checkpoints: among the parts, or on the disk that `hyperspec.scratch` names."""
        return self._take_over(self._elsewhere) if self._elsewhere else self.parts / "scratch"

    @property
    def permit(self) -> Place:
        """A file that exists for as long as this attempt may write."""
        return self.parts / f"permit-{self._attempt}"

    def check_cluster(self) -> None:
        """Before work goes to a cluster, make sure that its workers can do it."""
        if not self._cluster_checked and (client := active_client()) is not None:
            assert self.job is not None
            folders = {"output": self.parts} | ({"scratch": self.scratch} if self._elsewhere else {})
            check_workers(client, self.job.inputs, folders)
            self._cluster_checked = True

    def say_why_afresh(self, reason: str) -> None:
        warn(f"The unfinished work on {self.output.name} is done afresh, because {reason}.")

    def watch_inputs(self, places: Iterable[Place]) -> None:
        """Note the state of files that are about to be read."""
        for place in places:
            if place not in self._input_stamps:
                self._input_stamps[place] = digest_of_stamps(place, strict=False)

    def check_inputs(self) -> None:
        """Refuse a result that may hold blocks of two versions of its input."""
        for place, stamp in self._input_stamps.items():
            if stamp is not None and digest_of_stamps(place, strict=False) != stamp:
                for name in self.parts.children():
                    (self.parts / name).remove()
                raise HyperspecError(
                    f"The input {place} changed while it was read, so the result might mix two versions "
                    "of it. Nothing was saved. Run again when nothing writes to it."
                )

    def forget_parts(self) -> None:
        """Just before a result gets its name: from then on, no attempt has a use for them."""
        for name in self.folder.children():
            if name.startswith("job-") and (done := self.folder / name / "done").exists():
                os.rename(done.path, (self.folder / name / f"spent-{self._attempt}").path)

    def recall_parts(self) -> None:
        """Undo `forget_parts`, since the result did not get its name."""
        for name in self.folder.children():
            if name.startswith("job-") and (spent := self.folder / name / f"spent-{self._attempt}").exists():
                os.rename(spent.path, (self.folder / name / "done").path)

    def clear(self) -> None:
        """Delete everything but the claim."""
        if self._elsewhere:
            self._elsewhere.remove()
        # The mark goes last, since it tells the next attempt to clear what is left.
        for name in sorted(self.folder.children(), key=lambda name: name == self.in_place_mark.name):
            if name not in claims.CLAIM_FILES:
                (self.folder / name).remove()

    def holds_parts(self) -> bool:
        """Whether another attempt could use what is here."""
        if self.old_result.exists() and not self.output.exists():
            return True  # an old result that could not be moved back
        folders = [self.folder / name for name in self.folder.children() if name.startswith("job-")]
        return self.in_place_mark.exists() or any((job / "done").children() for job in folders)

    @functools.cached_property
    def _job_name(self) -> str:
        """How this job's folders begin. Those that were made with other code of the user's are deleted."""
        assert self.job is not None
        name, reasons = f"job-{self.job.digest()[:12]}", []
        for earlier in (self.folder / child for child in self.folder.children() if child.startswith("job-")):
            record = without_checksum((earlier / _CODE_RECORD).read())
            is_same_job = earlier.name.startswith(name)
            against = [] if record is None else _reasons_to_start_afresh(self.job, record, is_same_job)
            reasons += against if (earlier / "done").children() else []
            # What a killed run's worker wrote after the renaming has no record.
            if is_same_job and (against or record is None):
                (earlier / _CODE_RECORD).remove()
                earlier.remove()
        if reasons:
            self.say_why_afresh(reasons[0])
        return name

    def _take_over(self, root: Place) -> Place:
        """This attempt's folder in `root`: that of the last attempt at the same job, renamed, if any."""
        mine = root / (self._job_name if root.is_remote else f"{self._job_name}-{self._attempt}")
        for name in root.children():
            if name.startswith("job-") and name != mine.name:
                if name.startswith(self._job_name) and not mine.exists():
                    with root.explained("write in"):
                        os.rename((root / name).path, mine.path)
                else:
                    (root / name).remove()
        return mine


@contextlib.contextmanager
def workspace_for(output: Place) -> Iterator[Workspace]:
    """Claim an output. On success its folder goes, and on failure it stays if it holds finished parts."""
    workspace = Workspace(output)
    with claims.claim_folder(workspace.folder, output):
        token = _active.set(workspace)
        try:
            yield workspace
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt):
                time.sleep(_LATE_WRITE_SECONDS)  # Zarr's own thread finishes the call that was interrupted
            with contextlib.suppress(Exception):  # the first error is the one to report
                if not workspace.holds_parts():
                    workspace.clear()
            raise
        finally:
            _active.reset(token)
        try:
            workspace.clear()
        except KeyboardInterrupt:
            workspace.clear()
            raise


def active_workspace() -> Workspace | None:
    """The workspace of the output that this context is writing, if any."""
    return _active.get()


def require_permit(permit: Place) -> None:
    """Stop a task whose attempt is over."""
    require(
        permit.exists(),
        f"Cannot find {permit.parent}. Another run has taken over this output, the folder was deleted, or a "
        "worker that joined late cannot see it.",
    )


def _reasons_to_start_afresh(job: Job, record: bytes, is_same_job: bool) -> list[str]:
    """What speaks against the blocks of an earlier attempt, beyond a new recipe or input."""
    if job.settings is None:
        return ["data that hyperspec.open_dataset did not open cannot be shown to be unchanged"]
    fields, modules = json.loads(record)
    earlier = UsersCode(**fields)
    if not is_same_job:
        return job.code.changes_since(earlier)
    edited = [f"the file {path} has changed" for path, known in modules.items() if file_digest(path) != known]
    return job.code.reasons_against(earlier) or edited
