"""Charge referencing: move the binding energies so that a chosen line has its known energy."""

import functools
import math

import numpy as np
import xarray as xr

from hyperspec.engine import Output, map_spectra
from hyperspec.errors import require
from hyperspec.model import axis_values, describe_axis, signal_of, spectral_dim, with_labels
from hyperspec.steps.peaks import find_peaks
from hyperspec.steps.registry import step
from hyperspec.steps.spectra import trim
from hyperspec.steps.xps.regions import Regions, as_regions, line_of, only_region

_DIM = "binding_energy"
_CARBON = 284.8  # eV, the customary value for adventitious carbon
_REACH = 10.0  # eV on either side of the known energy


@step(learns=lambda arguments: arguments.get("reference") is None)
def reference_charge(
    ds: xr.Dataset,
    *,
    energy: float = _CARBON,
    window: tuple[float, float] | None = None,
    reference: xr.Dataset | None = None,
) -> xr.Dataset:
    """Shift the binding energies so that the top of the tallest line in `window` lies at `energy`.

    Adds `charge_shift`, the eV that were added. Computes the shifts when called. In a series or map the axis
    moves by the median shift, and each spectrum by the nearest number of points to its own, which keeps its
    noise as it is. The axis is then cut to what all spectra cover, and one without the line is NaN.

    Parameters
    ----------
    energy
        The line's known binding energy. The default is the customary one of adventitious C 1s.
    window
        Where the line is, before the shift. By default within 10 eV of `energy`.
    reference
        The region that holds the line, if this one does not. It must not have been shifted.
    """
    source = ds if reference is None else reference
    for data in (ds, source):
        require(
            spectral_dim(data) == _DIM,
            f"This needs a binding_energy axis, not {spectral_dim(data)}. Use convert_axis or axis=.",
        )
    require(math.isfinite(energy), f"energy must be finite, not {energy}.")
    require(
        reference is None or ("charge_shift" in ds) == ("charge_shift" in reference),
        "Only one of the spectrum and its reference has been shifted already. Give both as measured.",
    )
    shift = energy - _line_top(source, window or (energy - _REACH, energy + _REACH))
    signal = signal_of(ds)
    require(
        all(signal.sizes.get(dim) == size for dim, size in shift.sizes.items()),
        f"reference has the sizes {dict(shift.sizes)}, which do not match {dict(signal.sizes)}.",
    )
    common, axis = float(shift.median()), axis_values(ds)
    if shift.size > 1:
        ds = _shift_spectra(ds, axis, shift - common)
    total = with_labels(shift + ds.get("charge_shift", 0.0), "eV", "Shift added to the binding energy")
    return ds.assign(charge_shift=total).assign_coords(
        {_DIM: (_DIM, axis_values(ds) + common, ds[_DIM].attrs)}
    )


def reference_regions(
    regions: Regions,
    line: str = "C 1s",
    energy: float | None = None,
    *,
    window: tuple[float, float] | None = None,
) -> xr.DataTree:
    """Shift every region of a measurement as `reference_charge` does, by the line in the region `line`.

    `regions` is a file, what `open_datatree` returns, or a dict of datasets. `energy` is 284.8 eV for C 1s
    unless given, and any other line needs it.
    """
    named = as_regions(regions)
    reference = named[only_region(line, named)]
    require(energy is not None or line_of(line) == ("C", "1s"), f"Give the known energy of {line!r} in eV.")
    known = _CARBON if energy is None else energy
    shifted = {
        n: reference_charge(ds, energy=known, window=window, reference=reference) for n, ds in named.items()
    }
    return xr.DataTree(children={name.replace("/", "_"): xr.DataTree(ds) for name, ds in shifted.items()})


def _line_top(ds: xr.Dataset, window: tuple[float, float]) -> xr.DataArray:
    found = find_peaks(trim(ds, window), max_peaks=1).isel(found_peak=0)
    refine = functools.partial(_vertices, x=axis_values(found))
    outputs = {"top": Output((), np.float64)}
    top = map_spectra(refine, found.signal, found.peak_centroid, found.peak_width, outputs=outputs)["top"]
    top = top.reset_coords(drop=True).compute()
    require(
        top.notnull().any(),
        f"No line stands out of the noise from {min(window):g} to {max(window):g} eV: {describe_axis(ds)}. "
        "Give the window that holds it, or another line.",
    )
    return top


def _vertices(spectra: np.ndarray, centers: np.ndarray, widths: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The top of a parabola through each line's upper part, which a shoulder moves less than a centroid."""
    tops = centers.copy()
    for row in np.flatnonzero(np.isfinite(centers)):
        known = np.isfinite(spectra[row])
        at, y = x[known], spectra[row, known]
        reach = max(0.4 * widths[row], 2 * np.median(np.abs(np.diff(at))))
        for _ in range(4):
            offsets = (at - tops[row]) / reach
            nearness = np.sqrt(np.maximum(1 - offsets**2, 0))
            if np.count_nonzero(nearness) < 3:
                break
            curvature, slope, _level = np.polyfit(offsets, y, 2, w=nearness)
            if curvature < 0:
                tops[row] += reach * np.clip(-slope / (2 * curvature), -0.5, 0.5)
    return tops


def _shift_spectra(ds: xr.Dataset, axis: np.ndarray, rest: xr.DataArray) -> xr.Dataset:
    slack = np.abs(np.diff(axis)).min() / 2
    covered = np.flatnonzero(
        (axis >= axis.min() + float(rest.max()) - slack) & (axis <= axis.max() + float(rest.min()) + slack)
    )
    require(covered.size > 2, "The spectra have shifted apart by more than their range. Narrow the window.")
    move = functools.partial(_nearest_points, axis=axis)
    signal = map_spectra(
        move, ds["signal"], rest, outputs={"signal": Output((_DIM,), attrs=ds["signal"].attrs)}
    )
    stale = [name for name, variable in ds.variables.items() if _DIM in variable.dims and name != _DIM]
    moved = ds.assign(signal).drop_vars([name for name in stale if name != "signal"])
    return moved.isel({_DIM: slice(int(covered[0]), int(covered[-1]) + 1)})


def _nearest_points(spectra: np.ndarray, shifts: np.ndarray, axis: np.ndarray) -> np.ndarray:
    order = np.argsort(axis)
    borders = (axis[order][1:] + axis[order][:-1]) / 2
    sources = order[np.searchsorted(borders, axis - shifts[:, None])]
    return np.where(np.isnan(shifts)[:, None], np.nan, np.take_along_axis(spectra, sources, axis=1))
