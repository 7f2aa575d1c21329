"""The Datasets that all vendor readers return."""

import datetime
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hyperspec.errors import require
from hyperspec.io.assembly.grid import on_grid
from hyperspec.io.assembly.names import unique_labels
from hyperspec.io.containers.parsing import check
from hyperspec.model import axis_coordinate
from hyperspec.units import conversion_factor


class Axis(NamedTuple):
    """What a file's code for an axis means: stored positions times `scale` are in `units`."""

    dim: str
    units: str | None = None  # those of the standard dimension
    scale: float = 1.0


class Quantity(NamedTuple):
    long_name: str
    units: str = "1"


CHANNEL = Axis("channel")
RAMAN_SHIFT = Axis("raman_shift")
WAVENUMBER = Axis("wavenumber")
WAVELENGTH = Axis("wavelength")
ENERGY = Axis("energy")
MICROMETRE_WAVELENGTH = Axis("wavelength", scale=1e3)
INTENSITY = Quantity("Intensity")
ABSORBANCE = Quantity("Absorbance")
TRANSMITTANCE = Quantity("Transmittance")
REFLECTANCE = Quantity("Reflectance")
KUBELKA_MUNK = Quantity("Kubelka-Munk function")
LOG_REFLECTANCE = Quantity("log(1/R)")
SINGLE_BEAM = Quantity("Single-beam intensity")
INTERFEROGRAM = Quantity("Interferogram")
COUNTS = Quantity("Intensity", "counts")
COUNT_RATE = Quantity("Intensity", "counts/s")


def intensity_in(units: str) -> Quantity:
    """The many spellings of counts and counts per second, as one each."""
    plain = re.sub(r"[\s.]", "", units.lower())
    if re.fullmatch(r"cps|(c|cts|cnts?|counts?)(/|per)(s|sec|second)", plain):
        return COUNT_RATE
    if re.fullmatch(r"(ccd)?(cts|cnts?|counts?)", plain):
        return COUNTS
    return INTENSITY if plain in ("", "au", "d") else Quantity("Intensity", units.strip())


def percent_if_large(quantity: Quantity, values: np.ndarray) -> Quantity:
    """Some formats have one code for a ratio, whether it is stored as a fraction or in percent."""
    large = quantity in (TRANSMITTANCE, REFLECTANCE) and np.mean(values > 2) > 0.25
    return quantity._replace(units="%") if large else quantity


def spectra(values: Any, positions: Any, axis: Axis, quantity: Quantity, **attrs: Any) -> xr.Dataset:
    """One spectrum, or rows of them on `spectrum`. Attributes that are empty or NaN are left out."""
    positions = np.asarray(positions, np.float64) * axis.scale
    shape = np.shape(values)
    check(0 not in shape, "a scan holds no points")
    check(positions.shape == shape[-1:], f"the axis has {positions.size} points and the data {shape[-1]}")
    check(np.isfinite(positions).all(), "its axis holds values that are not numbers")
    check(positions.size == 1 or np.ptp(positions) > 0, "its axis has the same value at every point")
    labels = {"units": quantity.units, "long_name": quantity.long_name, "spectral_dim": axis.dim}
    return xr.Dataset(
        {"signal": (("spectrum", axis.dim)[-len(shape) :], values, labels)},
        {axis.dim: axis_coordinate(axis.dim, positions, axis.units)},
        {name: value for name, value in attrs.items() if value and value == value},
    )


def coordinate(values: Any, units: str, long_name: str, dim: str | tuple[()] = ()) -> xr.Variable:
    return xr.Variable(dim, values, {"units": units, "long_name": long_name})


def position_coordinate(name: str, values: Any, units: str = "µm") -> xr.Variable:
    """Where each spectrum was taken, in micrometres if `units` is a length."""
    scale = conversion_factor(units, "µm")
    values = np.asarray(values, np.float64) * (scale or 1)
    return coordinate(values, "µm" if scale else units or "1", name, "spectrum")


def time_coordinate(values: Any, units: str = "s") -> xr.Variable:
    """When each spectrum was taken, in seconds if `units` is a time."""
    scale = conversion_factor(units, "s")
    values = np.asarray(values, np.float64) * (scale or 1)
    return coordinate(values, "s" if scale else units or "1", "Time", "spectrum")


