"""Choose the peaks to fit to a spectrum that has been through `baseline` and `find_peaks`."""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hyperspec.curves.peaks import with_fitted_curves
from hyperspec.model import axis_values
from hyperspec.steps.peaks import find_peaks, fit_peaks
from hyperspec.steps.xps.regions import binned

_BINS = (3, 9, 27)  # points
_FEWEST_BINS = 30
_WEAKEST_BROAD = 0.02  # of the tallest peak. Lower humps are mostly what the baseline has left
_WEAKEST_SHOULDER = 0.03
_HIGHEST_SWELL = 0.03
_MOST_SHOULDERS = 4
_SHOULDER_GAIN = 0.75  # the most of the residual sum that may remain


class _Seed(NamedTuple):
    center: float
    width: float


def choose_fit(found: xr.Dataset, max_peaks: int, with_shoulders: bool) -> tuple[dict[str, Any], int]:
    """The recipe's entry for `fit_peaks`, and how many of its peaks were added for shoulders."""
    tallest = tallest_height(found)
    seeds = _seeds_of_found_peaks(found, tallest)
    for points in _BINS:  # weak, broad peaks stand out of the noise only once points are pooled
        if found["signal"].size >= _FEWEST_BINS * points and tallest > 0:
            step = points * float(np.median(np.abs(np.diff(axis_values(found)))))
            pooled = find_peaks(
                binned(found, points), snr=8, prominence=_WEAKEST_BROAD * tallest, width=1.5 * step
            )
            new = [
                s
                for s in _seeds_of_found_peaks(pooled, tallest)
                if all(abs(s.center - old.center) > s.width for old in seeds)
            ]
            seeds += new[: max_peaks - len(seeds)]
    maxima = len(seeds)
    for _ in range(min(_MOST_SHOULDERS, max_peaks - len(seeds)) if with_shoulders and seeds else 0):
        if (shoulder := _next_shoulder(found, seeds)) is None:
            break
        seeds.append(shoulder)
    return {"use": "fit_peaks", **_fit_arguments(seeds)}, len(seeds) - maxima


def tallest_height(ds: xr.Dataset) -> float:
    """The scale of the peaks. It has a floor, so that the rounding errors of a flat spectrum make none."""
    heights = np.fmax(ds["signal"].values, 1e-4 * np.abs(ds["baseline"].values))
    return float(heights.max(initial=0, where=np.isfinite(heights)))


def _seeds_of_found_peaks(found: xr.Dataset, tallest: float) -> list[_Seed]:
    centers, widths, heights = (found[f"peak_{key}"].values for key in ("centroid", "width", "prominence"))
    # A low swell over much of the range is left by the baseline. Fitted, it would have the largest area.
    swell = (widths > np.ptp(axis_values(found)) / 8) & (heights < _HIGHEST_SWELL * tallest)
    kept = np.isfinite(centers) & ~swell
    return list(map(_Seed, centers[kept].tolist(), widths[kept].tolist()))


def _fit_arguments(seeds: list[_Seed]) -> dict[str, Any]:
    peaks = []
    for number, (center, width) in enumerate(sorted(seeds), 1):
        decimals = 2 - math.floor(math.log10(width))
        peaks.append(
            {
                "name": f"peak_{number}",
                "center": [round(center - width / 2, decimals), round(center + width / 2, decimals)],
                # Noise and neighbours make the width at half prominence too small more often than too large.
                "hwhm": [round(width / 10, decimals), round(2.5 * width, decimals)],
                "eta": [0, 1],
            }
        )
    restarts = 12 if len(peaks) <= 5 else 2 if len(peaks) <= 15 else 0
    return {"shape": "pseudo_voigt", "restarts": restarts, "tolerance": 1e-7, "peaks": peaks}


def _next_shoulder(found: xr.Dataset, seeds: list[_Seed]) -> _Seed | None:
    """A further peak at the highest bump of the residual, if the fit is far better with it."""
    fit = with_fitted_curves(fit_peaks(found, **_fit_arguments(seeds)))
    axis, width = axis_values(found), min(seed.width for seed in seeds)
    points = int(np.clip(width / 4 * axis.size / np.ptp(axis), 1, axis.size // 4))
    rest = binned(fit.assign(signal=fit["residual"]), points)
    bumps = np.nan_to_num(rest["signal"].values)
    least = max(
        5 * float(found["noise_level"]) / math.sqrt(points), _WEAKEST_SHOULDER * tallest_height(found)
    )
    if bumps.max() < least:
        return None
    seed = _Seed(float(axis_values(rest)[bumps.argmax()]), width)
    trial = fit_peaks(found, **_fit_arguments([*seeds, seed]))
    return seed if trial["rss"] < _SHOULDER_GAIN * fit["rss"] and trial["center"].notnull().all() else None
