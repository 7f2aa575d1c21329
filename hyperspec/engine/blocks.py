"""The block mapper: runs NumPy functions over labelled arrays, lazily or in memory.

It owns axis order, types, chunking and declared outputs, so that steps hold no graph code.
"""

import dataclasses
import functools
import math
import operator
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import dask.array as da
import dask.threaded
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks, slices_from_chunks
from dask.core import flatten

from hyperspec.engine.chunks import plan_blocks, rechunk, with_whole_axes
from hyperspec.engine.graph import array_in_blocks, empty_meta
from hyperspec.engine.memory import block_bytes
from hyperspec.engine.progress import run_here
from hyperspec.engine.tasks import BlockTask, Dims, RowFunction, plan_operands
from hyperspec.errors import require
from hyperspec.model import FRAME_DIMS, float_dtype, spectral_dim, units_of


@dataclasses.dataclass(frozen=True)
class Output:
    """One result of a mapped function.

    `dims` are its dimensions for a single spectrum or frame: `()` for a number, the spectral dimension for a
    spectrum, or new ones. `dtype` defaults to the cube's float type and `units` to those of the signal.
    """

    dims: tuple[str, ...] = ()
    dtype: Any = None
    units: str | None = None
    long_name: str | None = None
    attrs: Mapping[str, Any] = dataclasses.field(default_factory=dict)


def map_spectra(
    func: Callable[..., Any],
    signal: xr.DataArray,
    *extras: xr.DataArray,
    outputs: Mapping[str, Output],
    sizes: Mapping[str, int] | None = None,
    contiguous: bool = True,
) -> dict[str, xr.DataArray]:
    """Run `func(spectra, *extras)` on blocks of whole spectra.

    `spectra` is a `(n, points)` array of the cube's float type, which `func` must not change. It is
    C-contiguous, unless `contiguous=False` allows a transposed view and saves a copy. Each extra is broadcast
    over the spectra and comes as `(n, *its other dimensions)`. `func` returns one `(n, ...)` array for each
    output, as a tuple if there are several. `sizes` gives the length of each new or resized dimension. Bind
    other arguments with `functools.partial` on a module-level function.
    """
    rows = RowFunction(func, contiguous)
    return map_arrays(rows, signal, *extras, core=(spectral_dim(signal),), outputs=outputs, sizes=sizes)


def map_frames(
    func: Callable[..., Any],
    signal: xr.DataArray,
    *extras: xr.DataArray,
    outputs: Mapping[str, Output],
    sizes: Mapping[str, int] | None = None,
) -> dict[str, xr.DataArray]:
    """As `map_spectra`, on blocks of whole images: `func` gets `(n, y, x)`."""
    return map_arrays(RowFunction(func, True), signal, *extras, core=FRAME_DIMS, outputs=outputs, sizes=sizes)


def map_arrays(
    func: Callable[..., Any],
    signal: xr.DataArray,
    *extras: xr.DataArray,
    core: Dims = (),
    outputs: Mapping[str, Output],
    sizes: Mapping[str, int] | None = None,
) -> dict[str, xr.DataArray]:
    """Run `func` on blocks that hold the `core` dimensions whole, without flattening or converting them.

    Each array comes with the other dimensions of `signal` first (of length 1 where it lacks one), then its
    own. With no `core`, this is a pointwise map that works on any chunking.
    """
    loop = tuple(dim for dim in signal.dims if dim not in core)
    lengths: dict[Any, int] = dict(signal.sizes)
    lengths.update(sizes or {})
    for name, output in outputs.items():
        for dim in output.dims:
            require(
                dim in lengths, f"Output {name!r} has the new dimension {dim!r}: give its length in sizes."
            )
    dtypes = [np.dtype(o.dtype or float_dtype(signal.dtype)) for o in outputs.values()]
    shapes = [tuple(lengths[dim] for dim in output.dims) for output in outputs.values()]
    task = BlockTask(
        func, plan_operands(signal, extras, loop, core), len(loop), tuple(outputs), shapes, dtypes
    )
    variables = [array.variable for array in (signal, *extras)]
    results: Sequence[Any]
    if any(variable.chunks is not None for variable in variables):
        results = _map_lazily(task, _chunk_alike(variables, loop, core, isinstance(func, RowFunction)), loop)
    else:
        results = _map_in_memory(task, variables, loop, core)
    changed = {dim for dim in core if lengths[dim] != signal.sizes[dim]}
    return {
        name: _label_result(data, signal, (*loop, *output.dims), changed, name, output)
        for (name, output), data in zip(outputs.items(), results, strict=True)
    }


