"""Standard errors of maps, from noise that is learned on a grid of the stack's own pixels."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hyperspec.engine import Output, checkpoint, checkpoint_for_cube, map_arrays, map_frames, warn_if_empty
from hyperspec.errors import require
from hyperspec.kernels.noise_learning import LEAST_FRAMES, LEAST_PIXELS, learn_noise
from hyperspec.kernels.stack_noise import LAW_TERMS, Noise, Sources, variance_function
from hyperspec.model import (
    FRAME_DIMS,
    MAKER_ATTR,
    axis_values,
    require_frames,
    signal_of,
    spectral_dim,
)
from hyperspec.provenance import history
from hyperspec.steps.common.windows import fit_window, select_points


class Response(NamedTuple):
    """A result's derivatives by the values, as (point, pixel): 0 for a missing value, NaN without a result.

    `rival` is for a result that hangs on a choice: how far another choice moves it, and the derivatives
    of that distance. What the noise cannot explain of the distance counts as error too.
    """

    weights: np.ndarray
    rival: tuple[np.ndarray, np.ndarray] | None = None


Weigher = Callable[..., Sequence[Response]]
"""Takes spectra as (pixel, point), and returns the response of each result."""

_RIVAL_SIGMAS = 2.0  # noise explains a rival's distance up to here
_SAMPLE_VALUES = 2**19  # in the grid that the noise is learned on, over all frames
_LEAST_SAMPLE = 2**11  # pixels of that grid, however many frames there are
_TILE_VALUES = 2**17  # weighed at once, so that they stay in the cache
_GRID_DIMS = ("grid_y", "grid_x")
_LABEL = "learning the noise"
# After these a frame's noise is no longer its own, or no longer follows from its level.
_MIXING_STEPS = (
    "normalize_edge",
    "normalize",
    "smooth",
    "resample",
    "denoise_pca",
    "baseline",
    "learn_background",
    "apply_background",
)


def without_errors(arguments: Mapping[str, Any]) -> bool:
    """The trait `per_spectrum` of a step with `errors`: the noise is learned from other spectra."""
    return not arguments.get("errors")


def drop_old_errors(ds: xr.Dataset, *names: str) -> xr.Dataset:
    """The dataset without the errors of these maps, which would not belong to the new ones."""
    errors = [f"{name}_stderr" for name in names]
    return ds.drop_vars([name for name in errors if name in ds and MAKER_ATTR in ds[name].attrs])


def standard_errors(
    ds: xr.Dataset,
    indices: np.ndarray,
    weigh: Weigher,
    *masks: xr.DataArray,
    outputs: Mapping[str, Output],
    points: xr.DataArray | None = None,
) -> dict[str, xr.DataArray]:
    """The errors, to first order, of results that `weigh(spectra, *masks)` describes.

    It gets the points at the ascending `indices`. A caller that has turned those already passes `points`.
    """
    _require_learnable(ds)
    signal, dim = signal_of(ds), spectral_dim(ds)
    points = select_points(signal, dim, indices) if points is None else points
    points = points.transpose(..., *FRAME_DIMS, dim)
    stride, base = _grid_stride(ds), _absorbance_base(signal)
    geometry, (gradient, slope) = _geometry(ds), _mean_gradient(ds)
    noise = _learn(ds, geometry, gradient, stride, base)
    task = functools.partial(
        _errors_of_block,
        weigh=weigh,
        indices=indices,
        shape=(ds.sizes["y"], ds.sizes["x"]),
        stride=stride,
        base=base,
        results=len(outputs),
    )
    places = [xr.DataArray(np.arange(ds.sizes[axis]), dims=axis) for axis in FRAME_DIMS]
    per_stack = [array.rename({dim: "frame"}) if dim in array.dims else array for array in (geometry, *noise)]
    slope = checkpoint_for_cube(slope, points, _LABEL)
    found = map_arrays(task, points, *places, *per_stack, slope, *masks, core=(dim,), outputs=outputs)
    order = [other for other in signal.dims if other != dim]
    return {name: error.transpose(*order) for name, error in found.items()}


def _require_learnable(ds: xr.Dataset) -> None:
    require_frames(ds, "Learning the noise")
    frames, pixels = ds.sizes[spectral_dim(ds)], ds.sizes["y"] * ds.sizes["x"]
    require(
        frames >= LEAST_FRAMES and pixels >= LEAST_PIXELS,
        f"the noise is learned from the stack, which needs {LEAST_FRAMES} frames of {LEAST_PIXELS} pixels, "
        f"and this one has {frames} of {pixels}. Use the whole stack, or do without errors.",
    )
    mixing = mixing_step(ds)
    require(
        mixing is None,
        f"the noise cannot be learned after {mixing}, which mixes the noise of the frames. "
        "Run this step before that one.",
    )


def mixing_step(ds: xr.Dataset) -> str | None:
    """A step that has made each frame depend on others, if there was one."""
    if signal_of(ds).attrs.get("long_name") == "Normalised absorbance":  # a DataArray has no history
        return "normalize_edge"
    return next((entry["use"] for entry in history(ds) if entry["use"] in _MIXING_STEPS), None)


def _absorbance_base(signal: xr.DataArray) -> float | None:
    base = signal.attrs.get("base") if signal.attrs.get("quantity") == "absorbance" else None
    return math.e if base == "e" else None if base is None else float(base)


def _grid_stride(ds: xr.Dataset) -> int:
    wanted = max(_SAMPLE_VALUES / ds.sizes[spectral_dim(ds)], _LEAST_SAMPLE)
    return math.ceil(math.sqrt(ds.sizes["y"] * ds.sizes["x"] / wanted))


def _geometry(ds: xr.Dataset) -> xr.DataArray:
    """On `part`, for each frame: the two shifts, the magnification, and the two shifts' errors."""
    neutral = {"shift_y": 0, "shift_x": 0, "magnification": 1, "shift_y_stderr": 0, "shift_x_stderr": 0}
    dim, recorded = spectral_dim(ds), _recorded_by_align(ds)
    zeros = xr.Variable(dim, np.zeros(ds.sizes[dim]))
    parts = [zeros + (ds[name].variable if name in recorded else value) for name, value in neutral.items()]
    sizes = {other: size for part in parts for other, size in part.sizes.items()}
    joined = xr.Variable.concat([part.set_dims(sizes) for part in parts], "part")
    return xr.DataArray(joined.transpose(..., dim, "part"))


