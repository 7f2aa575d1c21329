"""What a stack's values are, and the step that makes absorbance of them."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.auto.stacks import empty_area, survey
from hyperspec.auto.stacks.survey import Choice
from hyperspec.errors import HyperspecError, HyperspecWarning, require
from hyperspec.steps.edges.edge_names import energies_in_ev, find_rise
from hyperspec.steps.txm.stray_light import calibrate_stray_light

_FLUORESCENT_RISE = 1.5  # of the counts across the edge. A transmitted beam never brightens so much
_FAINT_EDGE = 0.02  # absorbance
_LIGHT_ELEMENTS_UP_TO = 560.0  # eV
_LIKE_THE_SAMPLE = 0.85  # correlation of the "empty" pixels' spectrum with the sample's
_LEAST_SAMPLE_IN_BEAM = 0.25  # their absorbance, as a share of what the sample has beyond it
_WANDERING_BEAM = 0.03  # of the thickest pixels' range of absorbance
_EVENER = 0.8  # what fitting the flats must leave of the unevenness
_PATCH = 4  # pixels a side, over which a moving beam stands out from the noise
_THICK_ENOUGH = 0.8  # absorbance, below which stray light hardly shows
_LEAST_STRAY_LIGHT = 0.01
_CLEAR_STRAY_LIGHT = 8.0  # standard errors. The true error is up to three of them


def is_fluorescence(ds: xr.Dataset) -> bool:
    """Whether the stack says so, or else has no flat and brightens across its axis."""
    quantity = ds["signal"].attrs.get("quantity")
    if quantity in ("fluorescence", "absorbance", "transmission") or "flat" in ds:
        return quantity == "fluorescence"
    counts = np.nanmean(survey.as_cube(ds["signal"]).values, axis=(1, 2))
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
        return _with_empty_area(Choice({"use": "absorbance"}, "The file holds transmission."), ds)
    if "flat" in ds:
        return _with_empty_area(
            _with_moving_beam(Choice({"use": "absorbance"}, "The stack has flats."), ds), ds
        )
    reason = "The stack has no flats, so its brightest pixels give the incident beam."
    choice = Choice({"use": "absorbance", "i0": "auto"}, reason)
    _require_empty_area(ds["signal"], survey.apply(ds, choice)["signal"])
    return choice


def _require_empty_area(counts: xr.DataArray, absorbance: xr.DataArray) -> None:
    """Refuse a stack whose brightest pixels show the sample's absorption themselves."""
    cube = survey.as_cube(absorbance)
    log_beam = survey.as_cube(absorbance + np.log10(counts.where(counts > 0)))
    energy, beam = energies_in_ev(cube.to_dataset()), -np.nanmedian(log_beam.values, axis=(1, 2))
    sample = np.nanmean(cube.values, axis=(1, 2))
    has_edge = _has_edge(energy, beam, _LEAST_SAMPLE_IN_BEAM * np.ptp(sample))
    if empty_area.plateau(cube.values) is None:
        is_covered = has_edge or empty_area.is_covered(beam, sample, energy)
    elif energy[0] < _LIGHT_ELEMENTS_UP_TO:
        # Optics have carbon, nitrogen and oxygen on them, so there the beam must also look like the sample.
        is_covered = has_edge and np.corrcoef(np.diff(beam), np.diff(sample))[0, 1] > _LIKE_THE_SAMPLE
    else:
        is_covered = has_edge or empty_area.share_in(beam, sample, energy) > _LEAST_SAMPLE_IN_BEAM
    require(
        not is_covered,
        "the stack has no empty area: its brightest pixels show the edge too. Give the incident beam with "
        "i0= or flat=. If that edge is the optics', confirm with i0='auto'. If the values are no transmitted "
        "counts, open the stack with quantity='absorbance' or quantity='fluorescence'.",
    )


def _has_edge(energy: np.ndarray, spectrum: np.ndarray, least: float) -> bool:
    try:
        rise = find_rise(energy, spectrum)
    except HyperspecError:
        return False
    return bool(spectrum[rise.top] - spectrum[: rise.top].min() > max(_FAINT_EDGE, least))


def _with_empty_area(choice: Choice, ds: xr.Dataset) -> Choice:
    """The same choice, but zeroing an empty area whose absorbance changes from frame to frame."""
    cube = survey.as_cube(survey.apply(ds, choice)["signal"])
    background = empty_area.background(cube.values, cube["energy"].values)
    net = cube.values[:, survey.whole_pixels(cube.values)] - background[:, None].astype(cube.dtype)
    change, strongest = float(np.ptp(background)), np.ptp(np.nanquantile(net, 0.99, axis=1))
    if change <= _WANDERING_BEAM * strongest:
        return choice
    reason = (
        f"Its empty area changes by {change:.2g} in absorbance, as a window or the beam can, and is zeroed."
    )
    return choice.amended(reason, empty="auto")


def _with_moving_beam(choice: Choice, ds: xr.Dataset) -> Choice:
    """The same choice with fitted flats, if those make the frames clearly more even."""
    fitted = choice.amended("They are fitted to each frame, since the beam moves.", flat_components="auto")
    if min(ds.sizes["y"], ds.sizes["x"]) < 8 * _PATCH:
        return choice
    try:
        plain, corrected = (_unevenness(survey.apply(ds, one)["signal"]) for one in (choice, fitted))
    except HyperspecError:  # one flat, or flats that are no images
        return choice
    return fitted if corrected < _EVENER * plain else choice


def _unevenness(absorbance: xr.DataArray) -> float:
    """How far a typical patch departs from the frames before and after, beyond what its whole frame does."""
    patches = survey.as_cube(absorbance).coarsen(y=_PATCH, x=_PATCH, boundary="trim").mean().values
    bends = np.diff(patches, 2, axis=0)
    return float(np.nanmedian(np.abs(bends - np.nanmedian(bends, axis=(1, 2), keepdims=True))))


def with_stray_light(choice: Choice, absorbed: xr.Dataset, peak: list[float], thickest: float) -> Choice:
    """The same choice with this stack's own stray light, where the stack shows it beyond doubt."""
    advice = "Set stray_light if you know it for this microscope."
    if thickest < _THICK_ENOUGH:
        return choice.amended(f"The sample is too thin to show stray light. {advice}")
    try:
        with warnings.catch_warnings(action="error", category=HyperspecWarning):
            calibration = calibrate_stray_light(absorbed, (peak[0], peak[1]))
    except (HyperspecError, HyperspecWarning):
        return choice.amended(f"This sample does not fix the stray light. {advice}")
    kappa, error = float(calibration["kappa"]), float(calibration["kappa_stderr"])
    found = f"Its thin and thick parts show stray light of {kappa:.3f} +- {error:.3f}"
    if kappa < max(_LEAST_STRAY_LIGHT, _CLEAR_STRAY_LIGHT * error):
        return choice.amended(f"{found}, which is too little to correct.")
    return choice.amended(f"{found}.", stray_light=round(kappa, 4))