def sum_blocks(
    func: Callable[..., np.ndarray],
    signal: xr.DataArray,
    *extras: xr.DataArray,
    over: Dims,
    core: Dims = (),
    sizes: Mapping[str, int],
) -> xr.DataArray:
    """Add up, in float64 and in a fixed order, what `func` returns for each block.

    Blocks come as in `map_arrays`. `func` sums a block over the dimensions in `over` and returns an array of
    the remaining loop dimensions followed by those in `sizes`. Only very large frames are turned first.
    """
    loop = tuple(dim for dim in signal.dims if dim not in core)
    axes = tuple(loop.index(dim) for dim in over)
    shape = tuple(sizes.values())
    operands = plan_operands(signal, extras, loop, core)
    task = BlockTask(func, operands, len(loop), ("sum",), [shape], [np.dtype(np.float64)], summed=axes)
    variables = [array.variable for array in (signal, *extras)]
    lazy = any(variable.chunks is not None for variable in variables)
    total: Any
    if not lazy and signal.size <= math.prod(plan_blocks(signal.shape, signal.dtype, ())):
        total = task(*(variable.values for variable in variables))[0].squeeze(axes)
    else:
        chunked = _chunk_alike(variables, loop, core, False)
        block = dict(zip(signal.dims, chunked[0].data.chunksize, strict=True))
        kept = [block[dim] for dim in loop if dim not in over]
        if lazy and 8 * math.prod([*kept, *shape]) > 2 * block_bytes(signal.nbytes):
            # Partial sums of large frames would fill the memory: turn, so that each tile is summed alone.
            whole = [signal.dims.index(dim) for dim in (*core, *over)]
            turned = xr.Variable(signal.dims, with_whole_axes(chunked[0].data, whole, False))
            chunked = _chunk_alike([turned, *variables[1:]], loop, core, False)
        (total,) = _map_lazily(task, chunked, loop)
        if axes:
            meta = empty_meta(total.ndim - len(axes), np.float64)
            options = {"concatenate": False, "split_every": 2, "dtype": np.float64, "meta": meta}
            total = da.reduction(total, _keep_block, _add_blocks, axes, name="add", **options)
        if not lazy:
            total = total.compute(scheduler=_local_scheduler())
    dims = (*(dim for dim in loop if dim not in over), *sizes)
    changed = {dim for dim, size in sizes.items() if signal.sizes.get(dim) != size}
    return _label_result(total, signal, dims, changed, "sum", Output())


def _chunk_alike(variables: list[xr.Variable], loop: Dims, core: Dims, share_out: bool) -> list[xr.Variable]:
    """Plan the blocks of the signal, and cut the other inputs to match."""
    signal = variables[0]
    whole = [signal.dims.index(dim) for dim in core]
    if signal.chunks is None:
        data = array_in_blocks(signal.values, plan_blocks(signal.shape, signal.dtype, whole))
    else:
        data = with_whole_axes(signal.data, whole, share_out)
    along = dict(zip(signal.dims, data.chunks, strict=True))
    chunked = [xr.Variable(signal.dims, data)]
    for extra in variables[1:]:
        chunks = tuple(along[dim] if dim in loop else (size,) for dim, size in extra.sizes.items())
        data = array_in_blocks(extra.values, chunks) if extra.chunks is None else rechunk(extra.data, chunks)
        chunked.append(xr.Variable(extra.dims, data))
    return chunked


