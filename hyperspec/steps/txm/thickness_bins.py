"""Sort the pixels of one stack into narrow bins of thickness, and take each bin's mean spectrum."""

import dataclasses

import numpy as np
import xarray as xr

from hyperspec.errors import require
from hyperspec.model import FRAME_DIMS, spectral_dim
from hyperspec.steps.common.images import EMPTY_MASK, compute_small
from hyperspec.steps.common.means import label_means, whole_spectra
from hyperspec.steps.common.windows import window_mean

_LEVELS = 64
_STEEP = 0.04  # of the range of thickness, from one pixel to the next


@dataclasses.dataclass(frozen=True, eq=False)
class ThicknessBins:
    """`labels` is an image that counts the bins from 1. The others have one entry for each bin."""

    labels: np.ndarray
    transmission: np.ndarray
    pixels: np.ndarray
    unevenness: np.ndarray
    """The variance and the mean squared gradient of `-log(mean transmission)` within the bin."""
    is_level: np.ndarray
    """False for steep places, where blur and interpolation mix thicknesses and so mimic stray light."""

    @property
    def mean_absorbance(self) -> np.ndarray:
        return self.absorbance_at(np.arange(self.transmission.shape[1]))

    def absorbance_at(self, indices: np.ndarray) -> np.ndarray:
        """Each bin's mean absorbance, base 10, over those of these points that are not blank."""
        values = -np.log10(self.transmission[:, indices])
        with np.errstate(invalid="ignore"):
            return np.nansum(values, axis=1) / np.isfinite(values).sum(axis=1)


def thickness_bins(transmission: xr.DataArray, chosen: xr.DataArray) -> ThicknessBins:
    """Bin the chosen pixels of one stack, in two passes over it.

    They are sorted by their mean over all energies. Sorting by one frame would bias that frame by its noise.
    """
    dim = spectral_dim(transmission)
    axis = transmission[dim].values
    mean = window_mean(transmission.to_dataset(name="signal"), (axis.min(), axis.max()), "the axis")
    first = compute_small(
        {"mean": mean, "whole": whole_spectra(transmission), "used": chosen}, "sorting pixels"
    )
    images = xr.broadcast(first["mean"].where(first["whole"]), first["used"])
    mean_image, used = (image.transpose(*FRAME_DIMS).values for image in images)
    with np.errstate(all="ignore"):
        depth = -np.log(mean_image)
    used = used & np.isfinite(depth)
    require(used.any(), f"no pixel is left to calibrate on: {EMPTY_MASK}")
    labels, is_level = _labels(depth, used)
    count, flat_labels = is_level.size, labels[used] - 1
    pixels = np.bincount(flat_labels)
    centre = np.bincount(flat_labels, depth[used]) / pixels
    variance = np.bincount(flat_labels, (depth[used] - centre[flat_labels]) ** 2) / pixels
    slope = np.bincount(flat_labels, _squared_gradient(depth)[used]) / pixels
    spectra = label_means(transmission, xr.DataArray(labels, dims=FRAME_DIMS), "bin", count)[0]
    values = compute_small({"spectra": spectra}, "averaging pixels")["spectra"].transpose("bin", dim).values
    return ThicknessBins(labels, values, pixels, np.column_stack([variance, slope]), is_level)


def _labels(depth: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ordered = np.sort(depth[used])
    outliers = min(5, ordered.size // 100)
    low, high = ordered[outliers], ordered[-1 - outliers]
    used &= (depth >= low) & (depth <= high)
    position = (depth - low) / (high - low or 1.0)
    padded = np.pad(position, 1, mode="edge")
    neighbours = (padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:])
    slope = np.fmax.reduce([np.abs(neighbour - position) for neighbour in neighbours])
    body = slope[used & (position > 0.1) & np.isfinite(slope)]
    steep = slope > max(_STEEP, np.median(body) if body.size else 0)  # half of a small particle must remain
    level = np.minimum(position[used] * _LEVELS, _LEVELS - 1).astype(int)
    occupied, number = np.unique(level + _LEVELS * steep[used], return_inverse=True)
    labels = np.zeros(depth.shape, np.int32)
    labels[used] = number + 1
    return labels, occupied < _LEVELS


def _squared_gradient(image: np.ndarray) -> np.ndarray:
    """By central differences, and 0 beside a pixel that is unknown."""
    padded = np.pad(image, 1, mode="reflect", reflect_type="odd")
    with np.errstate(invalid="ignore"):
        steps = (padded[2:, 1:-1] - padded[:-2, 1:-1], padded[1:-1, 2:] - padded[1:-1, :-2])
    return np.nan_to_num(np.square(steps) / 4, posinf=0).sum(axis=0)
