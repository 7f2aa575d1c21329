"""Marked layers in a Dask graph (sources, checkpoints and watches), and arrays that take few tasks."""

import dataclasses
import functools
import math
import operator
import uuid
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks, slices_from_chunks
from dask.highlevelgraph import HighLevelGraph, Layer
from dask.task_spec import Task, TaskRef
from dask.tokenize import tokenize

from hyperspec.places import Place

Reader = Callable[[tuple[slice, ...]], np.ndarray]
"""Returns one block of an array. It is pickled into the graph, so it holds paths and never open files."""

Labelled = TypeVar("Labelled", xr.DataArray, da.Array)

_MARK = "hyperspec"
_HASHED_BYTES = 64 * 2**20  # hashing more takes longer than a resumed run could save
# How Dask and xarray name the layers that read no file.
_MADE_IN_MEMORY = ("array-", "xarray-", "full", "zeros", "ones", "arange-", "linspace-", "empty")


@dataclasses.dataclass(frozen=True)
class Source:
    """Marks an array that comes straight from files. See `lazy_array`."""

    read: Reader
    native: tuple[int, ...]
    token: str
    places: tuple[Place, ...]


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """Computed in a pass of its own as `written_name`, and read back in `chunks` as `name`."""

    name: str
    chunks: tuple[tuple[int, ...], ...]
    written_name: str
    written_chunks: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    label: str
    late: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(sum, self.chunks))

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def is_turn(self) -> bool:
        """Whether it is read back in other blocks than it is written in."""
        return self.chunks != self.written_chunks


@dataclasses.dataclass(frozen=True)
class Watch:
    """Marks a layer that only looks at the blocks of the array `watched_name`."""

    watched_name: str


def lazy_array(
    read: Reader,
    shape: tuple[int, ...],
    dtype: Any,
    chunks: Any,
    native: tuple[int, ...],
    token: str,
    places: tuple[Place, ...] = (),
) -> da.Array:
    """A Dask array whose blocks `read` returns.

    `native` is the smallest piece that can be read without waste, which lets the planner choose other
    blocks later. `token` must change whenever the data does, and `places` are the files that `read` opens.
    """
    blocks = normalize_chunks(chunks, shape)
    name = f"read-{tokenize(token, blocks)}"
    graph = HighLevelGraph.from_collections(name, reading_layer(name, read, blocks))
    array = da.Array(graph, name, blocks, meta=empty_meta(len(shape), dtype))
    return _with_mark(array, Source(read, native, token, places))


def array_in_blocks(values: np.ndarray, chunks: Any) -> da.Array:
    """An array in memory as blocks. `from_array` would copy and hash a whole cube."""
    if values.nbytes <= 2**20:
        return da.from_array(values, chunks=chunks)
    chunks = normalize_chunks(chunks, values.shape)
    # A name that follows from the content lets a resumed run recognise the array.
    name = f"array-{tokenize(values, chunks) if values.nbytes <= _HASHED_BYTES else uuid.uuid4().hex}"
    places = zip(np.ndindex(*map(len, chunks)), slices_from_chunks(chunks), strict=True)
    return da.Array({(name, *index): values[region] for index, region in places}, name, chunks, values.dtype)


def reading_layer(name: str, read: Reader, chunks: tuple[tuple[int, ...], ...]) -> Layer:
    """A layer that calls `read` with the slices of each block, and fuses with the work after it."""
    # `from_array` marks its tasks as producing data, so that a cluster does not read ahead of the work.
    stored, meta = _Readable(read, tuple(map(sum, chunks))), empty_meta(len(chunks), _Readable.dtype)
    array = da.from_array(stored, chunks, name=name, getitem=_read_block, meta=meta, inline_array=True)
    return array.dask.layers[name]


class _Readable:
    """A reader in the form that `from_array` takes."""

    dtype = np.dtype(np.uint8)  # any will do, since only the layer is kept

    def __init__(self, read: Reader, shape: tuple[int, ...]) -> None:
        self.read, self.shape = read, shape


def _read_block(stored: _Readable, region: tuple[slice, ...]) -> np.ndarray:
    return stored.read(region)


def split_single_block(array: da.Array, chunks: tuple[tuple[int, ...], ...]) -> da.Array:
    """An array of one block, cut up by one task a block, where Dask's rechunk takes two."""
    name, whole = f"slice-{tokenize(array.name, chunks)}", TaskRef((array.name, *[0] * array.ndim))
    places = zip(np.ndindex(*map(len, chunks)), slices_from_chunks(chunks), strict=True)
    layer: dict[Any, Task] = {(name, *i): Task((name, *i), operator.getitem, whole, at) for i, at in places}
    graph = HighLevelGraph.from_collections(name, layer, [array])  # type: ignore[list-item]
    return da.Array(graph, name, chunks, meta=empty_meta(array.ndim, array.dtype))


