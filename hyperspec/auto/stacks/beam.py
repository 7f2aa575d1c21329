"""What a stack's values are, and the steps that make absorbance of them."""

import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, HyperspecWarning, require
from hyperspec.steps.edges.edge_names import energies_in_ev, find_rise
from hyperspec.steps.txm.stray_light import calibrate_stray_light

_FLUORESCENT_RISE = 1.5  # of the counts across the edge. A transmitted beam never brightens so much
_FAINT_EDGE = 0.02  # absorbance
_LIGHT_ELEMENTS_UP_TO = 560.0  # eV
_LIKE_THE_SAMPLE = 0.85  # correlation of the "empty" pixels' spectrum with the sample's
_LEAST_SAMPLE_IN_BEAM = 0.25  # their absorbance, as a share of what the sample has beyond it
_THICK_ENOUGH = 0.8  # absorbance, below which stray light hardly shows
_LEAST_STRAY_LIGHT = 0.01
_CLEAR_STRAY_LIGHT = 8.0  # standard errors. The true error is up to three of them


class Choice(NamedTuple):
    """An entry of a recipe, and why it was chosen."""

    entry: dict[str, Any]
    reason: str


def is_fluorescence(ds: xr.Dataset) -> bool:
    """Whether the stack says so, or else has no flat and brightens across its axis."""
    quantity = ds["signal"].attrs.get("quantity")
    if quantity in ("fluorescence", "absorbance", "transmission") or "flat" in ds:
        return quantity == "fluorescence"
    counts = ds["signal"].mean(_across(ds)).dropna("energy").values
    before = np.median(counts[: max(counts.size // 10, 1)])
    return bool(np.quantile(counts, 0.9) > _FLUORESCENT_RISE * before)


def choose_absorbance(ds: xr.Dataset, i0: Any) -> Choice | None:
    """The step that turns a stack that is no fluorescence into absorbance, if it needs one."""
    quantity = ds["signal"].attrs.get("quantity")
    if quantity == "absorbance":
        return None
    if i0 is not None:
        return Choice({"use": "absorbance", "i0": i0}, "The incident beam is the one that you gave.")
    if quantity == "transmission":
        return Choice({"use": "absorbance"}, "The file holds transmission.")
    if "flat" in ds:
        return Choice({"use": "absorbance"}, "The stack has flats.")
    reason = "The stack has no flats, so its brightest pixels give the incident beam."
    return Choice({"use": "absorbance", "i0": "auto"}, reason)


def require_empty_area(counts: xr.DataArray, absorbed: xr.Dataset) -> None:
    """Refuse a stack whose brightest pixels show an absorption edge themselves."""
    sample = absorbed["signal"].mean(_across(absorbed)).values
    log_beam = absorbed["signal"] + np.log10(counts.where(counts > 0))
    beam = -log_beam.median(_across(absorbed)).values
    known = np.isfinite(sample + beam)
    energy, first = np.unique(energies_in_ev(absorbed)[known], return_index=True)
    beam, sample = beam[known][first], sample[known][first]
    try:
        rise = find_rise(energy, beam)
    except HyperspecError:
        return
    is_large = beam[rise.top] - beam[: rise.top].min() > max(
        _FAINT_EDGE, _LEAST_SAMPLE_IN_BEAM * np.ptp(sample)
    )
    # Optics have carbon, nitrogen and oxygen on them, so there the beam must also look like the sample.
    may_be_optics = energy[rise.onset] < _LIGHT_ELEMENTS_UP_TO
    is_sample = not may_be_optics or np.corrcoef(np.diff(beam), np.diff(sample))[0, 1] > _LIKE_THE_SAMPLE
    require(
        not (is_large and is_sample),
        f"the stack has no empty area: its brightest pixels show an edge at {energy[rise.onset]:.1f} eV. "
        "Give the incident beam with i0= or flat=. If that edge is the optics', confirm with i0='auto'.",
    )


def _across(ds: xr.Dataset) -> list[Hashable]:
    return [dim for dim in ds["signal"].dims if dim != "energy"]


def with_stray_light(choice: Choice, absorbed: xr.Dataset, peak: list[float], thickest: float) -> Choice:
    """The same choice with this stack's own stray light, where the stack shows it beyond doubt."""
    advice = "Set stray_light if you know it for this microscope."
    if thickest < _THICK_ENOUGH:
        return Choice(choice.entry, f"{choice.reason} The sample is too thin to show stray light. {advice}")
    try:
        with warnings.catch_warnings(action="error", category=HyperspecWarning):
            calibration = calibrate_stray_light(absorbed, (peak[0], peak[1]))
    except (HyperspecError, HyperspecWarning):
        return Choice(choice.entry, f"{choice.reason} This sample does not fix the stray light. {advice}")
    kappa, error = float(calibration["kappa"]), float(calibration["kappa_stderr"])
    found = f"Its thin and thick parts show stray light of {kappa:.3f} +- {error:.3f}"
    if kappa < max(_LEAST_STRAY_LIGHT, _CLEAR_STRAY_LIGHT * error):
        return Choice(choice.entry, f"{choice.reason} {found}, which is too little to correct.")
    return Choice(choice.entry | {"stray_light": round(kappa, 4)}, f"{choice.reason} {found}.")
