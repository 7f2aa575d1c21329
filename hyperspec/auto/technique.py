"""Which technique a spectrum is from. Evidence is taken from the surest down, and doubt is never settled."""

import dataclasses
import itertools
import re
from pathlib import Path

import numpy as np
import xarray as xr

from hyperspec.errors import require
from hyperspec.io.sniffing import head_of
from hyperspec.io.text.decoding import decode, is_text
from hyperspec.model import axis_values, describe_axis, spectral_dim, units_of

AXES = {"xrd": "two_theta", "xps": "binding_energy", "raman": "raman_shift", "ir": "wavenumber"}
"""Each technique, and the axis that it gets where a file names none."""

_POSSIBLE_ON = {
    "two_theta": ("xrd",),
    "q": ("xrd",),
    "binding_energy": ("xps",),
    "raman_shift": ("raman",),
    "kinetic_energy": ("xps",),
    "energy": ("xps",),
    "wavenumber": ("raman", "ir"),
    "channel": tuple(AXES),
}
_TELLING_AXES = ("two_theta", "q", "binding_energy", "raman_shift")
# Settings of the measurement only: a sample's description may mention any technique.
_SETTING = r"^[\W_]*(?:{})[^:=\n]{{0,12}}[:=\t]"
_DECLARED = r"^[\W_]*(?:(?:file ?type|data ?type|technique|method)\W+(?:{0})\b|(?:{0})(?: \w+)?\W*$)"
_HEADERS = {
    "xrd": (_SETTING.format("2.?theta|start.?angle|goniometer"), _DECLARED.format("p?xrd|x-ray diffraction")),
    "xps": (_SETTING.format("pass.?energy"), _DECLARED.format("xps")),
    "raman": (_SETTING.format("raman wavelength"), _DECLARED.format("raman")),
    "ir": (_DECLARED.format("infrared|ft-?ir|ir"),),
}
_WIRE_HEADER = re.compile(r"#Wave\s+#Intensity")
_NUMBERS = re.compile(r"[\d\s.,;eE+-]+")
_IR_SIGNALS = {
    "transmittance": r"transmi(ttance|ssion)|^% ?t$|^t ?%$",
    "reflectance": r"reflect|^% ?r$",
    "absorbance": r"absorbance|^abs\b|kubelka|log ?\(?1/r",
}


@dataclasses.dataclass(frozen=True)
class Verdict:
    """The technique and how it is known, or None and why not. The user may name one of `candidates`."""

    technique: str | None
    reason: str
    candidates: tuple[str, ...] = ()


def recognize(ds: xr.Dataset, file: Path, named: str | None = None, fallback: str | None = None) -> Verdict:
    """`named` is the user's word for this very file, and `fallback` that for all which leave it open."""
    dim, stated = spectral_dim(ds), ds.attrs.get("technique")
    if stated is not None or dim in _TELLING_AXES:
        technique = str(stated or _POSSIBLE_ON[dim][0]).lower()
        require(named in (None, technique), f"--technique says {named}, but the file says {technique}.")
        if technique not in AXES:
            return Verdict(None, f"It is {technique}, and auto covers {', '.join(AXES)}.")
        return Verdict(technique, "the file's format" if stated else f"its {dim} axis")
    possible = _POSSIBLE_ON.get(dim, ())
    if dim == "energy" and ir_signal_of(ds) == "absorbance":
        return Verdict(None, f"It is an absorption spectrum, and auto covers {', '.join(AXES)}.")
    if not possible:
        return Verdict(
            None, f"Its axis is {dim}, which none of {', '.join(AXES)} has. Convert the axis first."
        )
    if named is not None:
        require(named in possible, f"--technique says {named}, but the file's axis is {dim}.")
        return Verdict(named, "--technique")
    for found, reason in ((_by_header(ds, file), "its header"), (_by_range(ds), "its axis range")):
        if len(found) == 1 and found <= set(possible):
            return Verdict(found.pop(), reason)
        if found and reason == "its header":
            break  # it contradicts itself or the axis
    if fallback in possible:
        return Verdict(fallback, "--technique")
    return Verdict(
        None, f"Cannot tell the technique: the file names none, and {describe_axis(ds)}.", possible
    )


def ir_signal_of(ds: xr.Dataset) -> str | None:
    """Transmittance, reflectance or absorbance, if the file says so."""
    labels = (str(ds["signal"].attrs.get("long_name", "")), units_of(ds["signal"]))
    found = [kind for kind, words in _IR_SIGNALS.items() if any(re.search(words, s, re.I) for s in labels)]
    return found[-1] if found else None


def has_dips(ds: xr.Dataset) -> bool:
    """Whether most points lie near the top and the bands point down, on the scale of a transmittance."""
    values = ds["signal"].values
    values = values[np.isfinite(values)]
    if not values.size:
        return False
    low, middle, high = np.percentile(values, [0.5, 50, 99.5])
    return bool(middle - low > 2 * (high - middle) and low > -0.05 * high and 0 < high < 120)


def _header_lines(file: Path) -> list[str]:
    """What a text file has above its first row of numbers."""
    text = decode(head_of(file)) if file.is_file() else ""
    lines = filter(str.strip, text.splitlines() if is_text(text) else ())
    return list(itertools.takewhile(lambda line: not _NUMBERS.fullmatch(line), lines))


def _by_header(ds: xr.Dataset, file: Path) -> set[str]:
    text = "\n".join(_header_lines(file))
    found = {name for name, keys in _HEADERS.items() if any(re.search(k, text, re.I | re.M) for k in keys)}
    axis = axis_values(ds)
    # WiRE writes the same heading over photoluminescence in nm or eV.
    if _WIRE_HEADER.search(text) and (axis.max() > 1700 or axis.min() < 200 < axis.max()):
        found.add("raman")
    if "laser_wavelength" in ds.attrs and spectral_dim(ds) == "wavenumber" and axis.max() < 5000:
        found.add("raman")
    # Without a unit, absorbance may as well be UV-visible, which ends at 3300 nm.
    if ir_signal_of(ds) and (
        spectral_dim(ds) == "wavenumber" or (axis.min() > 300 and 3400 < axis.max() < 4600)
    ):
        found.add("ir")
    return found


def _by_range(ds: xr.Dataset) -> set[str]:
    axis = axis_values(ds)
    low, high, step = axis.min(), axis.max(), np.ptp(axis) / max(axis.size - 1, 1)
    if 1 <= low <= 35 and 45 <= high <= 180 and high - low >= 30 and step <= 0.031:
        return {"xrd"}  # no XPS or Raman scan is both so long and so fine
    if 20 <= low <= 170 and 1600 <= high <= 3900:
        # XPS surveys start at zero, UV-visible spectra from 175 nm, and infrared ones go on to 4000.
        return {"raman"}
    if 350 <= low <= 750 and 3500 <= high <= 4600 and ds["signal"].ndim == 1 and has_dips(ds):
        return {"ir"}
    return set()
