"""Steps that relabel the axis and leave the intensities as they are."""

import math
from collections.abc import Callable

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, require, warn
from hyperspec.model import axis_coordinate, axis_units, axis_values, signal_of, spectral_dim
from hyperspec.steps.common.peak_table import Peak
from hyperspec.steps.common.second_spectrum import positions_in_data_units
from hyperspec.steps.registry import step
from hyperspec.steps.spectra.sampling import within
from hyperspec.units import conversion_factor

_LASER, _X_RAYS, _PHOTONS = "laser_wavelength", "xray_wavelength", "source_energy"
_SOURCES = {
    _LASER: "the laser's wavelength in nm",
    _X_RAYS: "the X-ray wavelength in angstrom, such as 1.5406 for Cu K-alpha 1",
    _PHOTONS: "the photon energy in eV, such as 1486.6 for Al K-alpha",
}
# The attribute that holds the source, and a function of the axis and that source.
_CONVERSIONS: dict[tuple[str, str], tuple[str | None, Callable[[np.ndarray, float], np.ndarray]]] = {
    ("wavelength", "raman_shift"): (_LASER, lambda x, s: 1e7 / s - 1e7 / x),
    ("raman_shift", "wavelength"): (_LASER, lambda x, s: 1 / (1 / s - x / 1e7)),
    ("wavelength", "wavenumber"): (None, lambda x, s: 1e7 / x),
    ("wavenumber", "wavelength"): (None, lambda x, s: 1e7 / x),
    ("kinetic_energy", "binding_energy"): (_PHOTONS, lambda x, s: s - x),
    ("binding_energy", "kinetic_energy"): (_PHOTONS, lambda x, s: s - x),
    ("two_theta", "q"): (_X_RAYS, lambda x, s: 4 * np.pi * np.sin(np.radians(x / 2)) / s),
    ("q", "two_theta"): (_X_RAYS, lambda x, s: 2 * np.degrees(np.arcsin(x * s / (4 * np.pi)))),
    ("two_theta", "d"): (_X_RAYS, lambda x, s: s / (2 * np.sin(np.radians(x / 2)))),
    ("d", "two_theta"): (_X_RAYS, lambda x, s: 2 * np.degrees(np.arcsin(s / (2 * x)))),
    ("q", "d"): (None, lambda x, s: 2 * np.pi / x),
    ("d", "q"): (None, lambda x, s: 2 * np.pi / x),
}
# The units that the formulas take and give.
_UNITS = {
    "wavelength": "nm",
    "raman_shift": "1/cm",
    "wavenumber": "1/cm",
    "kinetic_energy": "eV",
    "binding_energy": "eV",
    "two_theta": "degree",
    "q": "1/angstrom",
    "d": "angstrom",
}


@step(per_spectrum=True)
def convert_axis(
    ds: xr.Dataset, to: str, *, source: float | None = None, wavelength: float | None = None
) -> xr.Dataset:
    """Put the points on another kind of axis, in the same order and with the same intensities.

    Parameters
    ----------
    to
        "wavelength" (nm) from or to "raman_shift" and "wavenumber" (1/cm); "two_theta" (degree), "q"
        (1/angstrom) and "d" (angstrom); "kinetic_energy" and "binding_energy" (eV).
    source
        The laser wavelength in nm, the X-ray wavelength in angstrom, or the photon energy less any work
        function in eV. By default the attribute `laser_wavelength`, `xray_wavelength` or `source_energy`,
        which readers set where the file has it. The result holds the value used in that attribute.
    wavelength
        Another name for `source` where that is a wavelength, as in `d_spacing`. Give one of the two.
    """
    require(source is None or wavelength is None, "source and wavelength mean the same. Give one of them.")
    argument = "source" if wavelength is None else "wavelength"
    source = source if wavelength is None else wavelength
    dim, units = spectral_dim(ds), axis_units(ds)
    targets = [repr(target) for start, target in _CONVERSIONS if start == dim]
    require(to != dim, f"The axis is {dim} already. Omit this step.")
    require(
        targets, f"A {dim} axis has no conversion. If it is one of {', '.join(_UNITS)}, open it with axis=."
    )
    require((dim, to) in _CONVERSIONS, f"{dim} converts to {' or '.join(targets)}, not to {to!r}.")
    if to in ds.coords and ds[to].dims == (dim,):
        ds = ds.drop_vars(to)  # the reader's second scale, which a calibration may have left behind
    require(to not in {*ds.variables, *ds.dims}, f"The data has something else named {to!r}. Rename that.")
    factor = conversion_factor(units, _UNITS[dim])
    if factor is None:
        raise HyperspecError(
            f"The {dim} axis is in {units!r}, and must be in {_UNITS[dim]} or another unit of that kind. "
            "Rescale or relabel it."
        )
    attribute, formula = _CONVERSIONS[dim, to]
    require(
        wavelength is None or attribute != _PHOTONS,
        f"{dim} to {to} takes no wavelength. Give source: {_SOURCES[_PHOTONS]}.",
    )
    if attribute:
        source = ds.attrs.get(attribute) if source is None else source
        require(source is not None, f"The data has no {attribute}. Give source: {_SOURCES[attribute]}.")
        require(0 < float(source or 0) < math.inf, f"{argument} must be {_SOURCES[attribute]}, not {source}.")
        ds = ds.assign_attrs({attribute: source})
    elif source is not None:
        warn(f"convert_axis: {dim} to {to} needs no {argument}, so it is ignored. Leave it out.")
    old = axis_values(ds)
    with np.errstate(all="ignore"):
        new = formula(old * factor, float(source or 0))
    lost = ~np.isfinite(new) | ((new <= 0) & (to in ("wavelength", "wavenumber", "d")))
    require(
        not lost.any(),
        f"{lost.sum()} points have no {to}, the first at {dim} = {old[lost.argmax()]:g}. "
        f"Check {argument} and the axis units, or trim those points first.",
    )
    axis = axis_coordinate(to, new, _UNITS[to])
    if to == "d":
        axis.attrs["long_name"] = "Lattice spacing d"
    ds = ds.rename({dim: to}).assign_coords({to: axis})
    return ds.assign({name: v.assign_attrs(spectral_dim=to) for name, v in ds.items() if to in v.dims})


