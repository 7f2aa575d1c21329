"""What the steps on maps share: finding a map, ranges, and refusing an empty choice."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from hyperspec.engine import Output, checkpoint, compute, is_lazy, map_arrays, map_frames
from hyperspec.errors import require, suggest
from hyperspec.model import FRAME_DIMS, spectral_dim, units_of, with_labels
from hyperspec.store import settle

EMPTY_MASK = "the mask 'valid' is empty, or holds only NaN pixels. Widen its limits, or drop it."

_TAIL = 0.001  # the share of pixels beyond each end of an automatic range


def named_map(ds: xr.Dataset, name: str, parameter: str) -> xr.DataArray:
    """The variable `name`, if it is an image, or one for each stack."""
    dim = spectral_dim(ds) if "signal" in ds else None
    maps = [
        key
        for key, array in ds.data_vars.items()
        if set(FRAME_DIMS) <= set(array.dims) and dim not in array.dims and "rgb" not in array.dims
    ]
    require(
        name in maps,
        f"{parameter}: there is no map {name!r} on 'y' and 'x'. Make it first, with a step such as "
        f"ratio_map or band_image. {suggest(name, maps)}",
    )
    return ds[name]


def compute_small(arrays: Mapping[str, xr.DataArray], label: str) -> xr.Dataset:
    """Small results in memory, after the passes that they depend on, with progress under `label`."""
    small = settle(xr.Dataset(arrays))
    return compute([small], label)[0] if is_lazy(small) else small


def no_pixels(ds: xr.Dataset, name: str) -> str:
    """Why a map has no pixel to count."""
    return f"no pixel of {name} counts: " + (EMPTY_MASK if "valid" in ds else "it is all NaN.")


def value_range(
    images: Sequence[xr.DataArray],
    limits: tuple[float, float] | None,
    parameter: str,
    margin: float = 0.1,
) -> xr.DataArray:
    """`limits` on the dimension `end`, or else a range that holds all images but for their outliers."""
    if limits is not None:
        require(
            np.isfinite(limits).all() and limits[0] != limits[1],
            f"{parameter}={limits} must be two different finite numbers.",
        )
        return xr.DataArray(sorted(limits), dims="end")
    outputs, sizes = {"ends": Output(("end",), np.float64)}, {"end": 2}
    ranges = []
    for image in images:
        each = map_frames(_quantiles, image, outputs=outputs, sizes=sizes)["ends"]
        ranges.append(
            map_arrays(_widest, each.transpose(..., "end"), core=(*_stacks(image), "end"), outputs=outputs)[
                "ends"
            ].variable
        )
    together = xr.DataArray(xr.Variable.concat(ranges, "image"))
    widest = functools.partial(_widest, margin=margin)
    return checkpoint(
        map_arrays(widest, together, core=("image", "end"), outputs=outputs)["ends"], "finding a range"
    )


def bin_centers(ends: xr.DataArray, bins: int, dim: str, of: xr.DataArray) -> xr.DataArray:
    """The coordinate of equal bins between `ends`, labelled as the map that they divide."""
    low, high = ends.isel(end=0), ends.isel(end=1)
    centers = low + (high - low) * xr.DataArray((np.arange(bins) + 0.5) / bins, dims=dim)
    return with_labels(centers, units_of(of), str(of.attrs.get("long_name", of.name)))


def require_pixels(counts: xr.DataArray, messages: Sequence[str], dim: str | None = None) -> xr.DataArray:
    """The same counts. Computing them raises the message of each entry of `dim` that is zero throughout."""
    core = (*(other for other in counts.dims if other != dim), *([dim] if dim else []))
    check = functools.partial(_require_pixels, messages=tuple(messages))
    output = Output(tuple(map(str, core)), np.int64, "1", "Number of pixels")
    return map_arrays(check, counts, core=core, outputs={"pixels": output})["pixels"]


def _stacks(image: xr.DataArray) -> list[str]:
    return [str(dim) for dim in image.dims if dim not in FRAME_DIMS]


def _quantiles(images: np.ndarray) -> np.ndarray:
    known = (image[np.isfinite(image)] for image in images)
    return np.array([np.quantile(v, [_TAIL, 1 - _TAIL]) if v.size else [np.nan, np.nan] for v in known])


def _widest(ranges: np.ndarray, margin: float | None = None) -> np.ndarray:
    low, high = np.fmin.reduce(ranges, axis=None), np.fmax.reduce(ranges, axis=None)
    if margin is None:
        return np.array([low, high])
    if not np.isfinite(low):
        return np.array([0.0, 1.0])
    room = margin * (high - low) if high > low else max(abs(low), 1) * 1e-3
    return np.array([low - room, high + room])


def _require_pixels(counts: np.ndarray, messages: tuple[str, ...]) -> np.ndarray:
    found = counts.reshape(-1, len(messages)).sum(axis=0) > 0
    require(found.all(), " ".join(dict.fromkeys(m for m, ok in zip(messages, found, strict=True) if not ok)))
    return counts
