"""The energy offset of a beamline, from a reference sample that was measured on it."""

from typing import Literal

import numpy as np
import xarray as xr

from hyperspec.errors import require
from hyperspec.model import (
    axis_coordinate,
    axis_units,
    signal_of,
    spectral_dim,
    window_indices,
    with_labels,
)
from hyperspec.steps.common.means import valid_mean, whole_spectra
from hyperspec.steps.common.second_spectrum import positions_in_data_units
from hyperspec.steps.registry import step

_LEAST_CORRELATION = 0.9


@step(per_spectrum=True)
def calibrate_energy(
    ds: xr.Dataset,
    reference: xr.Dataset,
    known: float | xr.Dataset,
    window: tuple[float, float] | None = None,
    feature: Literal["edge", "peak"] | None = None,
) -> xr.Dataset:
    """Shift the axis so that a reference sample lies at its known energy, and add `energy_offset`.

    The reference is computed at once. Positions in later steps are on the corrected axis.

    Parameters
    ----------
    reference
        The absorbance of a standard, measured on the same axis calibration as the data. Of a stack, the mean
        of the valid pixels is used.
    known
        The true energy of the standard's `feature`. Or the standard's spectrum on a true axis: the offset is
        then the shift that best lays the one on the other, whatever their scale and linear background.
    window
        The part of the reference to use, on its measured axis and in the data's units. It must hold one
        edge or peak.
    feature
        With a number as `known`: "edge", the steepest rise (the default), or "peak", the highest point.
    """
    dim, units = spectral_dim(ds), axis_units(ds)
    x, y = _mean_of_standard(ds, reference, window, "reference")
    if isinstance(known, xr.Dataset):
        require(feature is None, "feature applies to a number as known. With a spectrum, leave it out.")
        offset = _best_shift(x, y, *_mean_of_standard(ds, known, None, "known"))
    else:
        require(np.isfinite(known), "known must be finite.")
        if feature != "peak":
            x, y = (x[1:] + x[:-1]) / 2, np.diff(y) / np.diff(x)
        offset = known - _top_position(x, y, feature or "edge")
    # Flats that have an axis of their own were measured with the same error.
    axes = [name for name in (dim, f"flat_{dim}", f"dark_{dim}") if name in ds.dims]
    shifted = ds.assign_coords(
        {name: (name, ds[name].values.astype(float) + offset, ds[name].attrs) for name in axes}
    )
    return shifted.assign(energy_offset=with_labels(xr.DataArray(offset), units, "Offset added to the axis"))


def _mean_of_standard(
    ds: xr.Dataset, standard: xr.Dataset, window: tuple[float, float] | None, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """The finite points of the standard's mean spectrum, ascending and in the units of the data's axis."""
    require("flat" not in standard, f"{name} is a raw stack. Run absorbance on it first.")
    dim = spectral_dim(standard)
    positions = positions_in_data_units(ds, signal_of(standard), dim, name, any_name=True)
    standard = standard.assign_coords({dim: axis_coordinate(dim, positions, axis_units(ds))})
    signal = signal_of(standard)
    if {"y", "x"} <= set(signal.dims):
        standard["signal"] = signal.where(whole_spectra(signal)).assign_attrs(signal.attrs)
    indices = slice(None) if window is None else window_indices(standard, window, min_points=5)
    mean = valid_mean(standard, f"averaging {name}")
    x, y = positions[indices], mean["mean"].values[indices]
    points, which = np.unique(x[np.isfinite(y)], return_inverse=True)
    require(points.size >= 5, f"{name} has {points.size} valid points, and needs 5 or more.")
    return points, np.bincount(which, y[np.isfinite(y)]) / np.bincount(which)


def _top_position(x: np.ndarray, y: np.ndarray, feature: str) -> float:
    """The vertex of a parabola through the highest point and its neighbours in the top fifth."""
    top = int(y.argmax())
    require(
        0 < top < x.size - 1 and y[top] > np.median(y) + 5 * np.median(np.abs(np.diff(y, 2))) / 1.65,
        f"the reference has no clear {feature} between {x[0]:g} and {x[-1]:g}. Move or widen window.",
    )
    reach, level = 1, y[top] - 0.2 * (y[top] - np.median(y))
    while reach < min(top, x.size - 1 - top) and min(y[top - reach - 1], y[top + reach + 1]) > level:
        reach += 1
    near = slice(top - reach, top + reach + 1)
    bend, slope, _ = np.polyfit(x[near] - x[top], y[near], 2)
    return float(np.clip(x[top] - slope / (2 * bend), x[near][0], x[near][-1]) if bend < 0 else x[top])


def _best_shift(x: np.ndarray, y: np.ndarray, true_x: np.ndarray, true_y: np.ndarray) -> float:
    from scipy.interpolate import CubicSpline
    from scipy.optimize import minimize_scalar

    curve = CubicSpline(true_x, true_y)

    def unlikeness(shift: float) -> float:
        """Minus the correlation of the two spectra where they overlap, once a line is taken off each."""
        inside = (x + shift >= true_x[0]) & (x + shift <= true_x[-1])
        if inside.sum() < 5 or np.ptp(x[inside]) < 0.7 * min(np.ptp(x), np.ptp(true_x)):
            return 1.0
        pair = np.column_stack([y[inside], curve(x[inside] + shift)])
        line = np.vander(x[inside] - x.mean(), 2)
        first, second = (pair - line @ np.linalg.lstsq(line, pair)[0]).T
        return float(-first @ second / (np.linalg.norm(first) * np.linalg.norm(second) or 1.0))

    furthest = min(np.ptp(x) / 2, 10 + 0.01 * abs(x.mean()))
    shifts, spacing = np.linspace(-furthest, furthest, 801, retstep=True)
    start = min(shifts, key=unlikeness)
    best = minimize_scalar(unlikeness, bounds=(start - spacing, start + spacing), options={"xatol": 1e-6})
    require(
        -best.fun >= _LEAST_CORRELATION and abs(start) < furthest,
        f"the reference ({x[0]:g} to {x[-1]:g}) does not match known ({true_x[0]:g} to {true_x[-1]:g}) at "
        f"any shift up to {furthest:.3g}. Give spectra of the same standard that cover the same edge.",
    )
    return float(best.x)
