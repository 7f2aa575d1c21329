"""Find the peaks of every spectrum, and count them over a range of thresholds."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.engine import Output, map_spectra
from hyperspec.errors import require
from hyperspec.kernels.peak_search import COLUMNS, search_spectra
from hyperspec.model import axis_units, flag_attrs, signal_of, units_of
from hyperspec.steps.common.ordering import ascending_axis, kernel_input
from hyperspec.steps.common.peak_table import product_units, without_peaks
from hyperspec.steps.registry import step

Limit = float | tuple[float, float] | None
_OK, _TRUNCATED, _NO_DATA = 1, 2, 3
_SWEEP = (3, 4, 5, 6, 8, 10, 15, 20, 30, 50, 100)


@step(per_spectrum=True, keeps_signal=True)
def find_peaks(
    ds: xr.Dataset,
    *,
    height: Limit = None,
    prominence: Limit = None,
    distance: float | None = None,
    width: Limit = None,
    snr: float | None = None,
    noise: float | None = None,
    max_peaks: int = 50,
) -> xr.Dataset:
    """List the peaks of each spectrum, as `scipy.signal.find_peaks` does but in axis units.

    Adds `peak_position`, `peak_centroid`, `peak_height`, `peak_width`, `peak_area`, `peak_prominence` and
    `peak_snr` on the dimension `found_peak`, in ascending position and padded with NaN; and `n_peaks`,
    `noise_level` and `find_status` for each spectrum. `seed_peaks` turns them into a model for `fit_peaks`.

    Parameters
    ----------
    height, prominence, width
        The least value, or the least and the greatest. `width` is the full width at half the prominence.
    distance
        Of two maxima that are nearer than this, the lower is dropped.
    snr
        The least prominence in units of the noise. Raising it drops weak peaks. Unless `prominence` is given,
        the default is just beyond the reach of pure noise: 8 up to 450 points, 8.4 at 1000 and 9.6 at 10 000.
    noise
        The noise's standard deviation, in place of each spectrum's own estimate.
    max_peaks
        The length of the table. A spectrum with more keeps its most prominent, and has the status
        "truncated"; `n_peaks` counts them all.
    """
    require(max_peaks >= 1, f"max_peaks must be at least 1, not {max_peaks}.")
    if snr is None:
        points = ascending_axis(ds, 3)[0].size
        snr = 0 if prominence is not None else max(8, 2 * math.sqrt(2 * math.log(points)) + 1)
    search = _searcher(ds, height, prominence, distance, width, noise, [(0, snr)], max_peaks)
    y, x = units_of(signal_of(ds)), axis_units(ds)
    described = {
        "position": (x, "Position of the highest point"),
        "centroid": (x, "Centroid of the upper half"),
        "height": (y, "Signal at the highest point"),
        "width": (x, "Full width at half prominence"),
        "area": (product_units(y, x), "Net area between the peak's feet"),
        "prominence": (y, "Peak prominence"),
        "snr": ("1", "Prominence over noise"),
    }
    outputs = {f"peak_{name}": Output(("found_peak",), np.float64, *described[name]) for name in COLUMNS} | {
        "n_peaks": Output((), np.int32, "1", "Number of peaks"),
        "noise_level": Output((), np.float64, y, "Standard deviation of the noise"),
        "find_status": Output((), np.uint8, "1", "Peak search status", flag_attrs("truncated", "no_data")),
    }
    find = functools.partial(_find_block, search=search)
    results = map_spectra(find, signal_of(ds), outputs=outputs, sizes={"found_peak": max_peaks})
    return without_peaks(ds, "found_peak").assign(results)


@step(per_spectrum=True, keeps_signal=True)
def sweep_peaks(
    ds: xr.Dataset,
    *,
    snr: Sequence[float] | None = None,
    prominence: Sequence[float] | None = None,
    height: Limit = None,
    distance: float | None = None,
    width: Limit = None,
    noise: float | None = None,
) -> xr.Dataset:
    """Count the peaks that `find_peaks` gives at each of several thresholds, in one pass.

    Adds `peak_count` on the dimension `threshold`. A count that stays level over a wide range can be trusted.
    Give a list for `snr` (by default 3 to 100) or for `prominence`. The rest is as in `find_peaks`.
    """
    require(snr is None or prominence is None, "Sweep snr or prominence, not both.")
    require(
        prominence is None or noise is None, "noise plays no part in a sweep of prominence. Leave it out."
    )
    values = sorted(set(prominence if prominence is not None else _SWEEP if snr is None else snr))
    require(values, "The list of thresholds is empty. Give some, such as [5, 10, 20].")
    thresholds = [(0, value) if prominence is None else (value, 0) for value in values]
    count = functools.partial(
        _count_block, search=_searcher(ds, height, None, distance, width, noise, thresholds, 0)
    )
    outputs = {"peak_count": Output(("threshold",), np.int32, "1", "Number of peaks")}
    results = map_spectra(count, signal_of(ds), outputs=outputs, sizes={"threshold": len(values)})
    attrs = {"units": "1", "long_name": "Least prominence over noise"}
    if prominence is not None:
        attrs = {"units": units_of(signal_of(ds)), "long_name": "Least prominence"}
    threshold = xr.Variable("threshold", np.array(values, float), attrs)
    return without_peaks(ds, "threshold").assign(results).assign_coords(threshold=threshold)


def _searcher(
    ds: xr.Dataset,
    height: Limit,
    prominence: Limit,
    distance: float | None,
    width: Limit,
    noise: float | None,
    thresholds: Sequence[tuple[float, float]],
    rows: int,
) -> Callable[[np.ndarray], Any]:
    axis, order = ascending_axis(ds, 3)
    require(distance is None or distance >= 0, f"distance cannot be negative, as {distance} is.")
    require(noise is None or 0 < noise < math.inf, f"noise must be a number above zero, not {noise}.")
    require(np.min(thresholds) >= 0, "A threshold cannot be negative.")
    limits = [_limits(height, "height"), _limits(prominence, "prominence"), _limits(width, "width")]
    # Rounding in the axis must not decide about peaks that lie exactly `distance` apart.
    apart = (distance or 0.0) * (1 - 1e-9)
    settings = (np.array(limits, float), apart, noise or 0.0, np.array(thresholds, float), rows)
    return functools.partial(_search, axis=axis, order=order, settings=settings)


def _limits(given: Limit, name: str) -> tuple[float, float]:
    low, high = given if isinstance(given, tuple) else (-math.inf if given is None else given, math.inf)
    require(low <= high, f"{name} has limits that cross, {given}. Give the lower one first.")
    require(name == "height" or given is None or low >= 0, f"{name} cannot be negative, as {given} is.")
    return low, high


def _search(spectra: np.ndarray, axis: np.ndarray, order: slice, settings: tuple[Any, ...]) -> Any:
    return search_spectra(axis, kernel_input(spectra, order), *settings)


def _find_block(spectra: np.ndarray, search: Callable[[np.ndarray], Any]) -> tuple[np.ndarray, ...]:
    table, counts, noise = search(spectra)
    status = np.select([np.isnan(noise), counts[:, 0] > table.shape[1]], [_NO_DATA, _TRUNCATED], _OK)
    return *np.moveaxis(table, -1, 0).copy(), counts[:, 0], noise, status


def _count_block(spectra: np.ndarray, search: Callable[[np.ndarray], Any]) -> np.ndarray:
    return search(spectra)[1]
