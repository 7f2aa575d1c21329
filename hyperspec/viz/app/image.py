"""The preview's image: a frame or a map, in which a click chooses the spectrum."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from bokeh import events, models, palettes
from bokeh.models.annotations.legends import ColorBar
from bokeh.plotting import figure

from hyperspec.viz import style
from hyperspec.viz.backend import pn

_SIDE = 270  # screen pixels


class ImagePlot:
    """Its axes count pixels, as the sliders do, so uneven coordinates cannot misplace a click."""

    def __init__(self, ds: xr.Dataset, on_click: Callable[[dict[str, int]], None]) -> None:
        rows, columns = ds.sizes["y"], ds.sizes["x"]
        shape = style.image_options(ds["x"], ds["y"], _SIDE)
        plot: Any = figure(
            frame_width=shape["frame_width"],
            frame_height=shape["frame_height"],
            x_range=models.Range1d(start=-0.5, end=columns - 0.5),
            y_range=models.Range1d(start=rows - 0.5, end=-0.5),
            x_axis_label="x (pixel)",
            y_axis_label="y (pixel)",
            tools="wheel_zoom,reset",
            active_scroll="wheel_zoom",
            toolbar_location=None,
            name="image",
        )
        plot.axis.axis_label_text_font_style = "normal"
        plot.axis.ticker = models.BasicTicker(min_interval=1, desired_num_ticks=4, num_minor_ticks=0)
        self._colours = models.LinearColorMapper(
            palette=palettes.Viridis256, low=0, high=1, nan_color=style.MISSING
        )
        self._image = models.ColumnDataSource({"image": [], "dw": [], "dh": []}, name="frame")
        plot.image("image", -0.5, -0.5, "dw", "dh", color_mapper=self._colours, source=self._image)
        self._cross = models.ColumnDataSource({"x": [], "y": []})
        plot.scatter("x", "y", marker="cross", size=16, line_width=2, color=style.MARKER, source=self._cross)
        self._bar = ColorBar(color_mapper=self._colours, height=10, title_text_font_style="normal")
        plot.add_layout(self._bar, "below")

        def clicked(event: Any) -> None:
            if -0.5 < event.x < columns - 0.5 and -0.5 < event.y < rows - 0.5:
                on_click({"y": round(event.y), "x": round(event.x)})

        plot.on_event(events.Tap, clicked)
        self.pane = pn.pane.Bokeh(plot, margin=(0, 4), css_classes=["preview-image"])

    def draw(self, image: xr.DataArray, stride: int) -> None:
        values = image.values.astype(np.float32)
        low, high = (0, 1) if image.dtype == bool else style.colour_limits(values)
        self._colours.update(low=low, high=high)
        self._image.data = {
            "image": [np.ascontiguousarray(values)],
            "dw": [values.shape[1] * stride],
            "dh": [values.shape[0] * stride],
        }
        self._bar.title = style.plot_text(style.axis_label(image))
        pn.io.push_notebook(self.pane)

    def mark(self, position: dict[str, int]) -> None:
        if (cross := {"x": [position["x"]], "y": [position["y"]]}) != self._cross.data:
            self._cross.data = cross
            pn.io.push_notebook(self.pane)
