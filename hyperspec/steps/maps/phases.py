"""The phase map of Sorrentino et al., Appl. Sci. 11, 2791 (2021), and mean spectra of zones and regions."""

import functools
from typing import Literal

import numpy as np
import xarray as xr

from hyperspec.engine import Output, checkpoint, map_frames
from hyperspec.errors import require
from hyperspec.model import FRAME_DIMS, Window, require_frames, signal_of, with_labels
from hyperspec.steps.arguments import also_accepts
from hyperspec.steps.common.edge_lines import warn_if_raw
from hyperspec.steps.common.images import (
    EMPTY_MASK,
    bin_centers,
    named_map,
    no_pixels,
    require_pixels,
    value_range,
)
from hyperspec.steps.common.masks import usable_only, valid_mask
from hyperspec.steps.common.means import count_labels, edge_of, mean_spectra, whole_spectra
from hyperspec.steps.common.regions import selected_pixels
from hyperspec.steps.common.selections import Region, Selection, Zone, parse_selections
from hyperspec.steps.maps.bands import band
from hyperspec.steps.registry import step

_BINS = ("phase_y_bin", "phase_x_bin")


@step(keeps_signal=True)
@also_accepts(pre="pre_edge")
def phase_map(
    ds: xr.Dataset,
    x: Window | str,
    y: Window | str,
    pre_edge: Window | None = None,
    bins: int = 200,
    *,
    x_limits: tuple[float, float] | None = None,
    y_limits: tuple[float, float] | None = None,
) -> xr.Dataset:
    """Add the 2-D histogram of one band image against another, over the valid pixels.

    Its angle is composition, and the distance from its origin is thickness (Sorrentino et al., Appl. Sci. 11,
    2791, 2021). Adds the images `phase_x` and `phase_y`, `phase_pixels`, and `phase_histogram` with the
    coordinates `phase_x_center` and `phase_y_center`. Each stack of a series has its own, on the same bins.

    Parameters
    ----------
    x, y
        Each an energy, a window, or the name of a map.
    pre_edge
        A window whose mean comes off those of `x` and `y` that are energies or windows.
    bins
        The number of bins along each side. Raising it gives a finer and noisier histogram.
    x_limits, y_limits
        The ranges. The defaults hold all valid pixels but for outliers.
    """
    require(1 <= bins <= 4096, f"bins must be from 1 to 4096, not {bins}.")
    require(
        pre_edge is None or not (isinstance(x, str) and isinstance(y, str)),
        "pre_edge applies to energies, but x and y both name maps. Leave it out.",
    )
    if not (isinstance(x, str) and isinstance(y, str)):
        require_frames(ds, "A phase map")
        warn_if_raw(ds, "phase_map")
    across, up = (
        named_map(ds, side, name) if isinstance(side, str) else band(ds, side, pre_edge, name)
        for name, side in (("x", x), ("y", y))
    )
    counted_x, counted_y = xr.broadcast(usable_only(ds, across), usable_only(ds, up))
    x_ends, y_ends = (
        value_range([counted_x], x_limits, "x_limits"),
        value_range([counted_y], y_limits, "y_limits"),
    )
    found = map_frames(
        functools.partial(_histograms, bins=bins),
        counted_x,
        counted_y,
        x_ends,
        y_ends,
        outputs={
            "histogram": Output(_BINS, np.int64, "1", "Number of pixels"),
            "pixels": Output((), np.int64),
        },
        sizes=dict.fromkeys(_BINS, bins),
    )
    histogram = found["histogram"].assign_coords(
        phase_y_center=bin_centers(y_ends, bins, _BINS[0], up),
        phase_x_center=bin_centers(x_ends, bins, _BINS[1], across),
    )
    return ds.drop_dims(_BINS, errors="ignore").assign(
        phase_x=across,
        phase_y=up,
        phase_histogram=histogram,
        phase_pixels=require_pixels(found["pixels"], [no_pixels(ds, "the phase map")]),
    )


