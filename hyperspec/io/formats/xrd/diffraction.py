"""What the readers of diffractometer files share: the scanned axis and the corrections."""

import dataclasses
import datetime
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from hyperspec.errors import require, warn
from hyperspec.io.assembly import datasets
from hyperspec.io.assembly.datasets import Axis, Quantity
from hyperspec.io.containers.parsing import check

TWO_THETA = Axis("two_theta")


@dataclasses.dataclass(kw_only=True)
class Scan:
    values: np.ndarray
    positions: np.ndarray
    axis: Axis = TWO_THETA
    quantity: Quantity = datasets.COUNTS
    wavelength: float = np.nan
    """K-alpha 1, or the line in use, in angstrom."""
    dwell: np.ndarray | float = np.nan
    attenuation: np.ndarray | float = 1.0
    """The factors that `values` have yet to be multiplied by."""
    start: datetime.datetime | None = None
    utc: bool = False
    temperature: float = np.nan
    sample: str = ""


def drive_axis(drive: str, units: str = "degree") -> Axis:
    """The axis of a scanned drive. A rocking curve or a height scan must not pass for 2θ."""
    name = re.sub(r"[^a-z0-9]|drive|scan", "", drive.lower().replace("θ", "theta").replace("ω", "omega"))
    if re.match(r"(theta)?(2|two)theta|gonio|.*coupled|detector|psd", name):
        return TWO_THETA
    if name in ("x", "y", "z"):
        return Axis(f"stage_{name}", "mm")
    if re.match("omega|theta(?![sd]$)|rocking", name):
        return Axis("omega", "degree")
    if name in ("chi", "khi", "phi", "psi"):
        return Axis(name.replace("khi", "chi"), "degree")
    return Axis(name, "degree" if units in ("deg", "°") else units or "1") if name else datasets.CHANNEL


def range_start(start: datetime.datetime | None, seconds: float) -> datetime.datetime | None:
    """When a Bruker range began: the file has one date, and each range the seconds since."""
    return start + datetime.timedelta(seconds=seconds) if start and 0 < seconds < 1e8 else start


def regions(
    path: Path, scans: Sequence[Scan], correct_dwell: bool, correct_attenuation: bool | None = False
) -> dict[str, xr.Dataset]:
    """One region a scan. Ranges that were planned but never measured are left out."""
    datasets.require_choice("correct_dwell", correct_dwell, (False, True))
    datasets.require_choice("correct_attenuation", correct_attenuation, (None, False, True))
    if correct_attenuation is None and any(np.any(scan.attenuation != 1) for scan in scans):
        warn(
            f"{path.name} was measured with an attenuator, so its strongest peaks are too low as stored. "
            "Open it with correct_attenuation=True, or with False to keep the stored counts."
        )
    return {
        f"scan {number}": _pattern(scan, correct_dwell, bool(correct_attenuation))
        for number, scan in enumerate(scans, 1)
        if scan.values.size
    }


def _pattern(scan: Scan, correct_dwell: bool, correct_attenuation: bool) -> xr.Dataset:
    values, quantity, dim = scan.values.astype(np.float64), scan.quantity, scan.axis.dim
    dwell, factors = np.ravel(scan.dwell).astype(np.float64), np.ravel(scan.attenuation)
    for what, given in (("counting times", dwell), ("attenuation factors", factors)):
        check(given.size in (1, values.size), f"a scan has {values.size} points but {given.size} {what}")
    coords = {}
    if correct_attenuation:
        values = values * factors
    elif (factors != 1).any():
        coords["attenuation"] = datasets.coordinate(factors * np.ones_like(values), "1", "Attenuation", dim)
    timed = bool((dwell > 0).any())
    if correct_dwell and quantity != datasets.COUNT_RATE:
        require(timed, "The file gives no counting time. Leave out correct_dwell.")
        values, quantity = values / np.where(dwell > 0, dwell, np.nan), datasets.COUNT_RATE
    if timed:
        each, along = (dwell[0], ()) if np.ptp(dwell) == 0 else (dwell, dim)
        coords["dwell_time"] = datasets.coordinate(each, "s", "Counting time of a point", along)
    if scan.temperature > 0:
        coords["temperature"] = datasets.coordinate(float(scan.temperature), "K", "Temperature")
    ds = datasets.spectra(
        values,
        scan.positions,
        scan.axis,
        quantity,
        technique="xrd",
        xray_wavelength=datasets.positive_or_nan(scan.wavelength),
        sample=scan.sample,
    )
    return datasets.with_start(ds.assign_coords(coords), scan.start, scan.utc)
