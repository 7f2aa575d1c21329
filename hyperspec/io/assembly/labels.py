"""Energies, positions and the meaning of the values, as all stack readers label them."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, require, suggest

Energies = str | os.PathLike[str] | Sequence[float] | np.ndarray | float

_QUANTITIES = ("counts", "transmission", "absorbance")
_ENERGY_IN_NAME = re.compile(r"(\d+(?:[.p]\d+)?)[_ -]?(k?)ev(?![a-z])", re.IGNORECASE)
_LARGEST_KEV = 50  # X-ray microscopes work above 50 eV and below 50 keV
_SMALLEST_TILT_RANGE = 0.5  # degrees; less is the jitter of a stage that stands still


def energy_in_name(path: Path) -> float | None:
    """The last number before "eV" or "keV" in a file's name, in eV."""
    found = _ENERGY_IN_NAME.findall(path.name)
    if not found:
        return None
    number, kilo = found[-1]
    return round(float(number.lower().replace("p", ".")) * (1000 if kilo else 1), 6)


def in_electronvolts(energies: np.ndarray) -> np.ndarray:
    """Photon energies in eV, from numbers that may be in keV."""
    return np.round(energies * 1000, 6) if energies.max() < _LARGEST_KEV else energies


def energy_list(energies: Energies) -> np.ndarray:
    """The option `energies`, a text file or numbers, in eV."""
    if isinstance(energies, str | os.PathLike):
        from hyperspec.io.text.decoding import read_numbers

        require(os.path.isfile(energies), f"The energy list {energies} does not exist. Check the path.")
        energies = read_numbers(Path(energies))
    try:
        values = np.atleast_1d(np.squeeze(np.asarray(energies, dtype=np.float64)))
    except (TypeError, ValueError) as error:
        raise HyperspecError(f"energies must be a file or numbers, not {energies!r}.") from error
    require(values.ndim == 1, f"The energy list has the shape {values.shape}. Give one column of energies.")
    require(
        values.size and (np.isfinite(values) & (values > 0)).all(),
        "Energies must be positive numbers, in eV or keV.",
    )
    return in_electronvolts(values)


def signal_attrs(quantity: str) -> dict[str, str]:
    """`absorbance` goes by the attribute `quantity`, and so corrects nothing twice."""
    require(quantity in _QUANTITIES, f"There is no quantity {quantity!r}. {suggest(quantity, _QUANTITIES)}")
    if quantity == "counts":
        return {"units": "counts", "long_name": "Intensity"}
    return {"units": "1", "long_name": quantity.capitalize(), "quantity": quantity}


def pixel_coords(shape: Sequence[int], sizes: Sequence[float | None]) -> dict[str, xr.Variable]:
    """`y` and `x` from the pixel sizes in µm, or in pixels where those are unknown."""
    return {
        dim: xr.Variable(
            dim, np.arange(count) * (size or 1), {"units": "µm" if size else "pixel", "long_name": dim}
        )
        for dim, count, size in zip(("y", "x"), shape, sizes, strict=True)
    }


def is_tilted(angles: np.ndarray) -> bool:
    return bool(np.ptp(angles) > _SMALLEST_TILT_RANGE)


def angle_coordinate(angles: np.ndarray) -> xr.Variable:
    return xr.Variable("angle", angles, {"units": "degree", "long_name": "Sample rotation"})