@step(keeps_signal=True)
@also_accepts(pre_edge="pre")
def select_zones(
    ds: xr.Dataset,
    zones: list[Zone],
    pre: Window | None = None,
    post: Window | None = None,
    *,
    mode: Literal["lines", "step", "area"] = "lines",
    e0: float | None = None,
    pre_degree: int = 1,
    post_degree: int = 1,
) -> xr.Dataset:
    """Choose zones on the phase map, and add where their pixels lie and their mean spectra.

    `zone_label` is 1 in the first zone, 2 in the second, and 0 elsewhere. On the dimension `zone` come
    `zone_spectrum`, `zone_stderr` and `zone_pixels`. Only valid pixels with whole spectra count. Choosing
    pixels by noisy values biases their spectrum, so look at the label image too: zones should have shapes.

    Parameters
    ----------
    zones
        Each is a table with a `name`, and any of `polygon` (corners `[x, y]` on the phase map), `angle` (a
        range of `arctan2(y, x)`, in radians), `thickness` (a range of the distance from the origin) and
        `thickness_quantile` (the same as shares of each stack's valid pixels: `(0, 0.25)` is the thinnest
        quarter). A pixel must meet all that are given, and belongs to the first zone that holds it.
    pre, post, mode, e0, pre_degree, post_degree
        With `pre` and `post`, each mean is normalised as by `normalize_edge`. The means of a cube that is
        normalised already weigh each pixel by its jump, which also averages first and normalises after.
    """
    selections = parse_selections(zones, "zone", ("angle", "thickness", "thickness_quantile"))
    require("phase_x" in ds and "phase_y" in ds, "there is no phase map to choose on. Run phase_map first.")
    require_frames(ds, "A zone")
    edge = edge_of(ds, pre, post, mode, e0, pre_degree, post_degree)
    usable = _usable_pixels(ds)
    func = functools.partial(_first_holding, selections=selections)
    across = ds["phase_x"].where(usable)
    labels = map_frames(func, across, ds["phase_y"], outputs={"label": Output(FRAME_DIMS, np.int16)})["label"]
    labels = checkpoint(labels, "choosing zones")
    reasons = [
        f"the zone {selection.name!r} is empty: no valid pixel lies in it, or an earlier zone has them all. "
        "Compare it with phase_histogram."
        for selection in selections
    ]
    pixels = count_labels(labels, "zone", len(selections))
    spectra = mean_spectra(ds, labels, "zone", len(selections), edge)
    label = with_labels(labels, "1", "Zone, counted from 1")
    return _with_entries(ds, "zone", selections).assign(
        {"zone_label": label, "zone_pixels": require_pixels(pixels, reasons, "zone"), **spectra}
    )


@step(keeps_signal=True)
@also_accepts(pre_edge="pre")
def region_means(
    ds: xr.Dataset,
    regions: list[Region] | None = None,
    pre: Window | None = None,
    post: Window | None = None,
    *,
    mode: Literal["lines", "step", "area"] = "lines",
    e0: float | None = None,
    pre_degree: int = 1,
    post_degree: int = 1,
) -> xr.Dataset:
    """Add `region_spectrum`, `region_stderr` and `region_pixels`: mean spectra of parts of the image.

    Only valid pixels with whole spectra count.

    Parameters
    ----------
    regions
        Each is a table with a `name`, and any of `y` and `x` (ranges) and `polygon` (corners `[x, y]`), in
        the units of the image's coordinates. They may overlap. The default is one region, "all".
    pre, post, mode, e0, pre_degree, post_degree
        With `pre` and `post`, each mean is normalised as by `normalize_edge`. The means of a cube that is
        normalised already weigh each pixel by its jump, which also averages first and normalises after.
    """
    require_frames(ds, "A region")
    selections = (
        [Selection("all", None, {})] if regions is None else parse_selections(regions, "region", FRAME_DIMS)
    )
    edge = edge_of(ds, pre, post, mode, e0, pre_degree, post_degree)
    usable, parts = _usable_pixels(ds), []
    for selection in selections:
        labels = usable & selected_pixels(ds, selection, f"the region {selection.name!r}").variable
        reason = f"the region {selection.name!r} is empty: it has no valid pixel with a whole spectrum."
        pixels = require_pixels(count_labels(labels, "region", 1), [reason])
        parts.append({"region_pixels": pixels, **mean_spectra(ds, labels, "region", 1, edge)})
    joined = {
        name: xr.Variable.concat([part[name].variable for part in parts], "region") for name in parts[0]
    }
    return _with_entries(ds, "region", selections).assign(joined)


def _usable_pixels(ds: xr.Dataset) -> xr.DataArray:
    whole = whole_spectra(signal_of(ds))
    if "valid" not in ds:
        return whole
    valid = valid_mask(ds)
    found = checkpoint(require_pixels(valid.sum(), [EMPTY_MASK]), "masking")
    return checkpoint(whole & valid & (found > 0), "masking")  # an empty mask is reported before its zones


def _with_entries(ds: xr.Dataset, dim: str, selections: list[Selection]) -> xr.Dataset:
    names = np.array([selection.name for selection in selections], object)
    return ds.drop_dims(dim, errors="ignore").assign_coords({dim: (dim, names, {"long_name": dim.title()})})


def _histograms(
    x: np.ndarray, y: np.ndarray, x_ends: np.ndarray, y_ends: np.ndarray, bins: int
) -> tuple[np.ndarray, np.ndarray]:
    known = np.isfinite(x) & np.isfinite(y)
    histograms = [
        np.histogram2d(y[k][known[k]], x[k][known[k]], bins, (y_ends[k], x_ends[k]))[0] for k in range(len(x))
    ]
    return np.array(histograms), known.sum(axis=(1, 2))


def _first_holding(x: np.ndarray, y: np.ndarray, selections: list[Selection]) -> np.ndarray:
    labels = np.zeros(x.shape, np.int16)
    for label, across, up in zip(labels, x, y, strict=True):
        for number, selection in enumerate(selections, 1):
            label[(label == 0) & selection.holds(across, up)] = number
    return labels
