"""The phase map on which zones are drawn."""

import copy
import io
import itertools
import os
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, require, warn
from hyperspec.model import FRAME_DIMS, as_dataset
from hyperspec.pipeline.origin import describe_missing_paths
from hyperspec.pipeline.recipe import Recipe
from hyperspec.viz import style
from hyperspec.viz.backend import OfflineRoot, hv, pn, prepare_notebook
from hyperspec.viz.contents import Contents
from hyperspec.viz.coordinates import even_grid, positions
from hyperspec.viz.explorer.controls import (
    Cursor,
    Live,
    box_corners,
    fitted_range,
    plot_pane,
    size_by_frame,
    text_pane,
)
from hyperspec.viz.explorer.zones import Zoning, plain_outline
from hyperspec.viz.plots.chemistry import Zone, histogram_image, zone_borders
from hyperspec.viz.plots.elements import dimension
from hyperspec.viz.plots.images import raster
from hyperspec.viz.source import Source

_SIZE = 320  # screen pixels
_SENT = (1024, 1024)
_HINT = "Draw round a part of the histogram to see its pixels and their mean spectrum."


def phase_map(data: xr.Dataset, zones: Sequence[Zone] = (), **edge: Any) -> "PhaseMap":
    """The result of the step `phase_map`, on which a lasso lights pixels and shows their mean spectrum.

    It shows when it ends a notebook cell; in a script, call `.show()`. Its `zones` are the argument of
    `select_zones`, and `save(path)` writes a recipe that holds them.

    Parameters
    ----------
    zones
        Zones to start with, as `select_zones` takes them.
    edge
        `pre`, `post` and the other arguments with which `select_zones` normalises the means. By default they
        are those of the dataset's own zones, if it has any.
    """
    prepare_notebook()
    return PhaseMap(Zoning(as_dataset(data), edge), zones)


