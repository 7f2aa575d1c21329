"""`suggest_recipe`: look at a small copy of a stack, and choose each step from what it shows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.auto.stacks import beam, empty_area, survey
from hyperspec.auto.stacks.bands import choose_bands
from hyperspec.auto.stacks.mask import choose_mask
from hyperspec.auto.stacks.survey import Choice
from hyperspec.auto.stacks.windows import BY_HAND, HARD_FROM, EdgeWindows, as_window, choose_windows
from hyperspec.errors import HyperspecError, require, warn
from hyperspec.kernels.noise_learning import LEAST_FRAMES
from hyperspec.model import FRAME_DIMS, as_dataset, axis_values, require_frames
from hyperspec.pipeline.recipe import Recipe
from hyperspec.provenance import origin_of
from hyperspec.steps.edges.edge_names import (
    FEWEST_POINTS,
    check_edge_name,
    energies_in_ev,
    find_rise,
    name_edge,
    rise_of_edge,
)

_SMALLEST_ALIGNED = 12  # pixels a side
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
        f"Finding an edge and its noise takes {fewest} energies, and the stack has {frames}: too few. "
        + BY_HAND,
    )
    clean = Choice({"use": "clean_frames"}, "Mends zingers and dead pixels, and leaves out bad frames.")
    cleaned = survey.apply(survey.small_copy(ds), clean)
    is_fluorescence = i0 is None and beam.is_fluorescence(cleaned)
    absorbance = None if is_fluorescence else beam.choose_absorbance(cleaned, i0)
    align = None
    if min(cleaned.sizes[dim] for dim in FRAME_DIMS) >= _SMALLEST_ALIGNED:
        align = Choice({"use": "align"}, "Undoes drift, and a change of magnification if there is one.")
    aligned = survey.apply(survey.apply(cleaned, absorbance), align)

    cube = survey.as_cube(aligned["signal"])
    axis, energy = axis_values(cube), energies_in_ev(cube.to_dataset())
    spectrum = survey.mean_of(cube.values, survey.whole_pixels(cube.values))
    spectrum -= empty_area.background(cube.values, energy)
    name = None if edge is None else check_edge_name(edge, energy)
    rise = find_rise(energy, spectrum) if name is None else rise_of_edge(energy, spectrum, name)
    name = name or name_edge(energy[rise.onset])
    windows = choose_windows(energy, spectrum, rise)
    kind = "fluorescence" if is_fluorescence else "absorbance"
    found = Choice(
        {"use": "find_edge", "edge": name}, f"The mean {kind} rises at {energy[rise.onset]:.1f} eV."
    )

    mask, valid, thickest = choose_mask(cube.values, axis, windows, is_fluorescence)
    if absorbance is not None:
        absorbance = beam.with_stray_light(absorbance, aligned, as_window(axis, windows.peak), thickest)
        if "stray_light" in absorbance.entry:  # or the thickness would pass for chemistry
            same_shifts = align and align.amended("", shifts=aligned)
            cube = survey.as_cube(survey.apply(survey.apply(cleaned, absorbance), same_shifts)["signal"])
            mask, valid, _ = choose_mask(cube.values, axis, windows, is_fluorescence)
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
    options = dict(origin_of(ds).get("input", {}).get("options", {}))
    return Recipe([choice.entry for choice in chosen], options, reasons=[choice.reason for choice in chosen])


def _choose_ratio(cube: np.ndarray, valid: np.ndarray, axis: np.ndarray, windows: EdgeWindows) -> Choice:
    floor = survey.window_mean(cube, windows.pre)
    within = slice(windows.pre.stop, min(windows.post.stop, axis.size))
    try:
        bands = choose_bands(cube - floor, floor, valid, within, windows.pre.stop - windows.pre.start)
    except ValueError:
        raise HyperspecError(
            f"Too few pixels or frames show the edge to choose two bands. {BY_HAND}"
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
