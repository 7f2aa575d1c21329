"""Turn the peaks found in many spectra into one model to fit."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from hyperspec.curves.shapes import SHAPES
from hyperspec.errors import require, suggest
from hyperspec.steps.common.peak_table import Peak

_SAMPLE = 4096  # spectra


def seed_peaks(found: xr.Dataset, shape: str | None = None, min_share: float = 0.05) -> list[Peak]:
    """The `peaks` list for `fit_peaks`, from the result of `find_peaks`. Computes when called.

    Peaks of different spectra that lie within half a width of each other count as one, so a window covers a
    peak's drift through a series. A peak must occur in `min_share` of the spectra that have any; lower it to
    keep rare ones. A large map is judged by a regular sample of a few thousand spectra.
    """
    require(
        isinstance(found, xr.Dataset) and "peak_centroid" in found and "peak_width" in found,
        "There are no found peaks to start from. Run find_peaks first.",
    )
    require(shape is None or shape in SHAPES, f"There is no shape {shape!r}. {suggest(shape, SHAPES)}")
    require(0 <= min_share <= 1, f"min_share must lie between 0 and 1, not {min_share}.")
    table = found[["peak_centroid", "peak_width"]].transpose(..., "found_peak")
    strides = {dim: 1 for dim in table.peak_width.dims if dim != "found_peak"}
    while np.prod([table.sizes[dim] / stride for dim, stride in strides.items()]) > _SAMPLE:
        strides[max(strides, key=lambda dim: table.sizes[dim] / strides[dim])] += 1
    table = table.isel({dim: slice(None, None, stride) for dim, stride in strides.items()}).compute()
    centers, widths = (table[name].values.reshape(-1, table.sizes["found_peak"]) for name in table.data_vars)
    spectrum, present = np.nonzero(np.isfinite(centers))[0], np.isfinite(centers)
    require(spectrum.size, "find_peaks found no peaks to fit. Lower its snr, or smooth the spectra first.")
    # In a map that is mostly empty, a share of the rest could be one cosmic ray.
    least = max(min_share * np.unique(spectrum).size, 2 if min_share * len(centers) > 1 else 1)
    centers, widths = centers[present], widths[present]
    peaks: list[Peak] = []
    for members in _groups(spectrum, centers, widths, least):
        at, width = centers[members], float(np.median(widths[members]))
        peak = Peak(name=f"peak_{len(peaks) + 1}")
        if shape is not None:
            peak["shape"] = shape
        peak["center"] = (float(at.min()) - width / 2, float(at.max()) + width / 2)
        # Noise and neighbours make the width at half prominence too small more often than too large.
        peak["hwhm"] = (float(widths[members].min()) / 10, 4 * float(widths[members].max()))
        peaks.append(peak)
    require(peaks, "No peak occurs in enough of the spectra. Lower min_share of seed_peaks.")
    return peaks


def _groups(
    spectrum: np.ndarray, centers: np.ndarray, widths: np.ndarray, least: float
) -> Iterator[np.ndarray]:
    """The indices of each peak that at least `least` spectra share, in ascending position."""
    order = np.argsort(centers, kind="stable")
    gaps = np.diff(centers[order]) > np.minimum(widths[order][1:], widths[order][:-1]) / 2
    for chain in np.split(order, np.flatnonzero(gaps) + 1):
        # Drifting neighbours merge into one chain. It holds as many peaks as single spectra show in it.
        chain = np.sort(chain)
        _, owner, counts = np.unique(spectrum[chain], return_inverse=True, return_counts=True)
        common = [count for count in np.unique(counts) if (counts >= count).sum() >= least]
        if common:
            yield from chain[counts[owner] == common[-1]].reshape(-1, common[-1]).T