class PhaseMap(pn.viewable.Viewer):
    """See `phase_map`. A lasso draws the last zone anew, until "Next zone" begins another."""

    def __init__(self, zoning: Zoning, zones: Sequence[Zone]) -> None:
        super().__init__()
        self._zoning = zoning
        source = Source(Contents.of(zoning.ds))
        source.keep(["signal"])  # each lasso reads all of it
        self._source = source
        others = [dim for dim in source.contents.dims if dim not in FRAME_DIMS]
        self._cursor = cursor = Cursor(source, dict.fromkeys(others, 0))
        self._read()
        self._frame = style.image_options(positions(source.ds, "x"), positions(source.ds, "y"), _SIZE)
        self._found = self._selected(zones)
        self._zones = [{**zone, "name": name} for zone, name in zip(zones, self._listed("zone"), strict=True)]
        self._fixed = len(self._zones)
        self._name = pn.widgets.TextInput(label="Zone", value=self._free_name(), width=160)
        self._next = pn.widgets.Button(label="Next zone", align="end")
        self._remove = pn.widgets.Button(label="Remove last", align="end")
        self._save = pn.widgets.FileDownload(
            label="Save recipe",
            filename="zones.toml",
            callback=lambda: io.StringIO(self._text()),
            align="end",
        )
        self._caption = text_pane("hs-caption")
        self._counts, self._ground = Live(self._histogram()), Live(self._grey())
        self._borders, self._lit, self._bands, self._means = (Live(part) for part in self._pictures())
        self._describe()
        cursor.on(hv.streams.Lasso(source=self._counts.plot), self._drawn)
        cursor.on(
            hv.streams.BoundsXY(source=self._counts.plot), lambda bounds: self._drawn(box_corners(bounds))
        )
        cursor.watch(self._name, self._renamed)
        cursor.listen(self._moved)
        self._next.on_click(cursor.guarded(lambda event: self._begin(self._zones)))
        self._remove.on_click(cursor.guarded(lambda event: self._begin(self._zones[:-1])))
        self._view = self._layout()

    def __panel__(self) -> pn.Column:
        return self._view

    @property
    def zones(self) -> list[dict[str, Any]]:
        """The zones so far, as `select_zones` takes them."""
        return copy.deepcopy(self._zones)

    @property
    def recipe(self) -> Recipe:
        """The steps that made the dataset, with `select_zones` for these zones."""
        return copy.deepcopy(self._zoning.recipe(self._zones))

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write `recipe` as TOML, for `hyperspec run`."""
        text = self._text()
        require(overwrite or not os.path.lexists(path), f"{path} exists. Pass overwrite=True to replace it.")
        try:
            Path(path).write_text(text, encoding="utf-8")
        except OSError as error:
            raise HyperspecError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None
        if note := describe_missing_paths(self.recipe):
            warn(note)

    def _text(self) -> str:
        return (
            f"# Zones drawn on a phase map. {describe_missing_paths(self.recipe)}".strip()
            + f"\n\n{self.recipe.to_toml()}"
        )

    def _layout(self) -> pn.Column:
        fixed = {"toolbar": "above", "hooks": [size_by_frame]}
        histogram = (self._counts.plot * self._borders.plot).opts(active_tools=["lasso_select"], **fixed)
        picture = (self._ground.plot * self._lit.plot).opts(active_tools=["pan"], **fixed)
        along = style.spectrum_options(self._source.contents.spectral) | {"height": 230}
        spectrum = (self._bands.plot * self._means.plot).opts(**along)
        return OfflineRoot(
            pn.Row(self._name, self._next, self._remove, self._save, *self._cursor.sliders()),
            self._caption,
            self._cursor.message,
            pn.Row(plot_pane(histogram, "hs-histogram"), plot_pane(picture, "hs-image")),
            plot_pane(spectrum, "hs-spectrum", sizing_mode="stretch_width"),
            sizing_mode="stretch_width",
        )

    def _read(self) -> None:
        self._stack = self._source.ds.isel(self._cursor.place)
        for name in ("phase_x", "phase_y", "phase_histogram"):
            self._stack[name] = (
                self._source.result(name).isel(self._cursor.place, missing_dims="ignore").compute()
            )

    def _selected(self, zones: Sequence[Zone]) -> xr.Dataset | None:
        return self._zoning.selected(self._stack, zones) if zones else None

    def _listed(self, name: str) -> list[Any]:
        """A result of each zone."""
        return [] if self._found is None else list(self._found[name].values)

    def _free_name(self) -> str:
        taken = [zone["name"] for zone in self._zones]
        return next(name for n in itertools.count(len(taken) + 1) if (name := f"zone {n}") not in taken)

    def _drawn(self, geometry: np.ndarray) -> None:
        left, bottom, right, top = self._counts_bounds
        polygon = plain_outline(geometry, right - left, top - bottom)
        if len(polygon) >= 3:  # else a click that slipped
            self._set([*self._zones[: self._fixed], {"name": self._typed_name(), "polygon": polygon}])

    def _typed_name(self) -> str:
        name = (self._name.value or "").strip()
        taken = [zone["name"] for zone in self._zones[: self._fixed]]
        require(name and name not in taken, "Give the zone a name that no other zone has.")
        return name

    def _renamed(self) -> None:
        if len(self._zones) > self._fixed:
            self._zones[-1]["name"] = self._typed_name()
            self._describe()

    def _begin(self, kept: list[dict[str, Any]]) -> None:
        self._fixed = len(kept)
        if len(kept) != len(self._zones):
            self._zones = kept
            self._moved(set())
        self._name.value = self._free_name()
        self._describe()

    def _set(self, zones: list[dict[str, Any]]) -> None:
        """A zone that the step refuses leaves the earlier ones as they were."""
        with self._view.param.update(loading=True):
            self._found, self._zones = self._selected(zones), zones
        self._redraw()

    def _moved(self, changed: set[Hashable]) -> None:
        if changed:
            self._read()
            self._counts.show(self._histogram())
            self._ground.show(self._grey())
        self._found = None  # if a zone is empty at this time, the last time's pixels must not stay
        try:
            self._found = self._selected(self._zones)
        finally:
            self._redraw()

    def _redraw(self) -> None:
        with pn.io.hold():
            for live, part in zip(
                (self._borders, self._lit, self._bands, self._means), self._pictures(), strict=True
            ):
                live.show(part)
            self._describe()

    def _describe(self) -> None:
        self._next.disabled = len(self._zones) == self._fixed
        self._remove.disabled = self._save.disabled = not self._zones
        words = [
            f'<b style="color: {colour}">{style.html_text(zone["name"])}</b>: {size} pixels'
            for zone, size, colour in zip(
                self._zones, self._listed("zone_pixels"), itertools.cycle(style.ZONES)
            )
        ]
        note = describe_missing_paths(self.recipe) if self._zones else _HINT
        self._caption.object = ". ".join(filter(None, ["; ".join(words), style.html_text(note)]))

    def _histogram(self) -> hv.Image:
        counts = histogram_image(self._stack, _SIZE)
        self._counts_bounds, self._count_axes = counts.bounds.lbrt(), counts.kdims
        return counts.opts(tools=["lasso_select", "box_select"], active_tools=["lasso_select"])

    def _grey(self) -> hv.Image:
        image = self._stack["phase_y"].transpose(*FRAME_DIMS)
        return raster(even_grid(image, _SENT), {}, None).opts(cmap="gray", colorbar=False, **self._frame)

    def _pictures(self) -> list[hv.Element]:
        """The zones' borders, their pixels, and the error bands and lines of their mean spectra."""
        colours = list(itertools.islice(itertools.cycle(style.ZONES), len(self._zones)))
        borders = [
            {"x": corners[:, 0], "y": corners[:, 1], "colour": colour}
            for zone, colour in zip(self._zones, colours, strict=True)
            for corners in zone_borders(zone, self._counts_bounds)
        ]
        renamed = [one.clone(name) for one, name in zip(self._count_axes, "xy", strict=True)]
        quiet = {"color": "colour", "show_legend": False}
        outlines = hv.Contours(borders, renamed, "colour").opts(
            line_width=2, apply_ranges=False, default_tools=[], **quiet
        )
        return [outlines, self._pixels(), *self._spectra(colours, quiet)]

    def _pixels(self) -> hv.Image:
        label = 0 * self._stack["phase_y"] if self._found is None else self._found["zone_label"]
        shade = ((label - 1) % len(style.ZONES)).where(label > 0).transpose(*FRAME_DIMS)
        return raster(even_grid(shade, _SENT), {}, (-0.5, len(style.ZONES) - 0.5)).opts(
            cmap=list(style.ZONES),
            clipping_colors={"NaN": "transparent"},
            colorbar=False,
            alpha=0.8,
            tools=[],
        )

    def _spectra(self, colours: list[str], quiet: dict[str, Any]) -> list[hv.Element]:
        x = positions(self._stack, self._source.contents.spectral)
        axes = [dimension(x, "x"), dimension(self._stack["signal"].assign_attrs(self._zoning.label), "y")]
        lines, bands = [], []
        means, errors = self._listed("zone_spectrum"), self._listed("zone_stderr")
        for mean, error, colour in zip(means, errors, colours, strict=False):
            lines.append({"x": x.values, "y": mean, "colour": colour})
            at, low, high = (v[np.isfinite(mean + error)] for v in (x.values, mean - error, mean + error))
            bands.append({"x": np.r_[at, at[::-1]], "y": np.r_[low, high[::-1]], "colour": colour})
        limits = style.padded_limits([], *(line["y"] for line in lines))
        return [
            hv.Polygons(bands, axes, "colour").opts(
                alpha=0.25, line_width=0, xlim=(x.values.min(), x.values.max()), **quiet
            ),
            hv.Contours(lines, axes, "colour").opts(line_width=1.5, hooks=[fitted_range(*limits)], **quiet),
        ]
