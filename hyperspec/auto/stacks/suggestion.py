"""`suggest_recipe`: look at a small copy of a stack, and choose each step from what it shows."""

import contextlib
import math
import warnings
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.auto.stacks import beam
from hyperspec.auto.stacks.bands import choose_bands
from hyperspec.auto.stacks.beam import Choice
from hyperspec.auto.stacks.windows import HARD_FROM, EdgeWindows, as_window, choose_windows
from hyperspec.engine.progress import compute, reporting_to
from hyperspec.errors import HyperspecError, HyperspecWarning, require, warn
from hyperspec.kernels.noise_learning import LEAST_FRAMES
from hyperspec.model import FRAME_DIMS, as_dataset, axis_values, require_frames, signal_of
from hyperspec.pipeline.recipe import Recipe
from hyperspec.steps.edges.edge_names import (
    FEWEST_POINTS,
    check_edge_name,
    energies_in_ev,
    find_rise,
    name_edge,
    rise_of_edge,
)
from hyperspec.steps.txm.geometry import bin_pixels

_SURVEY_VALUES = 2**23  # in the small copy
_SURVEYED_STACKS = 3  # of a series: the first, the middle one and the last
_LEAST_OF_FULLEST = 0.8  # share of frames with data; a stack with fewer would cost the others theirs
_SMALLEST_ALIGNED = 12  # pixels a side
_LEAST_RISE = 0.15  # of that of the strongest pixels
_LARGEST_ERROR = 0.15  # of a valid pixel's rise
_THICKEST = 1.3  # absorbance; beyond it, 5 % of the beam is left and stray light rules
_SMALL_JUMP = 0.35  # of the strongest peak, below which the jump is too unsure to divide by


def suggest_recipe(ds: xr.Dataset | xr.DataArray, *, i0: Any = None, edge: str | None = None) -> Recipe:
    """A recipe for an X-ray microscope stack of counts, transmission, absorbance or fluorescence.

    It reads the stack once, or three of a series, and chooses the incident beam, the edge, the windows, the
    mask and the two bands that best separate the chemistry. `to_toml()` gives the reason for each choice.
    The recipe's result holds `valid`, `ratio`, `ratio_stderr`, the normalised `signal` and `attrs["edge"]`.

    Parameters
    ----------
    i0
        The incident beam, as `absorbance` takes it, for a stack with neither flats nor an empty area.
    edge
        Such as "Fe L3", where the energy leaves it open.
    """
    ds = as_dataset(ds)
    require_frames(ds, "suggest_recipe")
    frames, fewest = np.unique(energies_in_ev(ds)).size, max(FEWEST_POINTS, LEAST_FRAMES)
    require(
        frames >= fewest,
        f"{frames} energies are too few to find an edge and its noise, which takes {fewest}. "
        "Name the windows yourself, in the recipe that `hyperspec init txm` writes.",
    )
    raw = _small_copy(ds)
    clean = Choice({"use": "clean_frames"}, "Mends zingers and dead pixels, and leaves out bad frames.")
    is_fluorescence = i0 is None and beam.is_fluorescence(raw)
    absorbance = None if is_fluorescence else beam.choose_absorbance(raw, i0)
    align = None
    if min(raw.sizes[dim] for dim in FRAME_DIMS) >= _SMALLEST_ALIGNED:
        align = Choice({"use": "align"}, "Undoes drift, and a change of magnification if there is one.")

    with _quietly():
        cleaned = _apply(raw, clean)
        absorbed = _apply(cleaned, absorbance)
        if i0 is None and absorbance is not None and "i0" in absorbance.entry:
            beam.require_empty_area(cleaned["signal"], absorbed)
        aligned = _apply(absorbed, align)
    cube = _as_cube(aligned)
    axis, energy = axis_values(cube), energies_in_ev(cube.to_dataset())
    spectrum = _mean_of_whole_pixels(cube.values)
    name = None if edge is None else check_edge_name(edge, energy)
    rise = find_rise(energy, spectrum) if name is None else rise_of_edge(energy, spectrum, name)
    name = name or name_edge(energy[rise.onset])
    windows = choose_windows(energy, spectrum, rise)
    kind = "fluorescence" if is_fluorescence else "absorbance"
    found = Choice(
        {"use": "find_edge", "edge": name}, f"The mean {kind} rises at {energy[rise.onset]:.1f} eV."
    )

    mask, valid, thickest = _choose_mask(cube.values, axis, windows, is_fluorescence)
    if absorbance is not None:
        absorbance = beam.with_stray_light(absorbance, aligned, as_window(axis, windows.peak), thickest)
        if "stray_light" in absorbance.entry:  # or the thickness would pass for chemistry
            with _quietly():
                corrected = _apply(cleaned, absorbance)
                cube = _as_cube(corrected if align is None else corrected.hs.align(shifts=aligned))
            mask, valid, _ = _choose_mask(cube.values, axis, windows, is_fluorescence)
    choices = [
        clean,
        absorbance,
        align,
        found,
        mask,
        _choose_ratio(cube.values, valid, axis, windows),
        *_choose_edge_steps(spectrum, axis, windows, is_hard=energy[rise.onset] > HARD_FROM),
    ]
    chosen = [choice for choice in choices if choice is not None]
    options = dict(ds.encoding.get("input", {}).get("options", {}))
    return Recipe([choice.entry for choice in chosen], options, reasons=[choice.reason for choice in chosen])


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """What the small copy gives to warn of, the run will find too. Its steps are too short for a bar."""
    with warnings.catch_warnings(action="ignore", category=HyperspecWarning), reporting_to(lambda *_: None):
        yield