@step(per_spectrum=True)
def calibrate_axis(
    ds: xr.Dataset,
    *,
    known: list[float],
    measured: list[float] | None = None,
    standard: xr.Dataset | None = None,
    search: float | None = None,
    degree: int = 0,
) -> xr.Dataset:
    """Add to the axis the polynomial that takes a standard's lines to their `known` positions.

    The new axis has the attributes `calibration_measured` and `calibration_residual`, one for each line.

    Parameters
    ----------
    known
        The true positions of the lines, such as [520.7] for silicon.
    measured
        Where this instrument shows them.
    standard, search
        In place of `measured`: the standard's spectrum (repeats are averaged), and how far from each known
        position to look. A pseudo-Voigt is fitted there, at once, so that range must hold one whole line.
    degree
        0 shifts the axis and 1 also stretches it. Higher bends it, which is unsafe beyond the outer lines.
    """
    require(
        (measured is None) != (standard is None), "Give either measured positions or a standard spectrum."
    )
    require((search is None) == (standard is None), "standard and search go together. Give both or neither.")
    require(known and np.isfinite(known).all(), "known must list one or more finite line positions.")
    x, dim, units = axis_values(ds), spectral_dim(ds), axis_units(ds)
    if standard is not None and search is not None:
        own_dim = spectral_dim(standard)
        positions = positions_in_data_units(ds, signal_of(standard), own_dim, "The standard")
        standard = standard.assign_coords({own_dim: axis_coordinate(own_dim, positions, units)})
        measured = _line_positions(standard, known, search)
    lines = np.array(measured)
    require(
        lines.size == len(known), f"measured has {lines.size} lines and known has {len(known)}. Pair them."
    )
    require(np.isfinite(lines).all(), "measured must be finite. Leave out lines that were not found.")
    require(
        0 <= degree < np.unique(lines).size,
        f"degree must be from 0 to {np.unique(lines).size - 1}, not {degree}: each needs one more line.",
    )
    shift = np.polynomial.Polynomial.fit(lines, known - lines, degree, (lines.min() - 1, lines.max() + 1))
    new = x + shift(x)
    require(
        (np.sign(np.diff(new)) == np.sign(np.diff(x))).all(),
        "The correction folds or reverses the axis. Are the lines paired in order? Else lower degree.",
    )
    axis = axis_coordinate(dim, new, units)
    residual = lines + shift(lines) - known
    axis.attrs |= {"calibration_measured": lines.tolist(), "calibration_residual": residual.tolist()}
    return ds.assign_coords({dim: axis})


def _line_positions(standard: xr.Dataset, known: list[float], search: float) -> list[float]:
    from hyperspec.steps.peaks import fit_peaks

    require(0 < search < math.inf, f"search is in axis units and must be above 0, not {search:g}.")
    signal, dim = signal_of(standard), spectral_dim(standard)
    mean = signal.mean([other for other in signal.dims if other != dim], keep_attrs=True).compute()
    positions = []
    for line in known:
        part = within(mean.to_dataset(name="signal"), (line - search, line + search), 8, "known ± search")
        x = axis_values(part)
        peak: Peak = {"name": "line", "shape": "pseudo_voigt", "center": (x.min(), x.max()), "eta": (0, 1)}
        fit = fit_peaks(part, [peak], background="linear").isel(peak=0)
        center, half_width = float(fit["center"]), float(fit["hwhm"])
        require(
            fit["height"] > 5 * fit["height_stderr"]
            and x.min() < center - half_width
            and center + half_width < x.max(),
            f"The standard shows no whole line within {search:g} of {line:g}. Change known or search.",
        )
        positions.append(center)
    return positions
