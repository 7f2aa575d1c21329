"""The panel with the spectrum under the cursor, or the mean of a region, and its fit."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from hyperspec.curves.normalized import succeeded
from hyperspec.viz import style
from hyperspec.viz.backend import hv, pn
from hyperspec.viz.coordinates import nearest, place_text, positions
from hyperspec.viz.explorer.controls import (
    Cursor,
    Live,
    WorstFits,
    fitted_range,
    plot_pane,
    shared_range,
    text_pane,
)
from hyperspec.viz.fits import fit_rankings, fit_summary, has_compounds, has_model, peak_table, spectrum_parts
from hyperspec.viz.plots.curves import fit_overlay, residual_curve

_WIDE: dict[str, Any] = {"sizing_mode": "stretch_width", "margin": 0}


class SpectrumPanel:
    """If the cursor has a place on the spectral axis, a line marks it and a click moves it."""

    def __init__(self, cursor: Cursor, height: int) -> None:
        self._cursor, self._source = cursor, cursor.source
        self._dim = self._source.contents.spectral
        self._axis = positions(self._source.ds, self._dim)
        self._fitted = has_model(self._source.ds) or has_compounds(self._source.ds)
        self._caption = text_pane("hs-caption", styles={"font-weight": "bold"})
        self._table = text_pane("hs-peaks", styles={"overflow-x": "auto"}, visible=self._fitted)
        lead, self._follow_range = shared_range("x_range")
        self._plots = [Live(picture) for picture in self._plot_point()]
        plot = self._plots[0].plot
        if self._dim in cursor.place:
            line = cursor.line(self._dim, hv.VLine)
            # On the line, since an overlay would lose it when multiplied.
            cursor.on(hv.streams.Tap(source=line), self._move_to_tap)
            plot = plot * line
        options = style.spectrum_options(self._dim) | {"height": height, "toolbar": "right"}
        options |= {"legend_position": "top", "legend_cols": 5, "legend_opts": {"margin": 2, "padding": 2}}
        if self._fitted:
            options |= {"height": height - 100, "xaxis": None, "hooks": [lead, _align_borders]}
        panes = [plot_pane(plot.opts(**options), "hs-spectrum", **_WIDE)]
        panes += [plot_pane(live.plot, "hs-residual", **_WIDE) for live in self._plots[1:]]
        rankings = fit_rankings(self._source.ds)
        self.view = pn.Column(
            *([WorstFits(cursor, rankings).view] if rankings else []),
            self._caption,
            *panes,
            self._table,
            sizing_mode="stretch_width",
            min_width=380,
        )
        cursor.listen(self._follow)

    def _follow(self, changed: set[Hashable]) -> None:
        if changed - {self._dim}:
            pictures = (
                self._plot_point() if self._cursor.region is None else self._plot_region(self._cursor.region)
            )
            for plot, picture in zip(self._plots, pictures, strict=True):
                plot.show(picture)

    def _move_to_tap(self, x: float, y: float) -> None:
        self._cursor.move({self._dim: nearest(self._axis, x)})

    def _plot_point(self) -> list[Any]:
        place = self._cursor.without(self._dim)
        spectrum = self._source.spectrum(place)
        words = [place_text(self._source.ds, place)]
        if self._source.contents.has_mask and not self._source.valid(place):
            words.append("not valid")
        sound = succeeded(self._source.ds)
        if sound is not None and not sound.isel(place, missing_dims="ignore").all():
            words.append("normalisation failed")
        if self._fitted:
            words.append(fit_summary(spectrum))
            self._table.object = peak_table(spectrum)
        return self._plot_parts(spectrum_parts(spectrum), words)

    def _plot_region(self, region: xr.DataArray) -> list[Any]:
        place = self._cursor.without(self._dim, *region.dims)
        inside = region & self._source.valid(place) if self._cursor.mask.value else region
        box = {dim: _slice_around(region, dim) for dim in region.dims}
        parts = self._source.mean(place | box, inside.isel(box))
        count = f"Mean of {int(inside.sum())} {'valid ' * self._cursor.mask.value}pixels"
        self._table.object = ""
        return self._plot_parts(parts, [count, place_text(self._source.ds, place)])

    def _plot_parts(self, parts: xr.Dataset, words: list[str]) -> list[Any]:
        words += ["no data"] * bool(parts["data"].isnull().all())
        self._caption.object = style.html_text("; ".join(filter(None, words)))
        shown = [array.values for name, array in parts.data_vars.items() if name != "residual"]
        above = fit_overlay(parts)
        above.get(0).opts(hooks=[fitted_range(*style.padded_limits(*shown))])
        if not self._fitted:
            return [above]
        hooks = [fitted_range(*style.padded_limits(parts["residual"])), self._follow_range, _align_borders]
        return [above, residual_curve(parts).opts(hooks=hooks, toolbar=None)]


def _align_borders(plot: Any, element: Any) -> None:
    """Borders wide enough for any tick labels and the toolbar, so that the residual lines up with the fit."""
    plot.state.update(min_border_left=90, min_border_right=36)


def _slice_around(region: xr.DataArray, dim: Hashable) -> slice:
    (held,) = region.any([other for other in region.dims if other != dim]).values.nonzero()
    return slice(held[0], held[-1] + 1)
