"""Refuse a run that the disk cannot hold, before it starts."""

import os
import shutil
from collections.abc import Iterator, Sequence

import dask
from dask.utils import format_bytes

from hyperspec.engine.graph import Checkpoint
from hyperspec.errors import require
from hyperspec.places import Place
from hyperspec.store.workspace import Workspace


def check_space(workspace: Workspace, marks: Sequence[Checkpoint], store: Place, stored_bytes: int) -> None:
    """Refuse a run that cannot fit, before it starts."""
    scratch = sum(mark.nbytes for mark in marks)
    needs = [("scratch", workspace.scratch, scratch), ("the output", store, stored_bytes)]
    disks: dict[int, list[tuple[str, Place, int]]] = {}
    for purpose, place, size in needs:
        if size and not place.is_remote and dask.config.get("hyperspec.check_space", True):
            disks.setdefault(os.stat(_nearest_existing(place)).st_dev, []).append((purpose, place, size))
    for shared in disks.values():
        free = shutil.disk_usage(_nearest_existing(shared[0][1])).free
        needed = sum(size for *_, size in shared)
        if needed > free:
            needed -= sum(sum(place.sizes().values()) for _, place, _ in shared)  # from an earlier attempt
        sizes = " and ".join(f"{format_bytes(size)} for {purpose}" for purpose, _, size in shared)
        folder = next(folder for folder in _self_and_parents(shared[0][1]) if folder.endswith(".partial"))
        require(
            needed <= free,
            f"There is too little disk space in {os.path.dirname(folder)}: the run needs about {sizes}, and "
            f"{format_bytes(free)} is free. Free some, keep fewer variables, or use another disk. "
            "For data that compresses well, DASK_HYPERSPEC__CHECK_SPACE=False skips this check.",
        )


def _nearest_existing(place: Place) -> str:
    return next(folder for folder in _self_and_parents(place) if os.path.exists(folder))


def _self_and_parents(place: Place) -> Iterator[str]:
    while place.parent != place:
        yield place.path
        place = place.parent
    yield place.path