def take_points(array: xr.DataArray, dim: str, indices: np.ndarray) -> xr.DataArray:
    """`isel` at a few ascending indices, into one block along `dim` and by one task for each block."""
    if array.chunks is None:
        return array.isel({dim: indices})
    data, axis = array.data, array.get_axis_num(dim)
    starts = np.cumsum([0, *data.chunks[axis]])
    owners = np.searchsorted(starts, indices, side="right") - 1
    needed = np.unique(owners).tolist()
    offsets = [(indices[owners == owner] - starts[owner]).tolist() for owner in needed]
    name, pick = f"pick-{tokenize(data.name, axis, indices)}", functools.partial(_pick, offsets, axis)
    chunks = (*data.chunks[:axis], (indices.size,), *data.chunks[axis + 1 :])
    layer: dict[Any, Task] = {}
    for index in np.ndindex(*map(len, chunks)):
        keys = [(data.name, *index[:axis], owner, *index[axis + 1 :]) for owner in needed]
        layer[name, *index] = Task((name, *index), pick, *map(TaskRef, keys))
    graph = HighLevelGraph.from_collections(name, layer, [data])
    coords = array.coords.to_dataset().isel({dim: indices}, missing_dims="ignore").coords
    blocks = da.Array(graph, name, chunks, meta=empty_meta(data.ndim, data.dtype))
    return xr.DataArray(blocks, coords, array.dims, attrs=array.attrs)


def _pick(offsets: list[list[int]], axis: int, *blocks: np.ndarray) -> np.ndarray:
    return np.concatenate([block.take(at, axis) for block, at in zip(blocks, offsets, strict=True)], axis)


def is_lazy(ds: xr.Dataset) -> bool:
    """Whether any variable is still to be computed."""
    return any(variable.chunks is not None for variable in ds.variables.values())


def source_of(array: da.Array) -> Source | None:
    """How the array is read, if it comes straight from a file."""
    mark = _mark_of(array.dask.layers[array.name])
    return mark if isinstance(mark, Source) else None


def sources_in(graph: HighLevelGraph) -> tuple[list[Source], bool]:
    """The arrays that a graph reads from files, and whether all else in it comes from memory."""
    roots = {name: _mark_of(graph.layers[name]) for name, needs in graph.dependencies.items() if not needs}
    sources = [mark for mark in roots.values() if isinstance(mark, Source)]
    unknown = [name for name, mark in roots.items() if mark is None and not name.startswith(_MADE_IN_MEMORY)]
    return sources, not unknown and all(source.places for source in sources)


def checkpoint(
    array: Labelled, label: str = "turning", *, chunks: tuple[int, ...] | None = None, late: bool = False
) -> Labelled:
    """Mark an array that needs a whole pass over the data, and that later blocks depend on.

    Left to itself, Dask keeps every block in memory until that pass is over. `save` computes the marked array
    first, into a scratch store, and then streams the blocks again. A `late` one is needed by small results
    alone, so it may be computed along with the cube. With `chunks`, it is read back in those blocks: a turn.
    The values are unchanged, and so is an array in memory.
    """
    if isinstance(array, xr.DataArray):
        return array if array.chunks is None else array.copy(data=checkpoint(array.data, label, late=late))
    readable = array if chunks is None else array.rechunk(chunks, method="tasks")
    name = f"checkpoint-{tokenize(readable.name, late)}"
    axes = tuple(range(array.ndim))
    marked = da.blockwise(
        _pass_through, axes, readable, axes, name=name, meta=empty_meta(array.ndim, array.dtype)
    )
    return _with_mark(
        marked, Checkpoint(name, marked.chunks, array.name, array.chunks, array.dtype, label, late)
    )


def watch(array: da.Array, look: Callable[[np.ndarray], np.ndarray]) -> da.Array:
    """The array with each block passed through `look`, which returns it unchanged."""
    axes, meta = tuple(range(array.ndim)), empty_meta(array.ndim, array.dtype)
    return _with_mark(da.blockwise(look, axes, array, axes, token="watch", meta=meta), Watch(array.name))


def without_watch(array: da.Array) -> da.Array:
    """Undo `watch`, if it was the last thing done to the array."""
    mark = _mark_of(array.dask.layers[array.name])
    if not isinstance(mark, Watch):
        return array
    return array_in_graph(array.dask, mark.watched_name, array.chunks, array.dtype)


def checkpoints_in(graph: HighLevelGraph, names: Iterable[str], nearest: bool = False) -> list[Checkpoint]:
    """The checkpoints that these layers depend on, in an order that is the same in every process.

    With `nearest`, those that they reach only through another checkpoint are left out.
    """
    found, seen, waiting = [], set(), list(names)
    while waiting:
        name = waiting.pop()
        if name not in seen:
            seen.add(name)
            mark = _mark_of(graph.layers[name])
            if isinstance(mark, Checkpoint):
                found.append(mark)
            if not (nearest and isinstance(mark, Checkpoint)):
                waiting.extend(sorted(graph.dependencies[name]))
    return found


def with_layers(graph: HighLevelGraph, layers: Mapping[str, Layer]) -> HighLevelGraph:
    """The graph with some layers replaced by ones that depend on nothing."""
    return HighLevelGraph({**graph.layers, **layers}, {**graph.dependencies, **{n: set() for n in layers}})


def array_in_graph(
    graph: HighLevelGraph, name: str, chunks: tuple[tuple[int, ...], ...], dtype: Any
) -> da.Array:
    """The array of this name in a graph."""
    return da.Array(graph.cull_layers([name]), name, chunks, meta=empty_meta(len(chunks), dtype))


def empty_meta(ndim: int, dtype: Any) -> np.ndarray:
    """Tells Dask the type of a result, which it would otherwise find by a trial call."""
    return np.empty((0,) * ndim, dtype)


def _with_mark(array: da.Array, mark: Source | Checkpoint | Watch) -> da.Array:
    array.dask.layers[array.name].collection_annotations[_MARK] = mark
    return array


def _mark_of(layer: Layer) -> object:
    return (layer.collection_annotations or {}).get(_MARK)


def _pass_through(block: np.ndarray) -> np.ndarray:
    return block
