"""Labelled spectra from the columns of a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, warn
from hyperspec.io.assembly.axes import UNITS_ASSUMED
from hyperspec.io.assembly.energies import in_standard_units
from hyperspec.io.assembly.grid import on_grid
from hyperspec.io.assembly.names import label_coordinates
from hyperspec.io.assembly.spectrum import Spectrum
from hyperspec.io.formats.tables.headers import Axis, Label
from hyperspec.model import SPECTRAL_AXES
from hyperspec.units import standard_name


def changes_direction(axis: np.ndarray) -> bool:
    steps = np.diff(axis)
    return bool((steps > 0).any() and (steps < 0).any())


def is_ordered(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    return values.size > 1 and not changes_direction(values) and bool(np.diff(values).all())


def spectrum(
    shown: object, axis: np.ndarray, values: np.ndarray, kind: Axis | None, labels: Sequence[Label] = ()
) -> Spectrum:
    """One spectrum, with an axis in keV turned into eV. `labels` are those of the signal's columns."""
    if not np.isfinite(axis).all():
        point = np.isfinite(axis).argmin() + 1
        remedy = ", or pass layout= if its row holds headings" * int(point == 1)
        raise HyperspecError(
            f"The axis of {shown} has an empty or NaN value at point {point}. Fill in or remove it{remedy}."
        )
    dim, stated = kind or ("channel", None)
    axis, stated = in_standard_units(axis, stated)
    default, long_name = SPECTRAL_AXES[dim]
    attrs: dict[str, Any] = {"units": stated or default, "long_name": long_name}
    if kind and not stated:
        attrs[UNITS_ASSUMED] = True
    return Spectrum(dim, axis, attrs, {"signal": (values, _signal_attrs(labels))})


def _signal_attrs(labels: Sequence[Label]) -> dict[str, Any]:
    """The units and the quantity on which all the labels agree."""
    units, quantity = (
        found.pop() if len(found) == 1 else None
        for found in ({label.signal_units for label in labels}, {label.quantity for label in labels})
    )
    attrs: dict[str, Any] = {"units": units or "1", "long_name": quantity or "Intensity"}
    if quantity in ("Transmittance", "Transmission", "Reflectance") and not units:
        attrs[UNITS_ASSUMED] = True  # it may run to 1 or to 100
    return attrs


def warn_if_unsorted(shown: object, axis: np.ndarray) -> None:
    if np.isfinite(axis).all() and changes_direction(axis):
        warn(f"The axis of {shown} changes direction, as when a file holds several scans. It is sorted.")


def as_series(template: Spectrum, values: np.ndarray, names: Sequence[str] | None = None) -> xr.Dataset:
    """`values`, one spectrum a row, on the axis and with the attributes of `template`."""
    ds = template.to_dataset()
    ds["signal"] = ("spectrum", template.dim), values, ds["signal"].attrs
    return ds if names is None else ds.assign_coords(label_coordinates(names))


def at_positions(ds: xr.Dataset, positions: Sequence[tuple[Label, np.ndarray]]) -> xr.Dataset:
    """Spectra with what was varied between them. With `x` and `y` they are a map."""
    found: dict[str, tuple[np.ndarray, str]] = {}
    for label, values in positions:
        name = "_".join(label.name.lower().replace("/", " ").split()) or "position"
        name = {"t": "time", "xa": "x", "ya": "y", "za": "z"}.get(name, name)
        while name in found or name in ds.variables or name in SPECTRAL_AXES or name == "spectrum":
            name += "_"
        units = label.units or {"x": "µm", "y": "µm", "z": "µm", "time": "s"}.get(name, "1")
        standard = standard_name(units)
        found[name] = values, standard if standard in ("µm", "s") else units
    is_map = "x" in found and "y" in found and found["x"][1] == found["y"][1]
    grid = {name: found.pop(name) for name in ("y", "x") if is_map}
    ds = ds.assign_coords({n: ("spectrum", v, {"units": u, "long_name": n}) for n, (v, u) in found.items()})
    return on_grid(ds, y=grid["y"][0], x=grid["x"][0], units=grid["x"][1]) if grid else ds
