"""Arrays that are written block by block, with a record of the finished blocks."""

import dataclasses
import functools
import itertools
import math
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import zarr
from dask.array.core import slices_from_chunks
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.layers import ArraySliceDep
from dask.task_spec import Alias
from dask.utils import format_bytes

from hyperspec.engine.chunks import Chunks, divisor_near, rechunked
from hyperspec.engine.graph import Checkpoint, array_in, empty_meta, reading_layer
from hyperspec.engine.identity import code_digest
from hyperspec.engine.memory import held_bytes
from hyperspec.engine.places import Place
from hyperspec.engine.progress import compute
from hyperspec.engine.workspace import Workspace, require_permit
from hyperspec.engine.zarr_arrays import ZarrArray
from hyperspec.errors import require

Region = tuple[slice, ...]


@dataclasses.dataclass(frozen=True)
class Part:
    """A Zarr array in `chunks` that divide its blocks. Each written block leaves an empty file in `records`,
    named by the block's corner, what a summary counts in it, and the size of its files."""

    target: ZarrArray
    chunks: Chunks
    records: Place
    permit: Place
    code: str = dataclasses.field(default_factory=code_digest)

    def __call__(self, block: np.ndarray, region: Region) -> np.ndarray:
        require(
            code_digest() == self.code,
            "A worker that joined late has another version of hyperspec. Stop it, and run again.",
        )
        require_permit(self.permit)
        self.target.write(region, block, self._files(region))
        marked = count_marked(np.asarray(block))
        files = self.target.store / self.target.name
        # On a disk, a chunk that holds only the fill value has no file.
        paths = [] if files.is_remote else [(files / name).path for name in self._files(region)]
        size = sum(map(os.path.getsize, filter(os.path.exists, paths)))
        (self.records / f"{_corner(region)}_{marked}_{size}").write(b"")
        return np.full((1,) * len(region), marked)

    def finished(self, array: da.Array) -> dict[int, int]:
        """The count of each finished block, by its number. A record whose files are gone or cut is void."""
        recorded: dict[str, list[tuple[int, int]]] = {}
        for name in self.records.children():
            corner, marked, size = name.split("_")
            recorded.setdefault(corner, []).append((int(marked), int(size)))
        if not recorded:
            return {}
        sizes, found = (self.target.store / self.target.name).sizes(), {}
        for number, region in enumerate(slices_from_chunks(array.chunks)):
            for count, total in recorded.get(_corner(region), ()):
                present = [sizes.get(file, 0) for file in self._files(region)]
                if all(present) if self.target.store.is_remote else sum(present) == total:
                    found[number] = count
        return found

    def _files(self, region: Region) -> list[str]:
        spans = [range(s.start // n, math.ceil(s.stop / n)) for s, n in zip(region, self.chunks, strict=True)]
        return ["/".join(["c", *map(str, index)]) for index in itertools.product(*spans)]


def write_parts(parts: Sequence[tuple[Part, da.Array]], label: str, here: bool = False) -> list[int]:
    """Compute the unfinished blocks of these arrays in one pass. Returns each array's count."""
    finished = [part.finished(array) for part, array in parts]
    counts = [sum(blocks.values()) for blocks in finished]
    waiting = {
        number: _writes(part, array, blocks)
        for number, ((part, array), blocks) in enumerate(zip(parts, finished, strict=True))
        if len(blocks) < array.npartitions
    }
    if waiting:
        results = compute(list(waiting.values()), f"{label} (resumed)" if any(finished) else label, here)
        for number, written in zip(waiting, results, strict=True):
            counts[number] += int(written.sum())
    return counts


def _writes(part: Part, array: da.Array, finished: dict[int, int]) -> da.Array:
    """One number for each unfinished block: writing the block, and counting what a summary reports."""
    axes = tuple(range(array.ndim))
    meta = empty_meta(array.ndim, np.int64)
    options = {"adjust_chunks": dict.fromkeys(axes, 1), "align_arrays": False, "meta": meta}
    regions = ArraySliceDep(array.chunks)
    every = da.blockwise(part, axes, array, axes, regions, axes, token=f"write-{part.target.name}", **options)
    if not finished:
        return every
    left = [index for number, index in enumerate(np.ndindex(array.numblocks)) if number not in finished]
    name, rest = f"rest-{every.name}", (0,) * (array.ndim - 1)
    aliases = [Alias((name, i, *rest), (every.name, *index)) for i, index in enumerate(left)]
    layer: dict[Any, Alias] = {alias.key: alias for alias in aliases}
    graph = HighLevelGraph.from_collections(name, layer, [every])
    return da.Array(graph, name, ((1,) * len(left), *[(1,)] * len(rest)), meta=meta)


def scratch_part(workspace: Workspace, mark: Checkpoint, array: da.Array) -> tuple[Part, da.Array]:
    """The array that holds a checkpoint, in chunks that suit both its writers and its readers."""
    array = rechunked(array, array.chunksize)
    chunks = tuple(
        divisor_near(int(written), min(int(written), max(read)), exact=blocks > 1)
        for written, blocks, read in zip(array.chunksize, array.numblocks, mark.chunks, strict=True)
    )
    name = _scratch_name(mark)
    metadata: dict[str, Any] = {}
    zarr.create_array(metadata, shape=array.shape, dtype=array.dtype, chunks=chunks, compressors=None)
    (workspace.scratch / name / "zarr.json").write(metadata["zarr.json"].to_bytes())
    target = ZarrArray(workspace.scratch, name)
    return Part(target, chunks, workspace.parts / "done" / name, workspace.permit), array


def read_back(workspace: Workspace, mark: Checkpoint) -> Layer:
    """A small checkpoint is loaded at once: Dask might run it last, and hold every block until then."""
    read = functools.partial(_read, ZarrArray(workspace.scratch, _scratch_name(mark)), workspace.permit)
    if mark.is_turn or mark.nbytes > held_bytes():
        return reading_layer(mark.name, read, mark.chunks)
    # A new name, since a cluster may still hold an earlier run's, from data that has changed since.
    name = f"held-{uuid.uuid4().hex}"
    graph = HighLevelGraph.from_collections(name, reading_layer(name, read, mark.chunks))
    held = dict(array_in(graph, name, mark.chunks, mark.dtype).persist().dask)
    return MaterializedLayer({(mark.name, *key[1:]): block for key, block in held.items()})


def _read(scratch: ZarrArray, permit: Place, region: Region) -> np.ndarray:
    block = scratch.read(region)
    require_permit(permit)  # chunks that were moved or deleted meanwhile have been read as zeros
    return block


def check_space(workspace: Workspace, marks: Sequence[Checkpoint], store: Place, stored_bytes: int) -> None:
    """Refuse a run that cannot fit, before it starts."""
    scratch = sum(mark.nbytes for mark in marks)
    needs = [("scratch", workspace.scratch, scratch), ("the output", store, stored_bytes)]
    disks: dict[int, list[tuple[str, Place, int]]] = {}
    for purpose, place, size in needs:
        if size and not place.is_remote and dask.config.get("hyperspec.check_space", True):
            disks.setdefault(os.stat(_existing(place)).st_dev, []).append((purpose, place, size))
    for shared in disks.values():
        free = shutil.disk_usage(_existing(shared[0][1])).free
        needed = sum(size for *_, size in shared)
        if needed > free:
            needed -= sum(sum(place.sizes().values()) for _, place, _ in shared)  # from an earlier attempt
        sizes = " and ".join(f"{format_bytes(size)} for {purpose}" for purpose, _, size in shared)
        folder = next(folder for folder in _upwards(shared[0][1]) if folder.endswith(".partial"))
        require(
            needed <= free,
            f"There is too little disk space in {os.path.dirname(folder)}: the run needs about {sizes}, and "
            f"{format_bytes(free)} is free. Free some, keep fewer variables, or use another disk. "
            "For data that compresses well, DASK_HYPERSPEC__CHECK_SPACE=False skips this check.",
        )


def count_marked(values: np.ndarray) -> int:
    """How many values are NaN or, in a mask, true; or, in a status, other than 1."""
    if values.dtype.kind == "f":
        return int(np.count_nonzero(np.isnan(values)))
    if values.dtype.kind in "iu" and values.itemsize == 1:
        return int(np.count_nonzero(values != 1))
    return int(np.count_nonzero(values)) if values.dtype.kind == "b" else 0


def _scratch_name(mark: Checkpoint) -> str:
    return mark.name[: len("checkpoint-") + 20]


def _corner(region: Region) -> str:
    return ".".join(str(axis.start) for axis in region)


def _existing(place: Place) -> str:
    return next(folder for folder in _upwards(place) if os.path.exists(folder))


def _upwards(place: Place) -> Iterator[str]:
    while place.parent != place:
        yield place.path
        place = place.parent
    yield place.path
