"""Put a result under its name only when it is whole, and never over the input."""

import contextlib
import ctypes
import os
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from hyperspec.engine.graph import is_lazy
from hyperspec.engine.identity import Job
from hyperspec.engine.places import Place
from hyperspec.engine.reading import is_whole_store, open_store
from hyperspec.engine.store import Tally, write_store
from hyperspec.engine.workspace import Workspace, active_workspace, workspace_for
from hyperspec.errors import require
from hyperspec.provenance import input_paths, stamped

Location = Place | str | os.PathLike[str]

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
_EXISTS = "The output {} exists. Choose another name, or replace it with --overwrite (overwrite=True)."
_NO_STORE = (
    "The output {} is a folder and not a Zarr store, so it is never replaced. Choose another. "
    "For `hyperspec run` to put a store inside, end it in a slash."
)


def is_store(path: Path) -> bool:
    return is_whole_store(Place.at(path))


def check_output(path: Location, overwrite: bool, inputs: Iterable[Location] = ()) -> Place:
    """The output's place, if writing there destroys nothing that the user did not ask to replace."""
    target = _resolved(path)
    for source in map(_resolved, inputs):
        require(
            not _lies_in(source, target),
            f"The output {_shown(path)} {'is' if source == target else 'holds'} the input {source}, "
            "which is never written to. Choose another output.",
        )
        require(
            not (_lies_in(target, source) and is_whole_store(source)),
            f"The output {_shown(path)} lies inside the input store, which is never written to. Move it.",
        )
    is_zarr = target.name.lower().endswith(".zarr")
    if not target.is_remote:
        exists = target.exists()
        require(
            not os.path.isdir(target.path) or (is_zarr and is_whole_store(target)), _NO_STORE.format(path)
        )
    elif is_zarr:
        exists = is_whole_store(target)
        begun = (Workspace(target).folder / "in-place").exists()
        require(exists or begun or not target.children(), _NO_STORE.format(target))
    else:
        exists = target.exists()
    require(overwrite or not exists, _EXISTS.format(_shown(path)))
    return target


@contextlib.contextmanager
def writing(path: Location, overwrite: bool, inputs: Iterable[Location] = ()) -> Iterator[Workspace]:
    """Check an output, claim it, and clear up after a run that was killed while it named its result."""
    with workspace_for(check_output(path, True, inputs)) as workspace:
        target, folder = workspace.output, workspace.folder
        if (folder / "replaced").exists() and not target.exists():
            os.replace((folder / "replaced").path, target.path)
        if target.is_remote and (folder / "in-place").exists() and is_whole_store(target):
            workspace.clear()
        for name in ("new", "replaced"):
            (folder / name).remove()
        check_output(path, overwrite)
        yield workspace


@contextlib.contextmanager
def staged(path: Location, overwrite: bool, inputs: Iterable[Location] = ()) -> Iterator[Path]:
    """A path to write to, in a folder of its own. It takes the output's place on success."""
    with writing(path, overwrite, inputs) as workspace:
        target = workspace.output
        with tempfile.TemporaryDirectory() if target.is_remote else _new_folder(workspace) as folder:
            yield (file := Path(folder) / target.name)
            check_output(path, overwrite)  # something may have taken the name meanwhile
            if target.is_remote:
                target.upload(file)
            else:
                _publish(file, workspace)


def save_zarr(
    ds: xr.Dataset, path: Location, overwrite: bool = False, storage_options: Mapping[str, Any] | None = None
) -> dict[str, Tally]:
    """Compute a dataset into a Zarr store, in bounded memory, going on from an interrupted attempt."""
    job = Job.of_dataset(ds)
    path = Place.at(path, storage_options) if storage_options else path
    with writing(path, overwrite, [*input_paths(ds), *job.inputs]) as workspace:
        workspace.job = workspace.job or job
        target, store = workspace.output, workspace.parts / "result"
        # Object storage cannot rename, and copying takes long: only an earlier result is worth that.
        if target.is_remote and not is_whole_store(target) and not store.children():
            (workspace.folder / "in-place").write(b"")
            store = target
        tallies = write_store(stamped(ds), store, workspace)
        workspace.remove_scratch()
        if store != target:
            check_output(path, overwrite)
            _copy_into_place(store, workspace) if target.is_remote else _move_into_place(store, workspace)
    return tallies


@contextlib.contextmanager
def computed(ds: xr.Dataset, folder: Path) -> Iterator[xr.Dataset]:
    """The dataset with no step left to run: as it is if in memory, else read from a store.

    Writers of other formats use it to get each block once, in any order, in bounded memory. The store lies
    with the parts of the output that is being written, or else under `folder`.
    """
    if not is_lazy(ds):
        yield ds
        return
    with contextlib.ExitStack() as stack:
        workspace = active_workspace()
        if workspace is None:
            temporary = stack.enter_context(tempfile.TemporaryDirectory(dir=folder))
            workspace = stack.enter_context(workspace_for(Place.at(temporary) / "computed"))
        workspace.job = workspace.job or Job.of_dataset(ds)
        write_store(ds, workspace.parts / "computed", workspace)
        yield open_store(workspace.parts / "computed")[list(ds.data_vars)]


def _resolved(path: Location) -> Place:
    place, workspace = Place.at(path), active_workspace()
    if workspace is not None and workspace.output == place:
        return workspace.output  # which has the storage options
    return place if place.is_remote else Place(os.path.realpath(place.path))


def _shown(path: Location) -> object:
    place = Place.at(path)
    return place if place.is_remote else path


def _lies_in(inner: Place, outer: Place) -> bool:
    return inner == outer or inner.path.startswith((outer / "").path)


@contextlib.contextmanager
def _new_folder(workspace: Workspace) -> Iterator[str]:
    folder = workspace.folder / "new"
    with folder.explained("create"):
        os.mkdir(folder.path)
    try:
        yield folder.path
    finally:
        folder.remove()


def _move_into_place(store: Place, workspace: Workspace) -> None:
    # Out of the parts first: after an exchange, the old result must never pass for finished blocks.
    with _new_folder(workspace) as folder:
        os.rename(store.path, new := Path(folder) / store.name)
        _publish(new, workspace)


def _copy_into_place(store: Place, workspace: Workspace) -> None:
    target = workspace.output
    (workspace.folder / "in-place").write(b"")
    for name in (".zmetadata", ".zgroup", "zarr.json"):
        (target / name).remove()
    target.remove()
    store.copy_to(target, [name for name in store.sizes() if name != "zarr.json"])
    store.copy_to(target, ["zarr.json"])


def _publish(new: Path, workspace: Workspace) -> None:
    """Move `new` to the output. A failure leaves the old result under its name."""
    target = Path(workspace.output.path)
    workspace.forget_parts()
    if not target.exists() or (new.is_file() and target.is_file()):
        os.replace(new, target)
    elif not _exchange(new, target):
        aside = Path((workspace.folder / "replaced").path)
        try:
            os.replace(target, aside)
            os.replace(new, target)
        finally:
            if aside.exists() and not target.exists():
                os.replace(aside, target)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two paths in one step, if the system and the file system can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    return (
        rename is not None
        and rename(_AT_FDCWD, bytes(first), _AT_FDCWD, bytes(second), _RENAME_EXCHANGE) == 0
    )
