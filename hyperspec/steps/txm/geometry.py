"""Steps that move pixels: spatial binning and the correction of magnification."""

import functools
from typing import Literal

import numpy as np
import xarray as xr

from hyperspec.engine import Output, map_frames
from hyperspec.errors import require
from hyperspec.kernels.alignment.resampling import move_back
from hyperspec.model import (
    FRAME_DIMS,
    axis_units,
    axis_values,
    require_frames,
    signal_of,
    spectral_dim,
    with_labels,
)
from hyperspec.steps.registry import step

_IMAGES = ("signal", "flat", "dark")


@step
def bin_pixels(ds: xr.Dataset, factor: int | tuple[int, int]) -> xr.Dataset:
    """Average `signal`, `flat` and `dark` over squares of `factor` pixels, or over `(rows, columns)`.

    Raising it lowers the noise and the resolution. Rows and columns that fill no bin are dropped. A bin with
    a NaN pixel is NaN, and is `valid` if all its pixels are. Other maps are dropped: make them afterwards.
    """
    require_frames(ds, "Binning")
    factors = dict(zip(FRAME_DIMS, (factor, factor) if isinstance(factor, int) else factor, strict=True))
    for dim, size in factors.items():
        require(
            1 <= size <= ds.sizes[dim],
            f"factor must be from 1 to the {ds.sizes[dim]} pixels along {dim}, not {size}.",
        )
    sizes = {dim: ds.sizes[dim] // size for dim, size in factors.items()}
    func = functools.partial(_binned, rows=factors["y"], columns=factors["x"])
    binned = {}
    for name in (
        name for name in (*_IMAGES, "valid") if name in ds and set(FRAME_DIMS) <= set(ds[name].dims)
    ):
        output = Output(FRAME_DIMS, attrs=ds[name].attrs)
        mean = map_frames(func, ds[name], outputs={name: output}, sizes=sizes)[name].variable
        binned[name] = xr.Variable(mean.dims, mean.data == 1, mean.attrs) if name == "valid" else mean
    for dim, size in factors.items():
        if f"shift_{dim}" in ds:
            binned[f"shift_{dim}"] = ds[f"shift_{dim}"].variable.copy(data=ds[f"shift_{dim}"].data / size)
    coords = {
        dim: (dim, ds[dim].values[: sizes[dim] * size].reshape(-1, size).mean(axis=1), ds[dim].attrs)
        for dim, size in factors.items()
        if dim in ds.coords
    }
    return ds.drop_dims(FRAME_DIMS).assign(binned).assign_coords(coords)


def _binned(frames: np.ndarray, rows: int, columns: int) -> np.ndarray:
    height, width = frames.shape[1] // rows * rows, frames.shape[2] // columns * columns
    strips = functools.reduce(np.add, (frames[:, row:height:rows] for row in range(rows)))
    return functools.reduce(np.add, (strips[..., column:width:columns] for column in range(columns))) / (
        rows * columns
    )


@step
def correct_magnification(
    ds: xr.Dataset,
    scale: Literal["zone_plate"] | np.ndarray,
    reference: int = 0,
    *,
    center: tuple[float, float] | None = None,
) -> xr.Dataset:
    """Bring each frame to the magnification of the `reference` frame, bilinearly. Run it before `align`.

    It is for a magnification that is known: `align` finds one that is linear in the energy by itself. What
    comes from outside is NaN. Adds `magnification`, relative to the reference frame.

    Parameters
    ----------
    scale
        The magnification at each energy, in any unit: where it is higher, things look larger. "zone_plate"
        takes it as 1 / energy, as with a detector that stays in place while the zone plate refocuses.
    reference
        The index of the frame that stays as it is.
    center
        The pixel `(row, column)` that does not move. The default is the middle: `align` mends an error.
    """
    require_frames(ds, "Correcting magnification")
    require("flat" not in ds, "the flat would stay as it is while the frames change. Run absorbance first.")
    signal, dim, axis = signal_of(ds), spectral_dim(ds), axis_values(ds)
    require(
        -axis.size <= reference < axis.size, f"reference={reference} is no index of the {axis.size} frames."
    )
    if isinstance(scale, str):
        require(
            axis_units(ds) in ("eV", "keV") and axis.min() > 0, "scale='zone_plate' needs an energy axis."
        )
        scale = 1 / axis
    require(
        scale.shape == axis.shape and np.isfinite(scale).all() and (scale > 0).all(),
        f"scale must list a positive magnification for each of the {axis.size} frames.",
    )
    center = center or ((ds.sizes["y"] - 1) / 2, (ds.sizes["x"] - 1) / 2)
    require(np.isfinite(center).all(), f"center={center} must be finite.")
    relative = xr.DataArray(scale / scale[reference], dims=dim)
    outputs = {"signal": Output(FRAME_DIMS, attrs=signal.attrs)}
    resized = map_frames(functools.partial(_resized, center=center), signal, relative, outputs=outputs)
    return ds.assign(resized).assign(
        magnification=with_labels(relative, "1", "Magnification over the reference's")
    )


def _resized(frames: np.ndarray, scales: np.ndarray, center: tuple[float, float]) -> np.ndarray:
    off_middle = np.array(center) - (np.array(frames.shape[1:]) - 1) / 2
    return move_back(frames, np.outer(1 - scales, off_middle), scales)
