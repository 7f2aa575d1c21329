"""Give a whole result its name, so that a kill at any moment leaves the old result or the new one."""

import contextlib
import ctypes
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from hyperspec.errors import HyperspecError
from hyperspec.places import Place
from hyperspec.store.flushing import flush_all, flush_names
from hyperspec.store.opening import is_whole_store
from hyperspec.store.workspace import Workspace

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2  # from Linux's fcntl.h and fs.h


class RenameRefusedError(HyperspecError, OSError):
    """The system would not give a whole result its name."""


def recover_from_kill(workspace: Workspace) -> None:
    """Clear up after a run that was killed while it published."""
    output = workspace.output
    if workspace.old_result.exists() and not output.exists():
        os.replace(workspace.old_result.path, output.path)
    if output.is_remote and workspace.in_place_mark.exists() and is_whole_store(output):
        workspace.clear()
    workspace.staging.remove()
    workspace.old_result.remove()


@contextlib.contextmanager
def staging_folder(workspace: Workspace) -> Iterator[str]:
    """An empty folder on the output's disk, from which a result takes its name by one rename."""
    folder = workspace.staging
    with folder.explained("create"):
        os.mkdir(folder.path)
    try:
        yield folder.path
    finally:
        folder.remove()


def publish_store(store: Place, workspace: Workspace) -> None:
    """Put a store that was written among the workspace's parts in the output's place."""
    if workspace.output.is_remote:
        _copy_objects(store, workspace)
        return
    flush_all(store.path)
    # Out of the parts first: after an exchange, the old result must never pass for finished blocks.
    with staging_folder(workspace) as folder:
        new = Path(folder) / store.name
        os.rename(store.path, new)
        try:
            move_into_place(new, workspace)
        except RenameRefusedError:
            os.rename(new, store.path)
            raise


def move_into_place(new: Path, workspace: Workspace) -> None:
    """Rename a file or folder to the output. A refusal leaves the old result, and the finished parts."""
    workspace.forget_parts()
    try:
        _rename(new, workspace)
    except OSError as error:
        workspace.recall_parts()
        raise RenameRefusedError(
            f"Cannot give the result its name {workspace.output}: {error.strerror or error}. If another "
            "program has the old one open, close it. Then run again: the finished blocks are kept."
        ) from error
    flush_names(workspace.output.parent.path)


def _rename(new: Path, workspace: Workspace) -> None:
    output = Path(workspace.output.path)
    if not output.exists() or (new.is_file() and output.is_file()):
        os.replace(new, output)
    elif not _exchange(new, output):
        aside = Path(workspace.old_result.path)
        try:
            os.replace(output, aside)
            os.replace(new, output)
        finally:
            if aside.exists() and not output.exists():
                os.replace(aside, output)


def _copy_objects(store: Place, workspace: Workspace) -> None:
    """Object storage cannot rename. The root file goes first and comes last, so no reader sees a mixture."""
    output = workspace.output
    workspace.in_place_mark.write(b"")
    for name in (".zmetadata", ".zgroup", "zarr.json"):
        (output / name).remove()
    output.remove()
    store.copy_to(output, [name for name in store.sizes() if name != "zarr.json"])
    store.copy_to(output, ["zarr.json"])


def _exchange(first: Path, second: Path) -> bool:
    """Swap two paths in one step, if the system and the file system can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if rename is None:
        return False
    return bool(rename(_AT_FDCWD, bytes(first), _AT_FDCWD, bytes(second), _RENAME_EXCHANGE) == 0)
