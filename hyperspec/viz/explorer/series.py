"""The panels of a series: all its spectra at once, and a result along it."""

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.viz import style
from hyperspec.viz.backend import hv, pn
from hyperspec.viz.contents import Layer
from hyperspec.viz.coordinates import Span, edges, even_grid, extremes, nearest, positions, visible_spans
from hyperspec.viz.explorer.controls import Cursor, Live, fitted_range, layer_choice, plot_pane, shared_range
from hyperspec.viz.plots.curves import waterfall
from hyperspec.viz.plots.elements import dimension, name_ticks
from hyperspec.viz.plots.images import raster
from hyperspec.viz.plots.trends import line_in_band

_SENT = (600, 430)  # rows and columns; zooming in brings the rest
_OPTIONS: dict[str, Any] = {"height": 375, "toolbar": "above", "active_tools": ["pan"]}


class OverviewPanel:
    """The heat map, with the voltage or temperature beside it, and the waterfall."""

    def __init__(self, cursor: Cursor) -> None:
        self._cursor, self._source = cursor, cursor.source
        contents = self._source.contents
        self._dim, self._spectral = contents.series, contents.spectral
        self._axis = positions(self._source.ds, self._dim)
        self._spans: tuple[Span, Span] = (None, None)
        self._limits: tuple[float, float] | None = None
        self._heat, self._line = Live(self._heat_map()), cursor.line(self._dim, hv.HLine)
        self._beside = pn.widgets.Select(
            label="Beside it",
            options={"nothing": None} | {name: name for name in contents.conditions()},
            value=contents.condition(),
            visible=bool(contents.conditions()),
            width=130,
        )
        self._condition_line = cursor.line(self._dim, hv.VLine)
        self._row, self._waterfall = pn.Row(), plot_pane(None, "hs-waterfall")
        self._arrange()
        cursor.watch(self._beside, self._arrange)
        cursor.listen(self._follow)
        cursor.on(hv.streams.Tap(source=self._heat.plot), self._tapped)
        cursor.on(hv.streams.RangeXY(source=self._heat.plot), self._zoomed)
        tabs = pn.Tabs(("Heat map", self._row), ("Waterfall", self._waterfall), dynamic=True)
        sliders = pn.Column(*cursor.sliders(), sizing_mode="stretch_width")
        self.view = pn.Column(tabs, pn.Row(sliders, self._beside, sizing_mode="stretch_width"), width=640)

    def _signal(self) -> xr.DataArray:
        return self._source.ds["signal"].isel(self._cursor.without(self._dim)).transpose(self._dim, ...)

    def _heat_map(self) -> hv.Image:
        grid = even_grid(self._signal(), _SENT, self._spans)
        self._limits = self._limits or style.colour_limits(grid, 0.2)
        return raster(grid, {}, self._limits).opts(active_tools=["pan"])

    def _arrange(self) -> None:
        name = self._beside.value
        lead, follow = shared_range("y_range")
        heat = (self._heat.plot * self._line).opts(
            width=470 if name else 600,
            invert_xaxis=style.runs_backwards(self._spectral),
            hooks=[lead],
            **style.plain_ticks(self._axis, "y"),
            **_OPTIONS,
        )
        panes = [plot_pane(heat, "hs-heat-map", margin=0)]
        if name:
            panes.append(plot_pane(self._condition(name).opts(hooks=[follow]), "hs-condition", margin=0))
        self._row.objects = panes
        self._draw_waterfall()

    def _condition(self, name: str) -> Any:
        values = self._source.ds[name]
        kept = extremes(values.values.astype(float))
        axes = dimension(self._axis), dimension(values, "condition")
        line = hv.Curve((self._axis.values[kept], values.values[kept]), *axes)
        plot = line.opts(color=style.DATA, default_tools=["save"]) * self._condition_line
        options = _OPTIONS | {"active_tools": [], "default_tools": ["save"]}
        return plot.opts(
            invert_axes=True,
            width=140,
            yaxis=None,
            xticks=3,
            padding=(0, 0.1),
            xlim=edges(self._axis),
            **options,
        )

    def _draw_waterfall(self) -> None:
        signal, name = self._signal(), self._beside.value
        signal = signal.assign_coords({name: self._source.ds[name].variable}) if name else signal
        # Drawn when its tab is opened.
        self._waterfall.object = hv.DynamicMap(
            lambda: waterfall(signal, by=name).opts(responsive=False, width=600, **_OPTIONS)
        )

    def _follow(self, changed: set[Hashable]) -> None:
        if changed & set(self._cursor.without(self._dim)):
            self._limits = None
            self._heat.show(self._heat_map())
            self._draw_waterfall()

    def _tapped(self, x: float, y: float) -> None:
        self._cursor.move({self._dim: nearest(self._axis, y)})

    def _zoomed(self, x_range: Span, y_range: Span) -> None:
        spans = visible_spans(self._signal(), y_range, x_range)
        if spans != self._spans:
            self._spans = spans
            self._heat.show(self._heat_map())


class TrendPanel:
    """A result along the series, at the cursor's place in every other dimension. A click moves the cursor."""

    def __init__(self, cursor: Cursor, layers: list[Layer]) -> None:
        self._cursor, self._source = cursor, cursor.source
        self._dim = self._source.contents.series
        self._axis = positions(self._source.ds, self._dim)
        ready = [layer for layer in layers if not self._source.is_pending(layer.name)]
        first = next((layer for layer in ready if layer.name == "center"), ready[0] if ready else None)
        self._choice = layer_choice(self._source, "Trend", layers, first)
        self._plot, self._line = Live(self._trend()), cursor.line(self._dim, hv.VLine)
        cursor.watch(self._choice, lambda: self._plot.show(self._trend()))
        cursor.on(hv.streams.Tap(source=self._line), self._tapped)
        cursor.listen(self._follow)
        plot = (self._plot.plot * self._line).opts(
            xlim=edges(self._axis),
            **style.wide_options(200),
            **style.plain_ticks(self._axis, "x"),
            show_legend=False,
            toolbar="right",
        )
        pane = plot_pane(plot, "hs-trend", sizing_mode="stretch_width")
        self.view = pn.Column(self._choice, pane, sizing_mode="stretch_width")

    def _trend(self) -> hv.Overlay:
        layer, place = self._choice.value, self._cursor.without(self._dim)
        values, error = (
            self._axis.copy(data=np.full(self._axis.size, np.nan)).assign_attrs(long_name=" "),
            None,
        )
        if layer is not None:
            values, error = self._source.layer(layer, place, False), self._source.error(layer, place)
        names, label = style.categories(values), style.plot_text(style.axis_label(values))
        values = values.astype(float)
        limits = style.trend_limits(values.values, np.nan if error is None else error)
        hooks = [fitted_range(*limits), functools.partial(_name_axis, label, names)]
        band, line, points = line_in_band(self._axis, values, error, "", style.LINES[0])
        return band * line.opts(hooks=hooks) * points

    def _follow(self, changed: set[Hashable]) -> None:
        layer = self._choice.value
        if layer is not None and changed & set(self._source.ds[layer.name].dims) - {self._dim}:
            self._plot.show(self._trend())

    def _tapped(self, x: float, y: float) -> None:
        self._cursor.move({self._dim: nearest(self._axis, x)})


def _name_axis(label: str, names: dict[int, str], plot: Any, element: Any) -> None:
    plot.state.yaxis[0].axis_label = label
    name_ticks(plot.state.yaxis[0], names)
