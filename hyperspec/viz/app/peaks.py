"""First guesses for rows of the peak table."""

import itertools
import math
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import require
from hyperspec.model import axis_values
from hyperspec.steps.registry import find_step
from hyperspec.viz.app.values import is_number, is_pair
from hyperspec.viz.fits import has_model, spectrum_parts

Peak = dict[str, Any]
MOST_SUGGESTED = 8


def new_peak(spectrum: xr.Dataset, peaks: list[Peak], near: float | None = None) -> Peak:
    """A peak at `near`, or else where the spectrum rises furthest above its present fit."""
    unexplained = spectrum_parts(spectrum)["residual"] if has_model(spectrum) else spectrum["signal"]
    x, y = axis_values(spectrum), unexplained.values
    order = np.argsort(x)
    x, y = x[order][np.isfinite(y[order])], y[order][np.isfinite(y[order])].astype(float)
    require(x.size >= 5, "This spectrum has too few points for a peak. Choose another, or widen the trim.")
    y = np.convolve(np.pad(y, 2, "edge"), [1, 2, 3, 2, 1], "valid")  # a noisy point is no peak
    top = int(y.argmax() if near is None else np.abs(x - near).argmin())
    low = np.flatnonzero(y < (y[top] + np.percentile(y, 10)) / 2)
    hwhm = np.abs(x[low] - x[top]).min(initial=np.ptp(x) / 10)
    return _peak_row(x, x[top], hwhm, peaks)


def suggested_peaks(spectrum: xr.Dataset, peaks: list[Peak]) -> list[Peak]:
    """The most prominent peaks of this spectrum that no row of the table covers yet."""
    found = find_step("find_peaks")(spectrum[["signal"]])
    x, rows = np.sort(axis_values(spectrum)), []
    candidates = zip(
        *(found[f"peak_{name}"].values for name in ("prominence", "centroid", "width")), strict=True
    )
    strongest = sorted((c for c in candidates if np.isfinite(c).all()), reverse=True)[:MOST_SUGGESTED]
    for _, center, fwhm in sorted(strongest, key=lambda candidate: candidate[1]):
        if not any(_covers(peak, center, fwhm / 2) for peak in peaks):
            rows.append(_peak_row(x, center, fwhm / 2, peaks))
    require(rows, "No further peak stands out from the noise. Double-click one in the lower plot to add it.")
    return rows


def renamed(new: list[Peak], peaks: list[Peak]) -> list[Peak]:
    """New rows with names that the table does not use."""
    taken = {str(peak.get("name")) for peak in peaks}
    names = (name for number in itertools.count(1) if (name := f"p{number}") not in taken)
    return [{"name": name, **peak} for peak, name in zip(new, names, strict=False)]


def _covers(peak: Peak, position: float, hwhm: float) -> bool:
    center = peak.get("center")
    if is_number(center):
        return abs(center - position) <= hwhm
    return is_pair(center) and min(center) <= position <= max(center)


def _peak_row(x: np.ndarray, center: float, hwhm: float, peaks: list[Peak]) -> Peak:
    spacing = float(np.median(np.diff(x)))
    hwhm = max(float(hwhm), 2 * spacing)
    digits = 1 - math.floor(math.log10(hwhm))

    def rounded(value: float) -> float:
        return round(float(value), digits) if digits > 0 else round(float(value))

    return {
        "shape": peaks[-1].get("shape", "lorentzian") if peaks else "lorentzian",
        "center": [rounded(center - hwhm), rounded(center + hwhm)],
        "hwhm": [float(f"{spacing / 2:.1g}"), rounded(4 * hwhm)],
    }
