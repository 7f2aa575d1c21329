"""The panel with the image of a stack or map, on which pixels and regions are chosen."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from bokeh.models import BoxZoomTool, WheelZoomTool
from matplotlib.path import Path

from hyperspec.errors import require
from hyperspec.viz import style
from hyperspec.viz.backend import hv, pn
from hyperspec.viz.coordinates import Span, edges, even_grid, nearest, positions, visible_spans
from hyperspec.viz.explorer.controls import (
    Cursor,
    Live,
    box_corners,
    layer_choice,
    plot_pane,
    size_by_frame,
    text_pane,
)
from hyperspec.viz.plots.elements import dimension
from hyperspec.viz.plots.images import raster

_SIZE = 440  # screen pixels
_SENT = _SIZE  # cells a side; zooming in brings the rest
_OUTLINE = {"line_width": 2, "default_tools": []}  # default tools would switch the wheel zoom on
_HINT = "Click a pixel for its spectrum, or drag a box for its mean. The toolbar has a lasso and zoom."


class PicturePanel:
    def __init__(self, cursor: Cursor) -> None:
        self._cursor, self._source = cursor, cursor.source
        contents, ds = self._source.contents, self._source.ds
        self._dims = contents.image
        self._y, self._x = (positions(ds, dim) for dim in self._dims)
        layers = contents.layers(self._dims, cubes=True)
        require(layers, "There is no map to show: every variable has too many further dimensions.")
        self._choice = layer_choice(self._source, "Image", layers, layers[0])
        self._hold = pn.widgets.Checkbox(label="Hold colours", align="end")
        self._spans: tuple[Span, Span] = (None, None)
        self._outline = np.empty((0, 2))
        chooses = "signal" in ds
        options = self._options(chooses)
        self._read(rescale=True)
        self._image, self._marks = Live(self._picture()), Live(self._marked())
        self._spectral = (
            cursor.slider(contents.spectral) if contents.spectral in cursor.place else pn.Column()
        )
        self._spectral.visible = self._is_cube()
        self._connect(chooses)
        plot = self._image.plot * self._marks.plot
        self.view = pn.Column(
            pn.Row(self._choice, cursor.mask, self._hold),
            plot_pane(plot.opts(**options), "hs-image"),
            self._spectral,
            *cursor.sliders(contents.spectral, *self._dims),
            text_pane("hs-hint", _HINT, styles={"color": "#666"}, visible=chooses),
            width=_SIZE + 200,
        )

    def _connect(self, chooses: bool) -> None:
        cursor, source = self._cursor, self._image.plot
        cursor.listen(self._follow)
        cursor.watch(self._choice, self._chosen)
        cursor.watch(self._hold, self._redraw)
        if max(self._x.size, self._y.size) > _SENT:
            cursor.on(hv.streams.RangeXY(source=source), self._zoomed)
        if chooses:
            cursor.on(hv.streams.Tap(source=source), self._tapped)
            cursor.on(hv.streams.BoundsXY(source=source), self._boxed)
            cursor.on(hv.streams.Lasso(source=source), self._drawn)

    def _options(self, chooses: bool) -> dict[str, Any]:
        options = style.image_options(self._x, self._y, _SIZE)
        self._scale_bar = {key: options.pop(key) for key in list(options) if key.startswith("scalebar")}
        hooks = [size_by_frame]
        # Given `data_aspect`, HoloViews would undo the user's zoom at each new frame of a narrow image.
        if options.pop("data_aspect", None):
            sides = {"xlim": (edges(self._x), "frame_width"), "ylim": (edges(self._y), "frame_height")}
            scale = max(np.ptp(ends) / options[side] for ends, side in sides.values())
            for key, (ends, side) in sides.items():
                options[key] = tuple(np.mean(ends) + np.array([-0.5, 0.5]) * scale * options[side])
            hooks.append(_zoom_in_proportion)
        return options | {
            "active_tools": ["box_select" if chooses else "pan"],
            "toolbar": "above",
            "hooks": hooks,
        }

    def _is_cube(self) -> bool:
        return self._source.contents.spectral in self._source.ds[self._choice.value.name].dims

    def _read(self, rescale: bool) -> None:
        place = self._cursor.without(*self._dims)
        frame = self._source.layer(self._choice.value, place, self._cursor.mask.value)
        self._frame = frame.transpose(*self._dims)
        if rescale:
            self._limits = style.colour_limits(self._frame)

    def _picture(self) -> hv.Image:
        grid = even_grid(self._frame, (_SENT, _SENT), self._spans)
        picture = raster(grid, style.categories(self._frame), self._limits)
        if "signal" in self._source.ds:
            tools = [*picture.opts.get("plot").kwargs["tools"], "box_select", "lasso_select"]
            picture.opts(tools=tools, active_tools=["box_select"])
        return picture.opts(**self._scale_bar)

    def _marked(self) -> hv.Overlay:
        axes, place = [dimension(self._x), dimension(self._y)], self._cursor.place
        point = [(float(self._x[place[self._dims[1]]]), float(self._y[place[self._dims[0]]]))]
        drawn = self._cursor.region is not None
        point = point if "signal" in self._source.ds else []
        outline = hv.Path([self._outline] if drawn else [], axes).opts(color=style.MARKER, **_OUTLINE)
        ring = hv.Points([] if drawn else point, axes)
        return outline * ring.opts(size=11, line_color=style.MARKER, fill_alpha=0, **_OUTLINE)

    def _redraw(self) -> None:
        self._read(rescale=not self._hold.value)
        self._image.show(self._picture())

    def _chosen(self) -> None:
        self._read(rescale=True)
        self._spectral.visible = self._is_cube()
        self._image.show(self._picture())

    def _follow(self, changed: set[Hashable]) -> None:
        if changed & {"point", "region", *self._dims}:
            self._marks.show(self._marked())
        if changed & {"mask", *self._source.ds[self._choice.value.name].dims} - set(self._dims):
            self._redraw()

    def _zoomed(self, x_range: Span, y_range: Span) -> None:
        spans = visible_spans(self._frame, y_range, x_range)
        if spans != self._spans:
            self._spans = spans
            self._image.show(self._picture())

    def _tapped(self, x: float, y: float) -> None:
        (left, right), (top, bottom) = edges(self._x), edges(self._y)
        if left <= x <= right and top <= y <= bottom:
            self._cursor.choose(
                dict(zip(self._dims, (nearest(self._y, y), nearest(self._x, x)), strict=True))
            )

    def _boxed(self, bounds: tuple[float, float, float, float]) -> None:
        self._drawn(box_corners(bounds))

    def _drawn(self, geometry: np.ndarray) -> None:
        """Choose the pixels whose centres lie inside an outline. Around none, it is a click that slipped."""
        corners = np.asarray(geometry, float)
        x, y = np.meshgrid(self._x.values, self._y.values)
        (left, top), (right, bottom) = corners.min(axis=0), corners.max(axis=0)
        inside = (x >= left) & (x <= right) & (y >= top) & (y <= bottom)
        self._outline = np.vstack([corners, corners[:1]])
        inside[inside] = Path(self._outline).contains_points(np.c_[x[inside], y[inside]])
        if not inside.any():
            return self._tapped(*corners.mean(axis=0))
        self._cursor.region = xr.DataArray(inside, dims=self._dims)
        self._cursor.announce("region")


def _zoom_in_proportion(plot: Any, element: Any) -> None:
    for tool in plot.state.tools:
        if isinstance(tool, BoxZoomTool):
            tool.update(match_aspect=True, dimensions="both")
        elif isinstance(tool, WheelZoomTool):
            tool.zoom_on_axis = False
