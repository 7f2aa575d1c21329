"""The regions of an XPS measurement, and which line each of them holds."""

import os
import re
from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, require, suggest
from hyperspec.model import as_dataset, axis_coordinate, axis_values, signal_of, spectral_dim
from hyperspec.steps.common.windows import mean_spectrum
from hyperspec.steps.peaks import find_peaks

Regions = xr.DataTree | Mapping[str, xr.Dataset | xr.DataArray | xr.DataTree] | str | os.PathLike[str]

_SURVEY_SPAN = 150  # eV
_BIN = 0.4  # eV, which is less than the width of any line
_LINE = re.compile(r"(?<![A-Za-z])([A-Z][a-z]?)[ _]?([1-7][spdf])")


def as_regions(regions: Regions) -> dict[str, xr.Dataset]:
    if isinstance(regions, str | os.PathLike):
        from hyperspec.io import open_datatree

        return as_regions(open_datatree(regions))
    if isinstance(regions, xr.DataTree):
        regions = regions.children
    if isinstance(regions, xr.Dataset) or not isinstance(regions, Mapping) or not regions:
        raise HyperspecError(
            "Expected XPS regions: a path, what open_datatree returns, or a dict of datasets. "
            "For one dataset there are the steps quantify_survey and reference_charge."
        )
    return {
        str(name): ds.to_dataset() if isinstance(ds, xr.DataTree) else as_dataset(ds)
        for name, ds in regions.items()
    }


def is_survey(ds: xr.Dataset) -> bool:
    """Whether a spectrum spans many core levels, so that no single Shirley background fits it."""
    return bool(np.ptp(axis_values(ds)) > _SURVEY_SPAN)


def binned(ds: xr.Dataset, points: int) -> xr.Dataset:
    """The mean spectrum in ascending bins. Unlike smoothing, that leaves the noise independent."""
    dim = spectral_dim(ds)
    signal = signal_of(ds).reset_coords(drop=True)
    mean = (mean_spectrum(signal, dim) if signal.ndim > 1 else signal).compute()
    order = np.argsort(axis := axis_values(ds))[: axis.size // points * points].reshape(-1, points)
    values = xr.DataArray(mean.values[order].mean(axis=1), dims=dim, attrs={"spectral_dim": dim})
    return xr.Dataset({"signal": values}, {dim: axis_coordinate(dim, axis[order].mean(axis=1))})


def line_window(ds: xr.Dataset) -> tuple[float, float]:
    """A region's limits, each moved in to the lowest level beyond the peaks if the signal rises again."""
    axis = axis_values(ds)
    limits = [float(axis.min()), float(axis.max())]
    points = int(np.clip(round(_BIN * axis.size / np.ptp(axis)), 1, max(axis.size // 40, 1)))
    found = find_peaks(binned(ds, points))
    x, tops = axis_values(found), found["peak_position"].dropna("found_peak").values
    level = found["signal"].rolling({spectral_dim(ds): 3}, center=True, min_periods=1).mean().values
    for side, beyond in enumerate((x < tops.min(), x > tops.max()) if tops.size else ()):
        lowest = np.argmin(np.where(beyond & np.isfinite(level), level, np.inf))
        # A minimum that is only noise would put the background too low.
        if level[-side] - level[lowest] > 4 * found["noise_level"]:
            limits[side] = round(float(x[np.clip(lowest + 2 * side - 1, 0, x.size - 1)]), 3)
    return limits[0], limits[1]


def line_of(name: str) -> tuple[str, str] | None:
    """The element and the orbital in a name such as "C1s Scan"."""
    match = _LINE.search(name)
    return (match[1], match[2]) if match else None


def regions_of(line: str, names: Iterable[str]) -> list[str]:
    """The region of this name, or else those whose names spell the same core level."""
    names = list(names)
    return [line] if line in names else [n for n in names if line_of(line) and line_of(n) == line_of(line)]


def only_region(line: str, names: Iterable[str]) -> str:
    matches = regions_of(line, names := list(names))
    require(matches, f"There is no region {line!r}. {suggest(line, names)}")
    require(len(matches) == 1, f"{line!r} could be {' or '.join(map(repr, matches))}. Give the full name.")
    return matches[0]
