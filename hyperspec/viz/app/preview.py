"""Previews: the recipe's own steps, applied to one spectrum or to the few frames behind one image."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.model import FRAME_DIMS, spectral_dim
from hyperspec.pipeline.recipe import Recipe
from hyperspec.steps.registry import traits_of
from hyperspec.viz import effects
from hyperspec.viz.app.notices import Notice, Unfinished, notice_of
from hyperspec.viz.app.settings import Entry, require_complete
from hyperspec.viz.coordinates import value_text
from hyperspec.viz.fits import has_model, spectrum_parts

# What no trait says of a step.
_PER_FRAME = {"trim", "absorbance", "mask_valid", "ratio_map"}  # an image of theirs takes a few frames
_NORMALIZING = {"normalize", "normalize_edge"}  # shown in the lower plot alone
_CONVERTING = {  # after these, what was trimmed off no longer lines up with the rest
    "absorbance",
    "transmittance_to_absorbance",
    "convert_axis",
    "calibrate_axis",
    "calibrate_energy",
}
_IMAGE_SIDE = 512  # pixels sent to the page


@dataclasses.dataclass
class Preview:
    """One spectrum on its way through the steps.

    `result` is what the run gives for it. `fit` is its `spectrum_parts` on the scale of `result`, as long as
    a fit of peaks describes that signal.
    """

    untrimmed: xr.DataArray
    measured: xr.DataArray
    result: xr.Dataset
    baseline: xr.DataArray | None = None
    fit: xr.Dataset | None = None
    notices: list[Notice] = dataclasses.field(default_factory=list)


class Previewer:
    """Previews of one dataset. It keeps the last spectrum and image, so a moving slider reads nothing."""

    def __init__(self, ds: xr.Dataset) -> None:
        self.ds, self.dim = ds, spectral_dim(ds)
        self.sizes = {str(dim): size for dim, size in ds["signal"].sizes.items() if dim != self.dim}
        self.has_images = all(self.sizes.get(dim, 0) > 1 for dim in FRAME_DIMS)
        self.stride = math.ceil(max(self.sizes.get(dim, 1) for dim in FRAME_DIMS) / _IMAGE_SIDE)
        self._spectrum: tuple[Any, Any] = (None, None)
        self._images: tuple[Any, Any] = (None, None)

    def first_position(self) -> dict[str, int]:
        """Where to begin: in an X-ray stack at a pixel that absorbs well, since its middle may be empty."""
        position = {dim: size // 2 if dim in FRAME_DIMS else 0 for dim, size in self.sizes.items()}
        if self.has_images and self.dim == "energy":
            others = {dim: 0 for dim in self.sizes if dim not in FRAME_DIMS}
            frames = self.ds.isel(others | {self.dim: self.ds.sizes[self.dim] // 2})
            frame = frames["signal"].transpose(*FRAME_DIMS).astype(float)
            if "flat" in frames and set(frames["flat"].dims) == set(FRAME_DIMS):
                frame = frame / frames["flat"].where(frames["flat"] > 0)
            values = frame.values if frames["signal"].attrs.get("quantity") == "absorbance" else -frame.values
            if (finite := np.isfinite(values)).any():
                distance = np.where(finite, np.abs(values - np.percentile(values[finite], 93)), np.inf)
                position |= zip(
                    FRAME_DIMS, map(int, np.unravel_index(distance.argmin(), values.shape)), strict=True
                )
        return position

    def spectrum(self, steps: list[Entry], position: Mapping[str, int]) -> Preview:
        """As far as the steps get on this spectrum. What stops them becomes a notice."""
        notices = []
        head = steps[: max((i + 1 for i, entry in enumerate(steps) if _needs_frames(entry)), default=0)]
        try:
            ds, steps = self._read_spectrum(head, position), steps[len(head) :]
        except ValueError as error:
            ds, steps, notices = self._read_spectrum([], position), [], [notice_of(error)]
        preview = Preview(ds["signal"], ds["signal"], ds, notices=notices)
        if "model" in ds:  # a result that was saved with its curves
            preview.fit = _fit_parts(ds)
        for entry in steps:
            name = entry["use"]
            if name == "align":
                continue
            previewed = _can_preview(entry)
            try:
                require_complete(entry)
                if not previewed:
                    raise Unfinished(f"The preview ends before {name}, which takes effect in the run.")
                _apply_step(preview, entry)
            except ValueError as error:
                notices.append(notice_of(error))
                if not (previewed and _only_adds(entry)):
                    break
        return preview

    def images(self, steps: list[Entry], position: Mapping[str, int], frame: int) -> dict[str, xr.DataArray]:
        """A frame (as "signal"), and the mask and ratio maps that the steps make, all before alignment."""
        others = {dim: index for dim, index in position.items() if dim not in FRAME_DIMS}
        steps = _frame_steps(steps)
        key = (steps, others, frame)
        if self._images[0] != key:
            self._images = (key, self._compute_images(steps, others, frame))
        return self._images[1]

    def _read_spectrum(self, head: list[Entry], position: Mapping[str, int]) -> xr.Dataset:
        key = (head, dict(position))
        if self._spectrum[0] != key:
            self._spectrum = (key, Recipe(head).apply(self.ds).isel(position).compute())
        return self._spectrum[1]

    def _compute_images(self, steps: list[Entry], others: dict[str, int], frame: int) -> dict[str, Any]:
        # Lazy, so that only the frames in use are touched.
        ds = self.ds if self.ds["signal"].chunks else self.ds.chunk({self.dim: 4})
        signal, names = ds["signal"], []
        for entry in steps:
            try:
                made = Recipe([entry]).apply(ds)
            except ValueError:  # the spectrum's preview reports it
                if _only_adds(entry):
                    continue
                break
            names += [name for name in made.data_vars if name not in ds]
            if made.sizes[self.dim] == signal.sizes[self.dim]:
                signal = made["signal"]
            ds = made
        images = ds[names].assign(signal=signal.isel({self.dim: frame}).drop_vars(self.dim, errors="ignore"))
        thinned = dict.fromkeys(FRAME_DIMS, slice(None, None, self.stride))
        images = images.isel(others | thinned, missing_dims="ignore").transpose(*FRAME_DIMS, ...).compute()
        found = {str(name): images[name] for name in ("signal", *names)}
        for name in set(names) - {"valid"} if "valid" in found else ():
            found[str(name)] = images[name].where(images["valid"]).assign_attrs(images[name].attrs)
        return found


def _can_preview(entry: Entry) -> bool:
    """Whether one spectrum is enough. `normalize_edge` without `e0` then finds the edge in that one."""
    return entry["use"] == "normalize_edge" or traits_of(entry).per_spectrum


def _only_adds(entry: Entry) -> bool:
    """Whether later steps can do without this one. `trim` keeps the values, but not all points."""
    return entry["use"] != "trim" and not effects.fits_peaks(entry) and effects.keeps_signal(entry)


def _apply_step(preview: Preview, entry: Entry) -> None:
    name, before = entry["use"], preview.result
    in_counts = before["signal"].attrs.get("quantity") not in ("absorbance", "transmission")
    if name == "absorbance" and in_counts and "flat" not in before and "i0" not in entry:
        raise Unfinished("This data has no flats. Give them under Data, or give i0: a file, or auto.")
    after = preview.result = Recipe([entry]).apply(before)
    if effects.fits_peaks(entry) or name == "peak_model":
        preview.fit = _fit_parts(after)
    elif preview.fit is not None and not after["signal"].equals(before["signal"]):
        preview.fit = None
    changes_spectrum = name == "trim" or not effects.keeps_signal(entry)
    if effects.subtracts_baseline(entry):
        preview.measured, preview.baseline = before["signal"], after["baseline"]
    elif preview.baseline is None and changes_spectrum and name not in _NORMALIZING:
        preview.measured = after["signal"]
    if name in _CONVERTING:
        preview.untrimmed = preview.measured


def _fit_parts(ds: xr.Dataset) -> xr.Dataset | None:
    """The baseline is not added back, since the preview has another plot for it."""
    return spectrum_parts(ds.drop_vars("baseline", errors="ignore")) if has_model(ds) else None


def _needs_frames(entry: Entry) -> bool:
    """Whether this is an absorbance that takes its incident beam from an area of each frame."""
    return entry["use"] == "absorbance" and not traits_of(entry).per_spectrum


def _frame_steps(steps: list[Entry]) -> list[Entry]:
    chosen = []
    for entry in steps:
        if entry["use"] in _PER_FRAME:
            chosen.append(entry)
        elif entry["use"] != "align":
            break
    while chosen and chosen[-1]["use"] == "trim":  # it changes no image, and would read one at every move
        chosen.pop()
    return chosen


def position_text(ds: xr.Dataset, position: Mapping[str, int]) -> str:
    """Which spectrum this is, by its labels and coordinates."""
    labels = {
        name: coordinate.isel(position, missing_dims="ignore")
        for name, coordinate in ds["signal"].coords.items()
        if coordinate.dims and set(coordinate.dims) <= set(position) and coordinate.chunks is None
    }
    return ", ".join(f"{name} = {value_text(label)}" for name, label in labels.items())
