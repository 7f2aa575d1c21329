"""Energies in eV, from files, file names and lists. The one place that guesses between eV and keV."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from hyperspec.errors import HyperspecError, require, warn
from hyperspec.io.text.decoding import read_numbers
from hyperspec.units import conversion_factor, standard_name

Energies = str | os.PathLike[str] | Sequence[float] | np.ndarray | float
Origin = Literal["spectrum", "stack", "kev_format"]
"""Where energies come from. "kev_format" is a stack in a format whose description says keV."""

_LOWEST_STACK_IN_EV = 50  # X-ray microscopes begin at the Li K edge, 55 eV, and few go beyond 50 keV
_HIGHEST_EDGE_IN_KEV = 120  # uranium K
_HIGHEST_BEAM_IN_KEV = 200  # tomography at a high-energy beamline
_WIDEST_SCAN_IN_KEV = 1.5  # EXAFS to k = 20/Å. In eV, that is too little to cross an edge


def guess_energy_units(values: np.ndarray, origin: Origin) -> str:
    """The likelier of "eV" and "keV" for energies that lack units, with a warning if both are possible."""
    low, high = values.min(), values.max()
    if origin == "kev_format" and high < _LOWEST_STACK_IN_EV:
        return "keV"  # the description and the size agree
    if origin == "kev_format" and high < _HIGHEST_BEAM_IN_KEV:
        units = "keV" if high - low < _WIDEST_SCAN_IN_KEV else "eV"
    elif low <= 0 or high >= _HIGHEST_EDGE_IN_KEV:
        return "eV"
    else:
        # Optical and valence spectra do lie at a few eV, where no X-ray image does.
        units = "keV" if origin == "stack" and high < _LOWEST_STACK_IN_EV else "eV"
    other = "eV" if units == "keV" else "keV"
    warn(
        f"The energies, {low:g} to {high:g}, have no units and are taken as {units}. "
        f"Pass axis_units={other!r} if that is wrong, or axis_units={units!r} to confirm."
    )
    return units


def to_electronvolts(values: np.ndarray, units: str, decimals: int = 6) -> np.ndarray:
    factor = conversion_factor(units, "eV")
    if factor is None:
        raise HyperspecError(f"The units of energies must be 'eV' or 'keV', not {units!r}.")
    # Rounding takes off the binary noise of the product: 8.33 keV is 8330 eV. The decimals must stay as
    # they are, or a stack would no longer share its energies with a store that was made from it.
    return values if factor == 1 else np.round(np.asarray(values, np.float64) * factor, decimals)


def in_standard_units(values: np.ndarray, units: str | None) -> tuple[np.ndarray, str | None]:
    """An axis in keV as eV, and any other as it is."""
    if units and standard_name(units) == "keV":
        return to_electronvolts(values, units, decimals=9), "eV"
    return values, units


def check_axis_units(axis_units: str | None, stated: str) -> None:
    """Refuse the option `axis_units` where the file states other units. keV is read as eV, so both agree."""
    read_in = "eV" if standard_name(stated) == "keV" else stated
    require(
        axis_units is None or any(conversion_factor(axis_units, units) == 1 for units in (stated, read_in)),
        f"axis_units={axis_units!r} contradicts the file, whose axis is read in {read_in}. Leave it out.",
    )


def is_x_ray(energies: np.ndarray) -> bool:
    """Whether an X-ray microscope could work at all these energies, in eV."""
    return bool(((energies >= _LOWEST_STACK_IN_EV) & (energies <= 1000 * _HIGHEST_BEAM_IN_KEV)).all())


def energy_list(energies: Energies, axis_units: str | None) -> np.ndarray:
    """The option `energies`, a text file or numbers, in eV."""
    if isinstance(energies, str | os.PathLike):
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
    if axis_units == "eV" and values.max() < _LOWEST_STACK_IN_EV and np.ptp(values) < _WIDEST_SCAN_IN_KEV:
        # Recipes also give "eV" for the axis that they want, beside a list in keV.
        warn(f"The energies, {values.min():g} to {values.max():g}, can only be keV. Pass axis_units='keV'.")
        axis_units = "keV"
    return to_electronvolts(values, axis_units or guess_energy_units(values, "stack"))
