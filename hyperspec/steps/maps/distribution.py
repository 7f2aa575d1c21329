"""The distribution of a map's values, for one sample or several side by side."""

import functools
from collections.abc import Mapping

import numpy as np
import xarray as xr

from hyperspec.engine import Output, map_frames
from hyperspec.errors import require
from hyperspec.model import FRAME_DIMS, units_of
from hyperspec.steps.common.images import (
    bin_centers,
    named_map,
    no_pixels,
    require_pixels,
    value_range,
)
from hyperspec.steps.common.masks import usable_only
from hyperspec.steps.registry import step

_STATISTICS = {"mean": "Mean", "median": "Median", "std": "Standard deviation", "skewness": "Skewness"}


@step(keeps_signal=True)
def map_distribution(
    ds: xr.Dataset,
    of: str = "ratio",
    bins: int = 100,
    limits: tuple[float, float] | None = None,
    *,
    others: Mapping[str, xr.Dataset] | None = None,
    label: str | None = None,
) -> xr.Dataset:
    """Add the histogram, mean, median, width and skewness of a map over its valid pixels.

    They are `<of>_histogram` on `<of>_bin`, with the coordinate `<of>_center`, and `<of>_mean`, `_median`,
    `_std`, `_skewness` and `_pixels`. The statistics use all valid pixels, also those outside `limits`.
    Each stack of a series gets its own, on the same bins.

    Parameters
    ----------
    of
        The name of the map.
    bins, limits
        The number of equal bins, and their range. The default holds all samples but for their outliers.
    others
        Further samples by name: results that hold the same map, or their paths. All outputs then have the
        dimension `sample`. The images may differ in size.
    label
        The name of this sample among `others`.
    """
    require(bins >= 1, f"bins must be 1 or more, not {bins}.")
    require(others or label is None, "label names this sample among others. Give others, or leave it out.")
    label = label or "this"
    require(label not in (others or {}), f"label={label!r} is also one of others. Give it another name.")
    samples = {label: ds, **(others or {})}
    maps = {
        key: named_map(sample, of, f"sample {key!r}" if others else "of") for key, sample in samples.items()
    }
    images = {key: usable_only(samples[key], image) for key, image in maps.items()}
    ends, dim = value_range(list(images.values()), limits, "limits"), f"{of}_bin"
    units, subject = units_of(maps[label]), maps[label].attrs.get("long_name", of)
    outputs = {
        "histogram": Output((dim,), np.int64, "1", "Number of pixels"),
        "pixels": Output((), np.int64),
        **{
            key: Output((), np.float64, "1" if key == "skewness" else units, f"{words}: {subject}")
            for key, words in _STATISTICS.items()
        },
    }
    results = []
    for key, image in images.items():
        found = map_frames(
            functools.partial(_describe, bins=bins), image, ends, outputs=outputs, sizes={dim: bins}
        )
        subject = f"{of} in the sample {key!r}" if others else of
        found["pixels"] = require_pixels(found["pixels"], [no_pixels(samples[key], subject)])
        results.append(xr.Dataset({f"{of}_{name}": array for name, array in found.items()}))
    result = _side_by_side(ds, dict(zip(samples, results, strict=True))) if others else results[0]
    result = result.assign_coords({f"{of}_center": bin_centers(ends, bins, dim, maps[label])})
    return ds.drop_dims(dim, errors="ignore").assign(result.data_vars)


def _side_by_side(ds: xr.Dataset, results: dict[str, xr.Dataset]) -> xr.Dataset:
    names, first = list(results), next(iter(results.values()))
    require(
        "sample" not in ds.dims or list(ds["sample"].values) == names,
        "the data has a dimension 'sample' with other entries. Compare the same samples, or drop it.",
    )
    for name, result in results.items():
        require(
            result.sizes == first.sizes,
            f"the sample {name!r} differs from this one in dimensions besides {FRAME_DIMS}. "
            "Select one stack of each with isel.",
        )
    bare = [result.drop_vars(list(result.coords)) for result in results.values()]
    return xr.concat(bare, "sample", data_vars="all").assign_coords(sample=np.array(names, object))


def _describe(images: np.ndarray, ends: np.ndarray, bins: int) -> dict[str, np.ndarray]:
    histograms, pixels = np.zeros((len(images), bins)), np.zeros(len(images))
    statistics = np.full((len(_STATISTICS), len(images)), np.nan)
    for k, image in enumerate(images):
        values = image[np.isfinite(image)].astype(np.float64)
        if values.size:
            histograms[k], pixels[k] = np.histogram(values, bins, tuple(ends[k]))[0], values.size
            mean, width = values.mean(), values.std()
            statistics[:, k] = mean, np.median(values), width, np.mean((values - mean) ** 3) / width**3
    return {"histogram": histograms, "pixels": pixels, **dict(zip(_STATISTICS, statistics, strict=True))}