def variable_name(label: str) -> str:
    return re.sub(r"\W+", "_", label.lower()).strip("_")


def positive_or_nan(value: float) -> float:
    """The value, or NaN for the fillers (0, -1, 1e37) that stand for an unknown one."""
    return float(value) if 0 < value < 1e36 else np.nan


def parse_time(text: str | None, *spellings: str) -> datetime.datetime | None:
    """A time in ISO form or one of the `strptime` spellings. No file is refused for its date."""
    for spelling in (None, *spellings):
        try:
            if spelling is None:
                return datetime.datetime.fromisoformat((text or "").strip())
            return datetime.datetime.strptime((text or "").strip(), spelling)
        except ValueError:
            continue
    return None


def with_start(ds: xr.Dataset, start: datetime.datetime | None, utc: bool = False) -> xr.Dataset:
    """Add `timestamp` as the file's clock shows it, since logs beside it are in local time too."""
    if start is None or not 1950 < start.year < 2200:
        return ds
    return ds.assign_coords(timestamp=timestamp(np.datetime64(start.replace(tzinfo=None)), utc))


def timestamp(times: Any, utc: bool) -> xr.Variable:
    times = np.asarray(times, "datetime64[ns]")
    clock = "UTC" if utc else "instrument clock"
    return xr.Variable(("spectrum",) * times.ndim, times, {"long_name": f"Time of acquisition ({clock})"})


def arrange_spectra(ds: xr.Dataset, along: Mapping[str, xr.Variable]) -> xr.Dataset:
    """Lay out rows by their coordinates: on a `y`, `x` grid, or along the first that tells them apart."""
    varying = [name for name, values in along.items() if np.unique(values).size > 1]
    if ds.sizes["spectrum"] == 1:
        return ds.assign_coords(along).isel(spectrum=0)
    if "x" in along and "y" in along and {"x", "y"} & set(varying):
        ds = ds.assign_coords({name: along[name] for name in along if name not in ("x", "y")})
        if "z" in varying and (volume := _volume(ds, along)) is not None:
            return volume
        return on_grid(ds, y=along["y"].values, x=along["x"].values, units=along["x"].attrs["units"])
    ds = ds.assign_coords({name: along[name] if name in varying else along[name][0] for name in along})
    # A `step` is a number of unknown meaning, which makes a poor dimension.
    if varying and varying[0] != "step" and np.unique(along[varying[0]]).size == ds.sizes["spectrum"]:
        return ds.swap_dims(spectrum=varying[0])
    return ds


def _volume(ds: xr.Dataset, along: Mapping[str, xr.Variable]) -> xr.Dataset | None:
    """Maps at several depths. Where `z` only follows the surface, no place is measured twice."""
    depths, layer = np.unique(along["z"], return_inverse=True)
    y, x = along["y"].values, along["x"].values
    places = np.unique(y + 1j * x).size
    if places == y.size or places * depths.size > 2 * y.size:
        return None
    ds, units = ds.drop_vars("z"), along["x"].attrs["units"]
    rows = [np.flatnonzero(layer == index) for index in range(depths.size)]
    maps = [on_grid(ds.isel(spectrum=row), y=y[row], x=x[row], units=units) for row in rows]
    if any("spectrum" in one.dims for one in maps):
        return None
    volume = xr.concat(maps, "z", coords="different", compat="equals", join="outer")
    return volume.assign_coords(z=("z", depths, along["z"].attrs))


def name_regions(regions: Iterable[tuple[str, xr.Dataset]]) -> dict[str, xr.Dataset]:
    """Regions by name. Those without one, or with the same one, are numbered."""
    pairs = list(regions)
    names = [" ".join(re.sub(r"[\x00-\x1f]", " ", name).split()) for name, _ in pairs]
    names = unique_labels([name or f"scan {number}" for number, name in enumerate(names, 1)])
    return {name: ds for name, (_, ds) in zip(names, pairs, strict=True)}


def require_choice(name: str, value: object, choices: Sequence[object]) -> None:
    require(
        any(value == choice and type(value) is type(choice) for choice in choices),
        f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.",
    )
