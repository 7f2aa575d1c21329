"""Previews: the recipe's own steps, applied to one spectrum or to the few frames behind one image."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.model import FRAME_DIMS, spectral_dim
from hyperspec.pipeline.recipe import Recipe
from hyperspec.steps.registry import find_step
from hyperspec.viz.app.notices import Notice, Unfinished, notice_of
from hyperspec.viz.app.settings import Entry, require_complete
from hyperspec.viz.coordinates import value_text

# Steps whose result for a spectrum depends on no other spectrum. The preview ends before any other step.
_PER_SPECTRUM = {
    *("trim", "resample", "smooth", "despike", "normalize", "convert_axis", "calibrate_axis"),
    *("transmittance_to_absorbance", "integrate_band", "baseline", "find_peaks", "fit_peaks", "peak_model"),
    *("absorbance", "mask_valid", "ratio_map", "normalize_edge", "unmix"),
}
_PER_FRAME = {"trim", "absorbance", "mask_valid", "ratio_map"}
_ONLY_ADD = {"mask_valid", "ratio_map", "integrate_band", "find_peaks"}  # later steps do without them
_IMAGE_SIDE = 512  # pixels sent to the page


@dataclasses.dataclass
class Preview:
    """One spectrum on its way through the steps. `result` holds the fitted curves where there is a fit."""

    untrimmed: xr.DataArray
    measured: xr.DataArray
    result: xr.Dataset
    baseline: xr.DataArray | None = None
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
            ds, steps = self._read(head, position), steps[len(head) :]
        except ValueError as error:
            ds, steps, notices = self._read([], position), [], [notice_of(error)]
        preview = Preview(ds["signal"], ds["signal"], ds, notices=notices)
        for entry in steps:
            name = entry["use"]
            if name == "align":
                continue
            try:
                require_complete(entry)
                if name not in _PER_SPECTRUM:
                    raise Unfinished(f"The preview ends before {name}, which takes effect in the run.")
                _advance(preview, entry)
            except ValueError as error:
                notices.append(notice_of(error))
                if name not in _ONLY_ADD:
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

    def _read(self, head: list[Entry], position: Mapping[str, int]) -> xr.Dataset:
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
                if entry["use"] in _ONLY_ADD:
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


def _advance(preview: Preview, entry: Entry) -> None:
    name, before = entry["use"], preview.result
    in_counts = before["signal"].attrs.get("quantity") not in ("absorbance", "transmission")
    if name == "absorbance" and in_counts and "flat" not in before and "i0" not in entry:
        raise Unfinished("This data has no flats. Give them under Data, or give i0: a file, or auto.")
    after = Recipe([entry]).apply(before)
    if name == "fit_peaks":
        after = find_step("peak_model")(after)
    elif "model" in before and not after["signal"].equals(before["signal"]):
        after = after.drop_vars("model")  # the fit no longer describes this signal
    preview.result = after
    if name == "baseline":
        preview.measured, preview.baseline = before["signal"], after["baseline"]
    elif preview.baseline is None and name not in ("normalize", "normalize_edge", "fit_peaks", *_ONLY_ADD):
        preview.measured = after["signal"]
    if name in ("absorbance", "transmittance_to_absorbance", "convert_axis", "calibrate_axis"):
        preview.untrimmed = preview.measured


def _needs_frames(entry: Entry) -> bool:
    """Whether this is an absorbance that takes its incident beam from an area of each frame."""
    i0 = entry.get("i0")
    return entry["use"] == "absorbance" and ("empty" in entry or i0 == "auto" or isinstance(i0, dict | list))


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
