"""`map_blocks`: the user's own NumPy function, run as the built-in steps are."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr

from hyperspec.engine import Output, map_frames, map_spectra
from hyperspec.errors import HyperspecError, require
from hyperspec.model import FRAME_DIMS, as_dataset, float_dtype, require_frames, signal_of, spectral_dim
from hyperspec.steps.registry import claim_results, record_call


def map_blocks(
    func: Callable[..., Any],
    ds: xr.Dataset | xr.DataArray,
    *,
    outputs: Mapping[str, Output] | None = None,
    over: Literal["spectra", "frames"] = "spectra",
    sizes: Mapping[str, int] | None = None,
    **kwargs: Any,
) -> xr.Dataset:
    """Run `func(block, **kwargs)` over all spectra or frames, lazily if the data is lazy.

    Parameters
    ----------
    func
        Gets a float array of `(n, points)` spectra or `(n, y, x)` frames, which is its own copy. It returns
        an array, a tuple in the order of `outputs`, or a dict of arrays by name, each with `n` rows.
    outputs
        What `func` returns. Without it, `func` is tried on a small made-up block: an array of the block's
        shape replaces `signal`, and one number a row is stored as `result`.
    over
        Whether a block holds whole "spectra" or whole "frames".
    sizes
        The length of each new dimension in `outputs`.
    """
    require(callable(func), "map_blocks takes the function first, and then the dataset.")
    require(over in ("spectra", "frames"), f"over must be 'spectra' or 'frames', not {over!r}.")
    ds = as_dataset(ds)
    signal = signal_of(ds)
    if over == "frames":
        require_frames(ds, "over='frames'")
    core = FRAME_DIMS if over == "frames" else (spectral_dim(ds),)
    bound = functools.partial(_on_a_copy, func, kwargs)
    outputs = outputs or _probe(bound, signal, core)
    mapper = map_frames if over == "frames" else map_spectra
    results = mapper(bound, signal, outputs=outputs, sizes=sizes)
    result = claim_results(ds.assign(results), ds, "map_blocks")
    return record_call(result, ds, "map_blocks", {"func": func, "over": over, **kwargs})


def _on_a_copy(func: Callable[..., Any], kwargs: Mapping[str, Any], block: np.ndarray) -> Any:
    return func(block.copy(), **kwargs)  # working in place must not change the user's input


def _probe(func: Callable[..., Any], signal: xr.DataArray, core: tuple[str, ...]) -> dict[str, Output]:
    shape = (2, *(signal.sizes[dim] for dim in core))
    trial = np.random.default_rng(0).uniform(1, 2, shape).astype(float_dtype(signal.dtype))
    with np.errstate(all="ignore"):
        returned = func(trial)
    require(not isinstance(returned, tuple), "The function returns a tuple: name its parts in outputs=.")
    if not isinstance(returned, Mapping):
        returned = {"signal" if np.shape(returned) == shape else "result": returned}
    outputs = {}
    for name, value in returned.items():
        array = np.asarray(value)
        if array.shape not in (shape, shape[:1]):
            raise HyperspecError(
                f"The function returned shape {array.shape} for a block of {shape}. Return one number or one "
                "whole row for each row of the block, or declare new dimensions in outputs= and sizes=."
            )
        dims = core if array.shape == shape else ()
        outputs[name] = Output(dims, None if array.dtype.kind == "f" else array.dtype)
    return outputs
