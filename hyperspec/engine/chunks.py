"""Chunk planning: how large a block is, and how frames become spectra in bounded memory."""

import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks, slices_from_chunks
from dask.core import flatten
from dask.layers import ArraySliceDep

from hyperspec.engine.client import active_client
from hyperspec.engine.graph import checkpoint, empty_meta, lazy_array, source_of, split_single_block
from hyperspec.engine.memory import block_bytes, thread_budget
from hyperspec.model import FRAME_DIMS

Chunks = tuple[int, ...]

_SMALLEST_BLOCK = 2**18  # elements; below this, scheduling costs more than it shares out
_LARGE_ENOUGH = 2**21  # elements; merging such blocks costs more than it saves
_MANY_BLOCKS = 2**14  # unless there are so many that planning them takes long
_BLOCKS_WANTED = 16  # enough to keep the cores of a workstation busy to the end
_LEAST_WINDOW_SHARE = 4  # a window is taken to be at least a quarter of the array that it comes from
_MOST_HELD_BYTES = 640 * 2**20  # whatever the budget, so that memory does not grow with the data
SMALLEST_STORE_CHUNK_BYTES = 2**18  # Zarr costs about 0.5 ms a chunk


def block_elements(shape: Sequence[int], dtype: Any) -> int:
    """Elements in one block. 16-bit input counts as the float32 that it becomes."""
    return min(_most_elements(shape, dtype), max(math.prod(shape) // _BLOCKS_WANTED, _SMALLEST_BLOCK))


def _most_elements(shape: Sequence[int], dtype: Any) -> int:
    itemsize = max(np.dtype(dtype).itemsize, 4)
    return block_bytes(math.prod(shape) * itemsize) // itemsize


def plan_blocks(
    shape: Sequence[int], dtype: Any, whole: Sequence[int], unit: Sequence[Any] | None = None
) -> Chunks:
    """Block sizes that hold the axes in `whole` entirely, and are multiples of `unit` along the others."""
    sizes = [n if axis in whole else min(unit[axis] if unit else 1, n) for axis, n in enumerate(shape)]
    sizes = [max(size, 1) for size in sizes]
    target = block_elements(shape, dtype)
    for axis in reversed(range(len(shape))):  # the last axis first, which keeps a block contiguous
        sizes[axis] = max(min(shape[axis], sizes[axis] * max(target // math.prod(sizes), 1)), 1)
    return tuple(sizes)


def reading_chunks(dims: Sequence[Hashable], shape: Sequence[int], dtype: Any, native: Chunks) -> Chunks:
    """Blocks for a file that is stored in pieces of `native`: frames in groups, and no piece read twice."""
    spectral = [axis for axis, dim in enumerate(dims) if dim not in FRAME_DIMS and native[axis] < shape[axis]]
    framed = all(dim in dims for dim in FRAME_DIMS)
    tiled = framed and any(native[dims.index(dim)] < shape[dims.index(dim)] for dim in FRAME_DIMS)
    # Tiles of frame groups serve both as frames and as spectra, so long as they are not merged yet.
    if tiled and spectral and math.prod(native) * np.dtype(dtype).itemsize >= SMALLEST_STORE_CHUNK_BYTES:
        return native
    return plan_blocks(shape, dtype, (), native)


def with_whole_axes(array: da.Array, whole: Sequence[int], share_out: bool, held: bool = False) -> da.Array:
    """The array in blocks of a good size that hold the axes in `whole` entirely.

    Blocks are merged where that is enough. Otherwise the array is turned: `save` writes it to a scratch
    store and reads it back the other way, where Dask's own rechunk would hold all of it in memory.
    With `share_out`, for costly work, a few large blocks are split so that no core stays idle.
    With `held`, for light work that reads it once, an array that fits the budget is turned in memory.
    """
    shape, dtype = array.shape, array.dtype
    source = source_of(array)
    # `merged` joins the pieces that the array comes in, and `free` is the best plan if those did not matter.
    merged = plan_blocks(shape, dtype, whole, source.native if source else array.chunksize)
    free = plan_blocks(shape, dtype, whole)
    # A window of a very large array keeps that array's large blocks.
    limit = max(2 * _most_elements((_LEAST_WINDOW_SHARE, *shape), dtype), math.prod(free))
    if all(array.numblocks[axis] == 1 for axis in whole):  # only the size of the blocks may be wrong
        size = math.prod(array.chunksize)
        if size > limit or (share_out and size > 4 * math.prod(free)):
            return array.rechunk(free, method="tasks")
        many = array.npartitions > _MANY_BLOCKS
        large_enough = math.prod(free) / 2 if many else min(math.prod(free) / 4, _LARGE_ENOUGH)
        if size >= large_enough:
            return array
    if math.prod(merged) <= limit:
        return rechunk(array, merged if source else tuple(map(_join_neighbours, array.chunks, merged)))
    grouped = rechunk(array, grouped_chunks(array))
    if held and active_client() is None and array.nbytes <= min(_MOST_HELD_BYTES, thread_budget() // 2):
        return _turn_in_memory(grouped, free)
    return checkpoint(grouped, chunks=free)


def join_blocks(array: xr.DataArray, dims: Sequence[Hashable]) -> xr.DataArray:
    """A small array in one block along these dimensions. xarray's `chunk` would import distributed."""
    if array.chunks is None:
        return array
    chunks = tuple(-1 if dim in dims else sizes for dim, sizes in array.variable.chunksizes.items())
    return array.copy(data=rechunk(array.data, chunks))


def checkpoint_for_cube(array: xr.DataArray, cube: xr.DataArray, label: str) -> xr.DataArray:
    """A checkpoint that the blocks of `cube` will need, such as a fit for each pixel.

    It is cut as the cube is. A task that cut it afterwards might run last, and keep every block waiting.
    """
    if cube.chunks is not None:
        chunks = tuple(cube.variable.chunksizes.get(dim, -1) for dim in array.dims)
        array = array.copy(data=rechunk(array.data, chunks))
    return checkpoint(array, label)


def _turn_in_memory(array: da.Array, chunks: Chunks) -> da.Array:
    """The array in other blocks, each copied straight from all the old ones. Dask's rechunk copies twice."""
    blocks = normalize_chunks(chunks, array.shape)
    gather = functools.partial(_gather_block, places=slices_from_chunks(array.chunks))
    axes, old = tuple(range(array.ndim)), tuple(range(array.ndim, 2 * array.ndim))
    options = {"meta": empty_meta(array.ndim, array.dtype), "align_arrays": False, "token": "gather"}
    new_axes = dict(enumerate(blocks))
    return da.blockwise(gather, axes, array, old, ArraySliceDep(blocks), axes, new_axes=new_axes, **options)


def _gather_block(
    nested: list[Any], region: tuple[slice, ...], places: list[tuple[slice, ...]]
) -> np.ndarray:
    blocks = list(flatten(nested))
    out = np.empty([axis.stop - axis.start for axis in region], blocks[0].dtype)
    for block, place in zip(blocks, places, strict=True):
        out[_overlap(region, place)] = block[_overlap(place, region)]
    return out


def _overlap(box: tuple[slice, ...], other: tuple[slice, ...]) -> tuple[slice, ...]:
    """The part of `box` that `other` covers, counted from its own corner."""
    pairs = zip(box, other, strict=True)
    return tuple(slice(max(b.start - a.start, 0), max(b.stop - a.start, 0)) for a, b in pairs)


def _join_neighbours(sizes: Chunks, most: int) -> Chunks:
    """Neighbours joined up to a length of `most`. No block is cut, which would cost further tasks."""
    joined = [0]
    for size in sizes:
        if joined[-1] and joined[-1] + size > most:
            joined.append(0)
        joined[-1] += size
    return tuple(joined)


def rechunk(array: da.Array, chunks: Any) -> da.Array:
    """The array in other blocks, read that way from its file where it comes straight from one."""
    wanted = normalize_chunks(chunks, array.shape)
    if wanted == array.chunks:
        return array
    source = source_of(array)
    if source and all(c % n == 0 for cs, n in zip(wanted, source.native, strict=True) for c in cs[:-1]):
        return lazy_array(
            source.read, array.shape, array.dtype, wanted, source.native, source.token, source.places
        )
    if array.npartitions == 1 and array.nbytes <= block_bytes():
        return split_single_block(array, wanted)
    return array.rechunk(wanted, method="tasks")


def grouped_chunks(array: da.Array) -> Chunks:
    """Blocks of a good size that are whole multiples of the array's own."""
    return plan_blocks(array.shape, array.dtype, (), array.chunksize)