def _apply(ds: xr.Dataset, choice: Choice | None) -> xr.Dataset:
    return ds if choice is None else Recipe([choice.entry]).apply(ds)


def _small_copy(ds: xr.Dataset) -> xr.Dataset:
    """The stack, or a few of a series, binned, in memory and by ascending energy."""
    others = sorted(
        set(signal_of(ds).dims) - {"energy", *FRAME_DIMS}, key=lambda dim: (ds.sizes[dim], str(dim))
    )
    places: dict[Hashable, Any] = dict.fromkeys(others, 0)
    if others:  # a series may be uniform at any one moment, and change only with time
        places[others[-1]] = np.unique(np.linspace(0, ds.sizes[others[-1]] - 1, _SURVEYED_STACKS).astype(int))
    ds = ds.isel(places)
    ds = ds[[name for name in ("signal", "flat", "dark") if name in ds]]
    factor = math.ceil(math.sqrt(ds["signal"].size / _SURVEY_VALUES))
    if factor > 1:
        ds = bin_pixels(ds, min(factor, *(ds.sizes[dim] for dim in FRAME_DIMS)))
    (ds,) = compute([ds], "looking at the stack")
    return ds.isel(energy=np.argsort(ds["energy"].values, kind="stable"))


def _as_cube(ds: xr.Dataset) -> xr.DataArray:
    """As (energy, y, x), with the stacks one below the other, no blank frames and each energy once."""
    signal = ds["signal"].transpose("energy", ..., *FRAME_DIMS).drop_duplicates("energy")
    stacks = signal.values.reshape(len(signal), -1, *signal.shape[-2:])
    has_data = np.isfinite(stacks).any(axis=(2, 3))
    used = has_data.sum(axis=0) >= _LEAST_OF_FULLEST * has_data.sum(axis=0).max()
    kept = has_data[:, used].all(axis=1)
    require(kept.any(), "every frame is blank. Check the stack, and its flats or i0.")
    cube = stacks[kept][:, used].reshape(kept.sum(), -1, signal.shape[-1])
    return xr.DataArray(cube, {"energy": signal["energy"].variable[kept]}, ("energy", *FRAME_DIMS), "signal")


def _mean_of_whole_pixels(cube: np.ndarray) -> np.ndarray:
    """Over the same pixels at each energy, or the drifting borders would show as spectral features."""
    points = np.isfinite(cube).sum(axis=0)
    return np.asarray(np.nanmean(cube[:, points >= np.median(points)], axis=1, dtype=np.float64))


def _window_mean(cube: np.ndarray, points: slice) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # pixels that are all NaN
        return np.nanmean(cube[points], axis=0)


