"""The data model: the spectral dimension, windows on it, and labels of variables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, require

Window = float | tuple[float, float]
"""A closed pair of axis positions in either order, or one position, meaning the nearest point."""

SPECTRAL_AXES: dict[str, tuple[str, str]] = {
    "energy": ("eV", "Energy"),
    "binding_energy": ("eV", "Binding energy"),
    "kinetic_energy": ("eV", "Kinetic energy"),
    "raman_shift": ("1/cm", "Raman shift"),
    "wavenumber": ("1/cm", "Wavenumber"),
    "wavelength": ("nm", "Wavelength"),
    "two_theta": ("degree", "2θ"),
    "q": ("1/angstrom", "Scattering vector q"),
    "channel": ("1", "Channel"),
}
"""Default units and long name of each standard spectral dimension."""

FRAME_DIMS = ("y", "x")

MAKER_ATTR = "made_by"
"""The attribute in which a result names its step."""


def as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """A Dataset as it is, or a DataArray as the `signal` of a new one."""
    if isinstance(data, xr.DataArray):
        return data.to_dataset(name="signal")
    if not isinstance(data, xr.Dataset):
        raise HyperspecError(
            f"Expected an xarray Dataset or DataArray, not {type(data).__name__}. "
            "Open files with hyperspec.open_dataset."
        )
    return data


def signal_of(data: xr.Dataset | xr.DataArray) -> xr.DataArray:
    """The spectra of a dataset."""
    ds = as_dataset(data)
    if "signal" not in ds.data_vars:
        held = ", ".join(map(str, ds.data_vars)) or "nothing"
        raise HyperspecError(
            f"The dataset has no variable 'signal' (it holds {held}). "
            "Name the spectra with ds.rename(old_name='signal')."
        )
    signal = ds["signal"]
    require(signal.dtype.kind in "iufb", f"'signal' must hold real numbers, not {signal.dtype}.")
    require(signal.size > 0, f"'signal' is empty: its sizes are {dict(signal.sizes)}.")
    return signal


def find_spectral_dim(array: xr.DataArray | xr.Variable) -> str | None:
    """The spectral dimension of any variable, or None where it has none or several."""
    named = array.attrs.get("spectral_dim")
    if named in array.dims:
        return str(named)
    found = [str(dim) for dim in array.dims if dim in SPECTRAL_AXES]
    if len(found) > 1 and "channel" in found:
        found.remove("channel")  # beside a physical axis it counts detectors
    return found[0] if len(found) == 1 else None


def spectral_dim(data: xr.Dataset | xr.DataArray) -> str:
    """The name of the spectral dimension of `signal`."""
    signal = signal_of(data)
    dim = find_spectral_dim(signal)
    if dim is None:
        raise HyperspecError(
            f"Cannot tell which of the dimensions {signal.dims} is the spectral one. Exactly one must be "
            f"called {', '.join(SPECTRAL_AXES)}, or be named in signal.attrs['spectral_dim']."
        )
    return dim


def axis_values(data: xr.Dataset | xr.DataArray) -> np.ndarray:
    """The spectral axis as float64, in the order of the data."""
    dim = spectral_dim(data)
    values = data[dim].values
    require(
        values.dtype.kind in "iuf" and np.isfinite(values).all(),
        f"The {dim} axis must hold finite numbers only.",
    )
    return values.astype(np.float64)


def axis_units(data: xr.Dataset | xr.DataArray) -> str:
    """The units of the spectral axis."""
    dim = spectral_dim(data)
    return str(data[dim].attrs.get("units", SPECTRAL_AXES.get(dim, ("1", ""))[0]))


def axis_coordinate(dim: str, values: Any, units: str | None = None) -> xr.Variable:
    """A labelled spectral coordinate."""
    default_units, long_name = SPECTRAL_AXES.get(dim, ("1", dim))
    return xr.Variable(dim, values, {"units": units or default_units, "long_name": long_name})


def describe_axis(data: xr.Dataset | xr.DataArray) -> str:
    """The axis range in words, for messages."""
    axis, units = axis_values(data), axis_units(data)
    suffix = "" if units == "1" else f" {units}"
    return (
        f"the {spectral_dim(data)} axis runs from {axis.min():g} to {axis.max():g}{suffix} "
        f"in {axis.size} points"
    )


def window_indices(
    data: xr.Dataset | xr.DataArray, window: Window, name: str = "window", min_points: int = 1
) -> np.ndarray:
    """Ascending indices of the points in a window. `name` is the parameter that errors speak of."""
    axis = axis_values(data)
    ordered = np.unique(axis)
    steps = np.diff(ordered)
    # An axis that was once float32 must still hit the round number that the user types.
    slack = min(float(np.finfo(np.float32).eps * np.abs(axis).max()), 0.01 * steps.min(initial=np.inf))
    if isinstance(window, Sequence | np.ndarray):
        low, high = sorted(window)
        indices = np.flatnonzero((axis >= low - slack) & (axis <= high + slack))
        shown = f"({window[0]:g}, {window[1]:g})"
    else:
        below, above = (steps[0] / 2, steps[-1] / 2) if steps.size else (slack, slack)
        require(
            ordered[0] - below <= window <= ordered[-1] + above,
            f"{name}={window:g} lies off the axis: {describe_axis(data)}. Choose a position on it.",
        )
        distance = np.abs(axis - window)
        nearest = np.flatnonzero(distance == distance.min())
        indices = nearest[[axis[nearest].argmin()]]  # a tie must not depend on the axis direction
        shown = f"{window:g}"
    require(
        indices.size >= min_points,
        f"{name}={shown} holds {indices.size} points and needs at least {min_points}: "
        f"{describe_axis(data)}. Move or widen the window.",
    )
    return indices


def require_frames(ds: xr.Dataset, purpose: str) -> None:
    """Refuse data that is not made of images."""
    dims = signal_of(ds).dims
    require(
        all(dim in dims for dim in FRAME_DIMS),
        f"{purpose} needs images on dimensions 'y' and 'x', but signal has {dims}. "
        "Rename them with ds.rename.",
    )


def float_dtype(dtype: np.dtype) -> np.dtype:
    """The type of a result cube: float32 for float32 and 16-bit input, else float64."""
    return np.result_type(dtype, np.float32)


def units_of(array: xr.DataArray) -> str:
    """The units of a variable, "1" where it has none."""
    return str(array.attrs.get("units", "1"))


def with_labels(array: xr.DataArray, units: str, long_name: str, **attrs: Any) -> xr.DataArray:
    """The array with these attributes alone, so that none of its source's go stale on it."""
    result = array.copy(deep=False)
    result.attrs = {"units": units, "long_name": long_name, **attrs}
    result.encoding = {}
    return result


def flag_attrs(*meanings: str) -> dict[str, Any]:
    """CF attributes of a status: 0 is "not_computed", 1 is "ok", and `meanings` count on from 2."""
    names = ("not_computed", "ok", *meanings)
    return {"flag_values": list(range(len(names))), "flag_meanings": " ".join(names)}


def repeated_names(ds: xr.Dataset) -> list[str]:
    """The results that `residual` only repeats. A table or a menu needs each once."""

    def kind(name: str) -> tuple[Any, ...]:
        return ds[name].dims, ds[name].attrs.get(MAKER_ATTR)

    own_names = [name for name in ("fit_residual", "unmix_residual") if name in ds and "residual" in ds]
    return [name for name in own_names if kind(name) == kind("residual")]
