"""Arrays that are written block by block, with a record of the finished blocks."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.array.core import slices_from_chunks
from dask.highlevelgraph import HighLevelGraph
from dask.layers import ArraySliceDep
from dask.task_spec import Alias

from hyperspec.engine.chunks import Chunks
from hyperspec.engine.graph import empty_meta
from hyperspec.engine.progress import compute
from hyperspec.errors import require
from hyperspec.places import Place
from hyperspec.store.checksums import is_sound
from hyperspec.store.chunking import chunk_files
from hyperspec.store.digests import code_digest
from hyperspec.store.flushing import start_flushing
from hyperspec.store.workspace import require_permit
from hyperspec.store.zarr_arrays import ZarrArray

Region = tuple[slice, ...]

_RECORD = re.compile(r"([\d.]*)_(\d+)")


@dataclasses.dataclass(frozen=True)
class Part:
    """A Zarr array in `chunks` that divide its blocks. Calling it, as a Dask task, writes one block.

    Each written block leaves an empty file in `records`, named `<corner>_<count>`: where the block begins,
    and what `count_notable` finds in it. A name is written whole or not at all, and one listing reads all.
    """

    target: ZarrArray
    chunks: Chunks
    records: Place
    permit: Place
    is_flushed: bool = False
    """Whether its files are to reach the disk, as those of a result on a local one are."""
    code: str = dataclasses.field(default_factory=code_digest)

    def __call__(self, block: np.ndarray, region: Region) -> np.ndarray:
        require(
            code_digest() == self.code,
            "A worker that joined late has another version of hyperspec. Stop it, and run again.",
        )
        require_permit(self.permit)
        files = chunk_files(region, self.chunks)
        self.target.write(region, block, files)
        if self.is_flushed:
            start_flushing((self._folder / file).path for file in files)
        notable = count_notable(np.asarray(block))
        (self.records / f"{_corner(region)}_{notable}").write(b"")
        return np.full((1,) * len(region), notable)

    def is_all_recorded(self, array: da.Array) -> bool:
        return len(self._recorded()) >= array.npartitions

    def finished(self, array: da.Array) -> dict[int, int]:
        """The count of each finished block, by its number. A record of lost or changed files is void."""
        if not (recorded := self._recorded()):
            return {}
        # An object is whole if it exists. After a crash, a file may be cut off or hold zeros.
        objects = self._folder.sizes() if self._folder.is_remote else None

        def is_intact(file: str) -> bool:
            return is_sound((self._folder / file).read()) if objects is None else bool(objects.get(file))

        return {
            number: recorded[_corner(region)]
            for number, region in enumerate(slices_from_chunks(array.chunks))
            if _corner(region) in recorded and all(map(is_intact, chunk_files(region, self.chunks)))
        }

    @property
    def _folder(self) -> Place:
        return self.target.store / self.target.name

    def _recorded(self) -> dict[str, int]:
        records = filter(None, map(_RECORD.fullmatch, self.records.children()))
        return {record[1]: int(record[2]) for record in records}


def write_parts(parts: Sequence[tuple[Part, da.Array]], label: str, here: bool = False) -> list[int]:
    """Compute the unfinished blocks of these arrays in one pass. Returns each array's count."""
    finished = [part.finished(array) for part, array in parts]
    counts = [sum(blocks.values()) for blocks in finished]
    waiting = {
        number: _writing_tasks(part, array, blocks)
        for number, ((part, array), blocks) in enumerate(zip(parts, finished, strict=True))
        if len(blocks) < array.npartitions
    }
    if waiting:
        results = compute(list(waiting.values()), f"{label} (resumed)" if any(finished) else label, here)
        for number, written in zip(waiting, results, strict=True):
            counts[number] += int(written.sum())
    return counts


def _writing_tasks(part: Part, array: da.Array, finished: dict[int, int]) -> da.Array:
    """One number for each unfinished block: writing the block, and counting what a summary reports."""
    axes = tuple(range(array.ndim))
    meta = empty_meta(array.ndim, np.int64)
    options = {"adjust_chunks": dict.fromkeys(axes, 1), "align_arrays": False, "meta": meta}
    regions = ArraySliceDep(array.chunks)
    every = da.blockwise(part, axes, array, axes, regions, axes, token=f"write-{part.target.name}", **options)
    if not finished:
        return every
    # A row of aliases for the blocks that are left. Dask culls all tasks that only the others need.
    left = [index for number, index in enumerate(np.ndindex(array.numblocks)) if number not in finished]
    name, rest = f"rest-{every.name}", (0,) * (array.ndim - 1)
    aliases = [Alias((name, i, *rest), (every.name, *index)) for i, index in enumerate(left)]
    layer: dict[Any, Alias] = {alias.key: alias for alias in aliases}
    graph = HighLevelGraph.from_collections(name, layer, [every])
    return da.Array(graph, name, ((1,) * len(left), *[(1,)] * len(rest)), meta=meta)


def count_notable(values: np.ndarray) -> int:
    """How many values are NaN or, in a mask, true; or, in a status, other than 1."""
    if values.dtype.kind == "f":
        return int(np.count_nonzero(np.isnan(values)))
    if values.dtype.kind in "iu" and values.itemsize == 1:
        return int(np.count_nonzero(values != 1))
    return int(np.count_nonzero(values)) if values.dtype.kind == "b" else 0


def _corner(region: Region) -> str:
    return ".".join(str(axis.start) for axis in region)