def _choose_mask(
    cube: np.ndarray, axis: np.ndarray, windows: EdgeWindows, is_fluorescence: bool
) -> tuple[Choice, np.ndarray, float]:
    """The step, the pixels of the small copy that pass its limits, and the absorbance of the thickest."""
    level = _window_mean(cube, windows.peak)
    rise = level - _window_mean(cube, windows.pre)
    # Beyond the noise of empty pixels, since the sample may fill a small part of the image.
    noise = np.nanmedian(np.abs(np.diff(rise)))
    clear = rise[rise > min(5 * noise, np.nanmax(rise) / 2)]
    least = float(f"{_LEAST_RISE * np.quantile(clear, 0.95):.2g}")
    valid = rise >= max(least, min(3 * noise, np.median(clear)))
    thickest = float(np.quantile(level[valid], 0.99))
    entry = {
        "use": "mask_valid",
        "at": as_window(axis, windows.peak),
        "pre_edge": as_window(axis, windows.pre),
        "min_rise": least,
        "max_error": _LARGEST_ERROR,
    }
    reason = (
        "Valid pixels hold the element: their strongest peak stands clear of their pre-edge and its noise."
    )
    if not is_fluorescence:
        limit = _THICKEST
        if np.median(level[valid]) > _THICKEST:
            limit = round(thickest, 1)
            warn(
                f"Most of the sample absorbs more than {_THICKEST}, where stray light flattens the peaks. "
                "Look whether the map follows the thickness, and if so lower the limits of mask_valid."
            )
        entry["limits"], valid = [-limit, limit], valid & (level <= limit)
        reason += " The limits leave out those that pass too little light."
    return Choice(entry, reason), valid, thickest


def _choose_ratio(cube: np.ndarray, valid: np.ndarray, axis: np.ndarray, windows: EdgeWindows) -> Choice:
    net = cube - _window_mean(cube, windows.pre)
    within = slice(windows.pre.stop, min(windows.post.stop, axis.size))
    try:
        bands = choose_bands(net, valid, within, windows.pre.stop - windows.pre.start)
    except ValueError:
        raise HyperspecError(
            "Too few pixels or frames show the edge to choose two bands. Name them yourself, in the recipe "
            "that `hyperspec init txm` writes."
        ) from None
    reason = f"These two bands show best how the spectra differ: by {bands.spread:.3f} rad RMS."
    if not bands.spread:
        uniform = "The sample is uniform: its spectra differ in thickness and noise only"
        reason = f"{uniform}. These bands have the least noise."
        warn(f"{uniform}. Its ratio map shows no chemistry, so use its mean spectrum.")
    entry = {
        "use": "ratio_map",
        "numerator": as_window(axis, bands.upper),
        "denominator": as_window(axis, bands.lower),
        "pre_edge": as_window(axis, windows.pre),
        "errors": True,
    }
    return Choice(entry, reason)


def _choose_edge_steps(
    spectrum: np.ndarray, axis: np.ndarray, windows: EdgeWindows, is_hard: bool
) -> Iterator[Choice]:
    """A map of the edge energy where that means something, and the normalisation."""
    floor = spectrum[windows.pre].mean()
    jump = (spectrum[windows.post].mean() - floor) / (spectrum[windows.peak].max() - floor)
    lines = {
        "pre": as_window(axis, windows.pre),
        "post": as_window(axis, windows.post),
        "pre_degree": 0,
        "post_degree": 0,
    }
    if jump < _SMALL_JUMP:
        reason = f"The jump is only {jump:.0%} of the strongest peak, so each spectrum is scaled by its area."
        yield Choice({"use": "normalize_edge", **lines, "mode": "area"}, reason)
        return
    if is_hard and windows.pre.stop - windows.pre.start > 2:
        yield Choice(
            {"use": "edge_energy", **lines, "errors": True}, "A hard edge moves up with the oxidation state."
        )
    reason = "Each spectrum is scaled by its jump, between two means: a line would follow a pixel's noise."
    yield Choice({"use": "normalize_edge", **lines, "mode": "step"}, reason)