def _recorded_by_align(ds: xr.Dataset) -> set[str]:
    """What still describes the pixels. Without it, each frame's gain takes up the effect of resampling."""
    steps = history(ds)
    aligned = [i for i, entry in enumerate(steps) if entry["use"] == "align"]
    later = steps[aligned[-1] :] if aligned else []
    if not later or any(entry["use"] in ("bin_pixels", "correct_magnification") for entry in later):
        return set()
    names = {str(name) for name, array in ds.data_vars.items() if array.attrs.get(MAKER_ATTR) == "align"}
    # The magnification counts from the frame's middle, which cropping moves, and includes an earlier step's.
    cropped = later[0].get("crop") or any(entry["use"] == "select" for entry in later)
    resized = any(entry["use"] == "correct_magnification" for entry in steps)
    return names - {"magnification"} if cropped or resized else names


def _mean_gradient(ds: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """The gradient of the mean image, on `along`, and its square."""
    frames = ds.sizes[spectral_dim(ds)]
    mean = fit_window(ds, np.arange(frames), np.zeros(frames), 0).isel(term=0)
    outputs = {"gradient": Output((*FRAME_DIMS, "along")), "slope": Output(FRAME_DIMS)}
    found = map_frames(_gradients, mean, outputs=outputs, sizes={"along": 2})
    return found["gradient"], found["slope"]


def _gradients(images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Beside a missing pixel, the gradient along that axis counts as 0."""
    parts = [np.gradient(images, axis=axis) if images.shape[axis] > 1 else 0 * images for axis in (1, 2)]
    gradient = np.nan_to_num(np.stack(parts, axis=-1), posinf=0, neginf=0)
    return gradient, (gradient**2).sum(axis=-1)


def _learn(
    ds: xr.Dataset, geometry: xr.DataArray, gradient: xr.DataArray, stride: int, base: float | None
) -> list[xr.DataArray]:
    """The parts of each stack's `Noise`, without coordinates."""
    dim, grid = spectral_dim(ds), dict.fromkeys(FRAME_DIMS, slice(None, None, stride))
    sample = signal_of(ds).isel(grid)
    task = functools.partial(
        _learn_stacks,
        order=np.argsort(axis_values(ds), kind="stable"),
        shape=(ds.sizes["y"], ds.sizes["x"]),
        stride=stride,
        base=base,
    )
    dims = (("term",), ("end",), (), (dim,), (dim,), FRAME_DIMS)
    outputs = {name: Output(own, np.float64) for name, own in zip(Noise._fields, dims, strict=True)}
    noise = map_arrays(
        task,
        sample,
        gradient.isel(grid),
        geometry,
        core=(dim, *FRAME_DIMS),
        outputs=outputs,
        sizes={"term": LAW_TERMS, "end": 2},
    )
    beam = warn_if_empty(
        noise["beam"],
        f"The errors are NaN{{}}: the noise is learned from the stack, and fewer than {LEAST_FRAMES} frames "
        f"hold {LEAST_PIXELS} pixels with data. Check for blank frames, or do without errors.",
    )
    noise["beam"] = beam.transpose(..., *FRAME_DIMS).rename(dict(zip(FRAME_DIMS, _GRID_DIMS, strict=True)))
    return [checkpoint(xr.DataArray(part.variable), _LABEL) for part in noise.values()]


def _of_stack(array: np.ndarray, index: tuple[int, ...]) -> np.ndarray:
    """One stack's part of an array that may have length 1 along the stacks' dimensions."""
    return array[tuple(min(i, size - 1) for i, size in zip(index, array.shape, strict=False))]


def _sources(geometry: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Sources:
    shifts, growth = np.nan_to_num(geometry[:2, :, None]), np.nan_to_num(geometry[2, :, None] - 1)
    along = zip((rows, columns), shifts, shape, strict=True)
    return Sources(*(place + shift + growth * (place - (size - 1) / 2) for place, shift, size in along))


def _learn_stacks(
    samples: np.ndarray,
    gradients: np.ndarray,
    geometries: np.ndarray,
    *,
    order: np.ndarray,
    shape: tuple[int, int],
    stride: int,
    base: float | None,
) -> tuple[np.ndarray, ...]:
    stacks, grid = samples.shape[:-3], samples.shape[-2:]
    parts = [
        np.full(stacks + own, np.nan) for own in ((LAW_TERMS,), (2,), (), order.shape, order.shape, grid)
    ]
    rows, columns = (np.arange(0, size, stride) for size in shape)
    back = np.argsort(order)
    for index in np.ndindex(stacks):
        geometry = _of_stack(geometries, index)[order].T
        sources = _sources(geometry, rows, columns, shape)
        motion = np.nan_to_num(geometry[3:] ** 2, posinf=0).mean(axis=0)
        noise = learn_noise(samples[index][order], _of_stack(gradients, index), sources, motion, base)
        if noise is not None:
            noise = noise._replace(gain=noise.gain[back], motion=noise.motion[back])
            for part, value in zip(parts, noise, strict=True):
                part[index] = value
    return tuple(parts)


def _errors_of_block(
    block: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    *operands: np.ndarray,
    weigh: Weigher,
    indices: np.ndarray,
    shape: tuple[int, int],
    stride: int,
    base: float | None,
    results: int,
) -> tuple[np.ndarray, ...] | np.ndarray:
    """`block` is (..., y, x, point). The operands are the geometry, the noise, the slope and the masks."""
    count = 1 + len(Noise._fields)
    rows, columns = rows.ravel(), columns.ravel()
    errors = np.empty((results, *block.shape[:-1]))
    height = max(_TILE_VALUES // (columns.size * indices.size), 1)
    for index in np.ndindex(block.shape[:-3]):
        geometry, *parts = (_of_stack(array, (*index, 0, 0)) for array in operands[:count])
        slope, *masks = (np.broadcast_to(array, block.shape[:-1])[index] for array in operands[count:])
        noise = Noise(*parts)
        beam = noise.beam[np.ix_(rows // stride, columns // stride)]
        noise = noise._replace(gain=noise.gain[indices], motion=noise.motion[indices])
        for start in range(0, rows.size, height):
            tile = slice(start, start + height)
            values = np.moveaxis(block[index][tile], -1, 0).astype(np.float64, order="C")
            sources = _sources(geometry[indices].T, rows[tile], columns, shape)
            variance = variance_function(values, slope[tile], sources, noise._replace(beam=beam[tile]), base)
            responses = weigh(block[index][tile].reshape(-1, indices.size), *(m[tile].ravel() for m in masks))
            for error, response in zip(errors, responses, strict=True):
                error[index][tile] = _error(response, variance).reshape(values.shape[1:])
    return tuple(errors) if results > 1 else errors[0]


def _error(response: Response, variance: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    total = variance(response.weights)
    if response.rival is not None:
        distance, weights = response.rival
        total += np.fmax(distance**2 - _RIVAL_SIGMAS**2 * variance(weights), 0)
    return np.sqrt(total)
