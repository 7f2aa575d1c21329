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
from dask.utils import funcname

from hyperspec.engine.chunks import plan_blocks, rechunked, with_whole_axes
from hyperspec.engine.graph import empty_meta, in_blocks
from hyperspec.engine.memory import block_bytes
from hyperspec.engine.progress import run_here
from hyperspec.engine.threads import single_threaded_blas
from hyperspec.errors import HyperspecError, require
from hyperspec.model import FRAME_DIMS, float_dtype, spectral_dim, units_of

Dims = tuple[Hashable, ...]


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
    rows = _Rows(func, contiguous)
    return map_arrays(rows, signal, *extras, core=(spectral_dim(signal),), outputs=outputs, sizes=sizes)


def map_frames(
    func: Callable[..., Any],
    signal: xr.DataArray,
    *extras: xr.DataArray,
    outputs: Mapping[str, Output],
    sizes: Mapping[str, int] | None = None,
) -> dict[str, xr.DataArray]:
    """As `map_spectra`, on blocks of whole images: `func` gets `(n, y, x)`."""
    return map_arrays(_Rows(func, True), signal, *extras, core=FRAME_DIMS, outputs=outputs, sizes=sizes)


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
    task = _Task(func, _operands(signal, extras, loop, core), len(loop), tuple(outputs), shapes, dtypes)
    variables = [array.variable for array in (signal, *extras)]
    results: Sequence[Any]
    if any(variable.chunks is not None for variable in variables):
        results = _map_lazily(task, _chunked_alike(variables, loop, core, isinstance(func, _Rows)), loop)
    else:
        results = _map_in_memory(task, variables, loop, core)
    changed = {dim for dim in core if lengths[dim] != signal.sizes[dim]}
    return {
        name: _labelled(data, signal, (*loop, *output.dims), changed, name, output)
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
    operands = _operands(signal, extras, loop, core)
    task = _Task(func, operands, len(loop), ("sum",), [shape], [np.dtype(np.float64)], summed=axes)
    variables = [array.variable for array in (signal, *extras)]
    lazy = any(variable.chunks is not None for variable in variables)
    total: Any
    if not lazy and signal.size <= math.prod(plan_blocks(signal.shape, signal.dtype, ())):
        total = task(*(variable.values for variable in variables))[0].squeeze(axes)
    else:
        chunked = _chunked_alike(variables, loop, core, False)
        block = dict(zip(signal.dims, chunked[0].data.chunksize, strict=True))
        kept = [block[dim] for dim in loop if dim not in over]
        if lazy and 8 * math.prod([*kept, *shape]) > 2 * block_bytes(signal.nbytes):
            # Partial sums of large frames would fill the memory: turn, so that each tile is summed alone.
            whole = [signal.dims.index(dim) for dim in (*core, *over)]
            turned = xr.Variable(signal.dims, with_whole_axes(chunked[0].data, whole, False))
            chunked = _chunked_alike([turned, *variables[1:]], loop, core, False)
        (total,) = _map_lazily(task, chunked, loop)
        if axes:
            meta = empty_meta(total.ndim - len(axes), np.float64)
            options = {"concatenate": False, "split_every": 2, "dtype": np.float64, "meta": meta}
            total = da.reduction(total, _unchanged, _add, axes, name="add", **options)
        if not lazy:
            total = total.compute(scheduler=_local_scheduler())
    dims = (*(dim for dim in loop if dim not in over), *sizes)
    changed = {dim for dim, size in sizes.items() if signal.sizes.get(dim) != size}
    return _labelled(total, signal, dims, changed, "sum", Output())


@dataclasses.dataclass(frozen=True)
class _Operand:
    """How to bring one input to (loop dimensions, own dimensions)."""

    order: tuple[int, ...]
    missing: tuple[int, ...]

    def arrange(self, block: Any) -> np.ndarray:
        while isinstance(block, list):  # Dask wraps a block once for each dimension that the output lacks
            (block,) = block
        return np.expand_dims(np.asarray(block).transpose(self.order), self.missing)


def _operands(signal: xr.DataArray, extras: Sequence[xr.DataArray], loop: Dims, core: Dims) -> list[_Operand]:
    operands = []
    for array in (signal, *extras):
        for dim in set(array.dims) & set(signal.dims):
            require(
                array.sizes[dim] == signal.sizes[dim],
                f"{array.name or 'An array'} has {array.sizes[dim]} points on {dim}, "
                f"but signal has {signal.sizes[dim]}.",
            )
        own = [dim for dim in array.dims if dim not in signal.dims]
        order = tuple(array.dims.index(dim) for dim in (*loop, *core, *own) if dim in array.dims)
        operands.append(_Operand(order, tuple(i for i, dim in enumerate(loop) if dim not in array.dims)))
    return operands


@dataclasses.dataclass(frozen=True)
class _Task:
    """One call of the mapped function, with its results held to what was declared."""

    func: Callable[..., Any]
    operands: list[_Operand]
    n_loop: int
    names: tuple[str, ...]
    shapes: list[tuple[int, ...]]
    dtypes: list[np.dtype]
    summed: tuple[int, ...] = ()

    def __call__(self, *blocks: Any) -> tuple[np.ndarray, ...]:
        arrays = [operand.arrange(block) for operand, block in zip(self.operands, blocks, strict=True)]
        func = self.func
        if isinstance(func, _Rows):
            func = functools.partial(func, self.n_loop)
        # A bad spectrum shows as NaN, not as a warning from a worker.
        with single_threaded_blas(), np.errstate(all="ignore"):
            results = func(*arrays)
        if isinstance(results, Mapping):
            require(set(results) == set(self.names), f"Expected outputs {self.names}, got {tuple(results)}.")
            results = tuple(results[name] for name in self.names)
        results = results if isinstance(results, tuple) else (results,)
        require(len(results) == len(self.names), f"Expected outputs {self.names}, got {len(results)} arrays.")
        loop_shape = tuple(
            n for axis, n in enumerate(arrays[0].shape[: self.n_loop]) if axis not in self.summed
        )
        declared = zip(results, self.names, self.shapes, self.dtypes, strict=True)
        return tuple(
            self._conform(np.asarray(r, dtype), name, loop_shape, s) for r, name, s, dtype in declared
        )

    def _conform(
        self, result: np.ndarray, name: str, loop_shape: tuple[int, ...], shape: tuple[int, ...]
    ) -> np.ndarray:
        expected = (math.prod(loop_shape), *shape) if isinstance(self.func, _Rows) else loop_shape + shape
        if result.shape != expected:
            raise HyperspecError(f"The function returned {name!r} with shape {result.shape}, not {expected}.")
        return np.expand_dims(result.reshape(loop_shape + shape), self.summed)

    @property
    def label(self) -> str:
        return str(funcname(self.func.func if isinstance(self.func, _Rows) else self.func)).strip("_<>")

    def single(self, *blocks: Any) -> np.ndarray:
        return self(*blocks)[0]


@dataclasses.dataclass(frozen=True)
class _Rows:
    """Calls a function with all loop dimensions flattened into one."""

    func: Callable[..., Any]
    contiguous: bool

    def __call__(self, n_loop: int, signal: np.ndarray, *extras: np.ndarray) -> Any:
        loop_shape, count = signal.shape[:n_loop], math.prod(signal.shape[:n_loop])
        rows = np.asarray(signal, float_dtype(signal.dtype), order="C" if self.contiguous else "K")
        spread = [np.broadcast_to(extra, loop_shape + extra.shape[n_loop:]) for extra in extras]
        return self.func(*(array.reshape(count, *array.shape[n_loop:]) for array in (rows, *spread)))


def _chunked_alike(
    variables: list[xr.Variable], loop: Dims, core: Dims, share_out: bool
) -> list[xr.Variable]:
    """Plan the blocks of the signal, and cut the other inputs to match."""
    signal = variables[0]
    whole = [signal.dims.index(dim) for dim in core]
    if signal.chunks is None:
        data = in_blocks(signal.values, plan_blocks(signal.shape, signal.dtype, whole))
    else:
        data = with_whole_axes(signal.data, whole, share_out)
    along = dict(zip(signal.dims, data.chunks, strict=True))
    chunked = [xr.Variable(signal.dims, data)]
    for extra in variables[1:]:
        chunks = tuple(along[dim] if dim in loop else (size,) for dim, size in extra.sizes.items())
        data = in_blocks(extra.values, chunks) if extra.chunks is None else rechunked(extra.data, chunks)
        chunked.append(xr.Variable(extra.dims, data))
    return chunked


def _map_lazily(task: _Task, variables: list[xr.Variable], loop: Dims) -> list[da.Array]:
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


def _map_in_memory(task: _Task, variables: list[xr.Variable], loop: Dims, core: Dims) -> Sequence[np.ndarray]:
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


def _labelled(
    data: Any, signal: xr.DataArray, dims: Dims, changed: set[Any], name: str, output: Output
) -> xr.DataArray:
    kept = set(dims) & set(signal.dims) - changed
    attrs = {"units": output.units or units_of(signal), "long_name": output.long_name or name, **output.attrs}
    stale = [key for key, coord in signal.coords.items() if not set(coord.dims) <= kept]
    array = xr.DataArray(xr.Variable(dims, data, attrs), coords=signal.drop_vars(stale).coords)
    return array.transpose(*(dim for dim in signal.dims if dim in dims), ...)


def _unchanged(block: np.ndarray, **_: Any) -> np.ndarray:
    return block


def _add(blocks: Any, axis: tuple[int, ...], keepdims: bool) -> np.ndarray:
    parts = list(flatten(blocks)) if isinstance(blocks, list) else [blocks]
    total = functools.reduce(np.add, parts)
    return total if keepdims else total.squeeze(axis)
