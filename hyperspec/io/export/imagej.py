"""float32 TIFF that ImageJ opens with its pixel size and a label on each slice."""

import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import tifffile
import xarray as xr

from hyperspec.errors import require, warn
from hyperspec.io.export.cells import spell_values, units_in_cells
from hyperspec.io.export.selection import (
    compute_variables,
    default_variables,
    read_region,
    spectra_among,
    split_into_regions,
    warn_left_out,
)
from hyperspec.model import FRAME_DIMS
from hyperspec.store.destination import Destination
from hyperspec.units import conversion_factor

_VALUES_AT_ONCE = 2**24
_UNEVEN = 0.25  # of a pixel: stages report positions with some jitter


def save_tiff(ds: xr.Dataset, destination: Destination, variables: list[str] | None) -> None:
    asked = variables or default_variables(ds)
    images = [n for n in asked if set(FRAME_DIMS) <= set(ds[n].dims) and ds[n].dtype.kind in "iufb"]
    require(
        images == asked if variables else images,
        f"A TIFF holds images on 'y' and 'x', which {', '.join(n for n in asked if n not in images)} "
        "lack. Export them as .csv or .json.",
    )
    maps = [name for name in images if name not in (*spectra_among(ds, images), "flat", "dark")]
    names = variables or maps or ["signal" if "signal" in images else images[0]]
    ready = compute_variables(ds, names, destination)
    with destination.staged_file() as file:
        arrays = [ready[name].transpose(..., *FRAME_DIMS) for name in names]
        labels = [label for array in arrays for label in _slice_labels(array)]
        leading = arrays[0].shape[:-2] if len(arrays) == 1 and arrays[0].ndim in (2, 4) else (len(labels),)
        resolution, scale = _calibration(ready)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*truncating ImageJ file")  # ImageJ's own way past 4 GB
            tifffile.imwrite(
                file,
                _frames(arrays),
                shape=(*leading, *arrays[0].shape[-2:]),
                dtype=np.float32,
                imagej=True,
                resolution=resolution,
                metadata={"axes": "TZYX"[2 - len(leading) :], "Labels": labels, **scale},
            )
    left = [name for name in asked if name not in names]
    warn_left_out(destination.name, left, "Name the images to write with variables= (--variable).")


def _frames(arrays: list[xr.DataArray]) -> Iterator[np.ndarray]:
    for array in arrays:
        frame = array.shape[-2:]
        leading = {dim: array.sizes[dim] for dim in array.dims[:-2]}
        for region in split_into_regions(leading, _VALUES_AT_ONCE // math.prod(frame)):
            frames = np.ascontiguousarray(read_region(array.variable, region), np.float32)
            yield from frames.reshape(-1, *frame)


def _slice_labels(array: xr.DataArray) -> list[str]:
    parts = [
        [f"{dim}={v}{_units(array[dim])}" for v in spell_values(array[dim].values)] for dim in array.dims[:-2]
    ]
    return [
        " ".join([str(array.name), *labels]) + _units(array, " [{}]") for labels in itertools.product(*parts)
    ]


def _units(array: xr.DataArray, form: str = " {}") -> str:
    units = units_in_cells(array)
    return "" if units == "1" else form.format(units)


def _calibration(ds: xr.Dataset) -> tuple[tuple[float, float] | None, dict[str, Any]]:
    """Pixels per unit along x and y, and ImageJ's entry for the unit. Nothing where there is no scale."""
    steps, units = {}, {}
    for dim in FRAME_DIMS:
        axis = ds[dim]
        unit = units_in_cells(axis).replace("µ", "u").replace("μ", "u")
        if axis.size < 2 or axis.dtype.kind not in "iuf" or unit in ("1", "pixel", "px"):
            continue
        positions = axis.values.astype(float)
        even, step = np.linspace(positions[0], positions[-1], axis.size, retstep=True)
        if not np.abs(positions - even).max() < _UNEVEN * abs(step):
            warn(f"The {dim} positions are not evenly spaced, so the TIFF carries no pixel size.")
            return None, {}
        steps[dim], units[dim] = abs(float(step)), unit
    if not steps:
        return None, {}
    x, y = ("x" if "x" in steps else "y"), ("y" if "y" in steps else "x")
    # The description is ASCII, in which ImageJ reads Java's escapes.
    escaped = {d: "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in u) for d, u in units.items()}
    ratio = conversion_factor(units[y], units[x])
    if ratio and conversion_factor(units[x], "µm"):  # two lengths share one unit
        return (1 / steps[x], 1 / (steps[y] * ratio)), {"unit": escaped[x]}
    return (1 / steps[x], 1 / steps[y]), {"unit": escaped[x], "yunit": escaped[y]}