def _map_lazily(task: BlockTask, variables: list[xr.Variable], loop: Dims) -> list[da.Array]:
    """One task a block. Several outputs come as a tuple, and further tasks take it apart."""
    arguments = [item for variable in variables for item in (variable.data, variable.dims)]
    new_axes = [{f"output {i}": n for i, n in enumerate(shape)} for shape in task.shapes]
    metas = [empty_meta(len(loop) + len(s), dtype) for s, dtype in zip(task.shapes, task.dtypes, strict=True)]
    options: dict[str, Any] = {"token": task.label, "align_arrays": False}
    if len(task.names) == 1:
        options["adjust_chunks"] = {loop[axis]: 1 for axis in task.summed}
        axes = (*loop, *new_axes[0])
        return [da.blockwise(task.single, axes, *arguments, new_axes=new_axes[0], meta=metas[0], **options)]
    packed = da.blockwise(task, loop, *arguments, meta=empty_meta(len(loop), object), **options)
    return [
        da.blockwise(
            operator.getitem, (*loop, *new), packed, loop, i, None, new_axes=new, meta=meta, token=name
        )
        for i, (name, new, meta) in enumerate(zip(task.names, new_axes, metas, strict=True))
    ]


def _map_in_memory(
    task: BlockTask, variables: list[xr.Variable], loop: Dims, core: Dims
) -> Sequence[np.ndarray]:
    """Block by block on local threads, straight into the results, so that nothing is concatenated."""
    signal = variables[0]
    values = [variable.values for variable in variables]
    blocks = plan_blocks(signal.shape, signal.dtype, [signal.dims.index(dim) for dim in core])
    if blocks == signal.shape:
        return task(*values)
    loop_shape = tuple(signal.sizes[dim] for dim in loop)
    results = [np.empty(loop_shape + s, dtype) for s, dtype in zip(task.shapes, task.dtypes, strict=True)]

    def fill(region: Mapping[Hashable, slice]) -> None:
        parts = [
            array[tuple(region[dim] if dim in loop else slice(None) for dim in variable.dims)]
            for array, variable in zip(values, variables, strict=True)
        ]
        for result, part in zip(results, task(*parts), strict=True):
            result[tuple(region[dim] for dim in loop)] = part

    regions = slices_from_chunks(normalize_chunks(blocks, signal.shape))
    run_here([functools.partial(fill, dict(zip(signal.dims, r, strict=True))) for r in regions], task.label)
    return results


def _local_scheduler() -> Callable[..., Any]:
    """Data in memory stays in this process. Inside someone else's task, it also stays on that thread."""
    return dask.threaded.get if threading.current_thread() is threading.main_thread() else dask.get


def _label_result(
    data: Any, signal: xr.DataArray, dims: Dims, changed: set[Any], name: str, output: Output
) -> xr.DataArray:
    """A result with the signal's order of dimensions, and those of its coordinates that still apply."""
    kept = set(dims) & set(signal.dims) - changed
    attrs = {"units": output.units or units_of(signal), "long_name": output.long_name or name, **output.attrs}
    stale = [key for key, coord in signal.coords.items() if not set(coord.dims) <= kept]
    array = xr.DataArray(xr.Variable(dims, data, attrs), coords=signal.drop_vars(stale).coords)
    return array.transpose(*(dim for dim in signal.dims if dim in dims), ...)


def _keep_block(block: np.ndarray, **_: Any) -> np.ndarray:
    return block


def _add_blocks(blocks: Any, axis: tuple[int, ...], keepdims: bool) -> np.ndarray:
    parts = list(flatten(blocks)) if isinstance(blocks, list) else [blocks]
    total = functools.reduce(np.add, parts)
    return total if keepdims else total.squeeze(axis)
