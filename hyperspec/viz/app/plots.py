"""The preview's figures. They are made once and get new data in place, which keeps a slider lively."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from bokeh import events, models
from bokeh.models.annotations.labels import LabelSet
from bokeh.models.annotations.legends import Legend, LegendItem
from bokeh.plotting import figure

from hyperspec.viz import style
from hyperspec.viz.app.preview import Preview
from hyperspec.viz.app.settings import Entry
from hyperspec.viz.app.values import is_number, is_pair
from hyperspec.viz.backend import pn
from hyperspec.viz.fits import STROKES, Line, Stroke, component_colour, fit_lines, residual_line

_WINDOWS = {
    "normalize_edge": {"pre": "pre-edge", "post": "post-edge"},
    "ratio_map": {"numerator": "N", "denominator": "D"},
    "mask_valid": {"at": ""},
}
_TRIMMED_OFF = Stroke("#c4c4c4", 1)
_PEAK_COLUMNS = ("xs", "ys", "x", "y", "name", "colour")


def _new_figure(height: int, **options: Any) -> Any:
    plot: Any = figure(
        height=height,
        sizing_mode="stretch_width",
        tools="pan,box_zoom,wheel_zoom,reset",
        active_drag="box_zoom",
        min_border_left=80,
        min_border_right=35,
        **{"x_range": models.DataRange1d(range_padding=0.02), **options},
    )
    plot.toolbar.logo = None
    plot.axis.axis_label_text_font_style = "normal"
    plot.grid.grid_line_alpha = 0.5
    plot.yaxis.update(minor_tick_line_alpha=0, formatter=models.PrintfTickFormatter(format="%.6g"))
    return plot


class SpectrumPlots:
    """Above, the spectrum with its trim and baseline. Below, what the steps make of it, and the fit."""

    def __init__(self, on_double_click: Callable[[float], None]) -> None:
        self.upper, self.lower = _new_figure(215, name="upper"), _new_figure(235, name="lower")
        self.residual = _new_figure(75, x_range=self.lower.x_range, toolbar_location=None)
        self.residual.xaxis.visible = False
        self.residual.yaxis.update(axis_label="Residual", ticker=models.BasicTicker(desired_num_ticks=2))
        self._lines: dict[str, Any] = {}
        for name, plot, stroke in (
            ("trimmed off", self.upper, _TRIMMED_OFF),
            ("spectrum", self.upper, STROKES["data"]),
            ("baseline", self.upper, STROKES["fit"]),  # here it is the curve that is being tuned
            ("processed", self.lower, STROKES["data"]),
            ("fit", self.lower, STROKES["fit"]),
            ("residual", self.residual, STROKES["residual"]),
        ):
            source = models.ColumnDataSource({"x": [], "y": []}, name=name)
            self._lines[name] = plot.line(
                "x", "y", source=source, color=stroke.colour, line_width=stroke.width, alpha=stroke.opacity
            )
        self._peaks = models.ColumnDataSource({key: [] for key in _PEAK_COLUMNS})
        width = STROKES["component"].width
        self.lower.multi_line("xs", "ys", color="colour", line_width=width, source=self._peaks)
        self._lines["fit"].level = "annotation"  # above its components
        tag: dict[str, Any] = {"text_font_size": "12px", "text_color": "colour", "text_font_style": "bold"}
        self.lower.add_layout(
            LabelSet(x="x", y="y", text="name", x_offset=8, y_offset=-3, source=self._peaks, **tag)
        )
        self._bands = {plot: self._add_bands(plot) for plot in (self.upper, self.lower)}
        self._items: dict[str, Any] = {}
        for plot, names in ((self.upper, ("spectrum", "baseline")), (self.lower, ("processed", "fit"))):
            items = {name: LegendItem(label=name, renderers=[self._lines[name]]) for name in names}
            legend = Legend(items=list(items.values()), orientation="horizontal", location="right")
            legend.update(
                spacing=15, padding=0, margin=0, border_line_alpha=0, label_height=12, glyph_height=12
            )
            plot.add_layout(legend, "above")
            tips = [("x", "@x{0.[0000]}"), ("y", "@y")]
            plot.add_tools(models.HoverTool(renderers=[self._lines[names[0]]], tooltips=tips, visible=False))
            self._items |= items
        self.lower.on_event(events.DoubleTap, lambda event: on_double_click(event.x))
        self.panes = [pn.pane.Bokeh(plot, margin=(0, 4)) for plot in (self.upper, self.lower, self.residual)]
        self.panes[2].visible = False

    @staticmethod
    def _add_bands(plot: Any) -> Any:
        source = models.ColumnDataSource({"low": [], "high": [], "colour": [], "label": []})
        shade = {"color": "colour", "fill_alpha": 0.1, "line_alpha": 0.3, "level": "underlay"}
        plot.x_range.renderers = list(plot.renderers)  # a mistyped window must not squeeze the spectrum
        plot.y_range.renderers = list(plot.renderers)
        plot.vstrip(x0="low", x1="high", source=source, **shade)
        where: dict[str, Any] = {
            "x": "low",
            "y": 4,
            "y_units": "screen",
            "x_offset": 2,
            "text_font_size": "11px",
        }
        plot.add_layout(LabelSet(text="label", text_color="colour", source=source, **where))
        return source

    def draw(self, preview: Preview, steps: list[Entry]) -> None:
        result, fit = preview.result, preview.fit
        lines = [] if fit is None else [*fit_lines(fit), residual_line(fit)]
        fitted = {line.role: line.values for line in lines}
        curves = {
            "trimmed off": preview.untrimmed if preview.untrimmed.size > preview.measured.size else None,
            "spectrum": preview.measured,
            "baseline": preview.baseline,
            "processed": result["signal"],
            "fit": fitted.get("fit"),
            "residual": fitted.get("residual"),
        }
        for name, curve in curves.items():
            _update_source(self._lines[name].data_source, _curve_columns(curve))
            if name in self._items:
                self._items[name].visible = curve is not None
        _update_source(self._peaks, _peak_columns(lines, fitted.get("baseline")))
        self.panes[2].visible = fit is not None
        for plot, curve in ((self.upper, preview.measured), (self.lower, result["signal"])):
            plot.xaxis.axis_label = style.plot_text(style.axis_label(curve[curve.dims[0]]))
            plot.yaxis.axis_label = style.plot_text(style.axis_label(curve))
            plot.x_range.flipped = style.runs_backwards(curve.dims[0])
        _update_source(self._bands[self.upper], _band_columns(_step_windows(steps)))
        _update_source(self._bands[self.lower], _band_columns(_peak_windows(steps)))
        pn.io.push_notebook(*self.panes)


def _update_source(source: Any, data: dict[str, Any]) -> None:
    """Send only what has changed."""
    if not all(np.array_equal(source.data[key], column) for key, column in data.items()):
        source.data = data


def _curve_columns(curve: xr.DataArray | None) -> dict[str, Any]:
    if curve is None:
        return {"x": [], "y": []}
    y = curve.values.astype(float)
    return {"x": curve[curve.dims[0]].values.astype(float), "y": np.where(np.isfinite(y), y, np.nan)}


def _peak_columns(lines: list[Line], ground: xr.DataArray | None) -> dict[str, list[Any]]:
    """Each component as a curve, with its label where it stands furthest from the fit's background."""
    columns: dict[str, list[Any]] = {key: [] for key in _PEAK_COLUMNS}
    floor = _curve_columns(ground)["y"]
    for line in lines:
        if line.role == "component":
            x, y = _curve_columns(line.values).values()
            top = int(np.nan_to_num(np.abs(y - floor)).argmax())
            row = (x, y, x[top], y[top], style.plot_text(line.label), line.stroke.colour)
            for column, value in zip(columns.values(), row, strict=True):
                column.append(value)
    return columns


def _step_windows(steps: list[Entry]) -> list[tuple[Any, str, str]]:
    named = [(e.get(key), label) for e in steps for key, label in _WINDOWS.get(e["use"], {}).items()]
    return [(window, component_colour(number), label) for number, (window, label) in enumerate(named)]


def _peak_windows(steps: list[Entry]) -> list[tuple[Any, str, str]]:
    tables = [entry["peaks"] for entry in steps if entry["use"] == "fit_peaks"]
    return [
        (peak.get("center"), component_colour(i), "") for peaks in tables[-1:] for i, peak in enumerate(peaks)
    ]


def _band_columns(bands: list[tuple[Any, str, str]]) -> dict[str, list[Any]]:
    rows = [(np.min(w), np.max(w), *rest) for w, *rest in bands if is_number(w) or is_pair(w)]
    return {key: [row[i] for row in rows] for i, key in enumerate(("low", "high", "colour", "label"))}
