"""What runs on one block: arranging the inputs, calling the function, and checking what it returns."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import funcname

from hyperspec.engine.threads import single_threaded_blas
from hyperspec.errors import HyperspecError, require
from hyperspec.model import float_dtype

Dims = tuple[Hashable, ...]


@dataclasses.dataclass(frozen=True)
class Operand:
    """How to bring one input to (loop dimensions, own dimensions)."""

    order: tuple[int, ...]
    missing: tuple[int, ...]

    def arrange(self, block: Any) -> np.ndarray:
        while isinstance(block, list):  # Dask wraps a block once for each dimension that the output lacks
            (block,) = block
        return np.expand_dims(np.asarray(block).transpose(self.order), self.missing)


def plan_operands(
    signal: xr.DataArray, extras: Sequence[xr.DataArray], loop: Dims, core: Dims
) -> list[Operand]:
    """An `Operand` for the signal and for each extra. `loop` dimensions are cut into blocks, `core` not."""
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
        operands.append(Operand(order, tuple(i for i, dim in enumerate(loop) if dim not in array.dims)))
    return operands


@dataclasses.dataclass(frozen=True)
class BlockTask:
    """One call of the mapped function, with its results held to what was declared."""

    func: Callable[..., Any]
    operands: list[Operand]
    n_loop: int
    names: tuple[str, ...]
    shapes: list[tuple[int, ...]]
    dtypes: list[np.dtype]
    summed: tuple[int, ...] = ()

    def __call__(self, *blocks: Any) -> tuple[np.ndarray, ...]:
        arrays = [operand.arrange(block) for operand, block in zip(self.operands, blocks, strict=True)]
        func = self.func
        if isinstance(func, RowFunction):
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
        expected = (
            (math.prod(loop_shape), *shape) if isinstance(self.func, RowFunction) else loop_shape + shape
        )
        if result.shape != expected:
            raise HyperspecError(f"The function returned {name!r} with shape {result.shape}, not {expected}.")
        return np.expand_dims(result.reshape(loop_shape + shape), self.summed)

    @property
    def label(self) -> str:
        """The function's name, for progress bars and Dask's dashboard."""
        return str(funcname(self.func.func if isinstance(self.func, RowFunction) else self.func)).strip("_<>")

    def single(self, *blocks: Any) -> np.ndarray:
        """The call of a function with one output, which then needs no task to unpack it."""
        return self(*blocks)[0]


@dataclasses.dataclass(frozen=True)
class RowFunction:
    """Calls a function with all loop dimensions flattened into one."""

    func: Callable[..., Any]
    contiguous: bool

    def __call__(self, n_loop: int, signal: np.ndarray, *extras: np.ndarray) -> Any:
        loop_shape, count = signal.shape[:n_loop], math.prod(signal.shape[:n_loop])
        rows = np.asarray(signal, float_dtype(signal.dtype), order="C" if self.contiguous else "K")
        spread = [np.broadcast_to(extra, loop_shape + extra.shape[n_loop:]) for extra in extras]
        return self.func(*(array.reshape(count, *array.shape[n_loop:]) for array in (rows, *spread)))
