"""Curves and fits on Matplotlib axes, for the report and for `hyperspec auto`."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from hyperspec.viz import style
from hyperspec.viz.coordinates import extremes, positions
from hyperspec.viz.fits import Line, fit_lines, residual_line

_MOST_POINTS = 20_000
_POINTS_A_PIXEL = 0.75  # Matplotlib gives widths in points, and a `Stroke` in screen pixels
# Of a component's height. Lower tails are not shaded, or dozens of them would bury the baseline.
_FAINTEST_TAIL = 0.005


def figure_label(array: xr.DataArray) -> str:
    """Name and units, for an axis or a colour bar."""
    return style.figure_text(style.axis_label(array))


def draw_curve(axes: Axes, array: xr.DataArray, **options: Any) -> np.ndarray:
    """Draw a curve along its dimension, and return the indices of the points that were drawn."""
    x = positions(array, array.dims[0])
    values = array.values.astype(float)
    kept = extremes(values, _MOST_POINTS)
    axes.plot(x.values[kept], values[kept], **{"linewidth": 1, **options})
    axes.set_xlabel(figure_label(x))
    axes.ticklabel_format(useOffset=False)
    axes.xaxis.set_inverted(style.runs_backwards(array.dims[0]))
    return kept


def draw_fit(parts: xr.Dataset, axes: Axes, residual_axes: Axes | None = None) -> list[tuple[Line, Artist]]:
    """Draw the loaded result of `spectrum_parts`. Return each line with what stands for it in a legend."""
    drawn = []
    for line in fit_lines(parts):
        if line.role == "component":
            drawn.append((line, _shade_component(axes, line, parts["baseline"])))
        else:
            drawn.append((line, _draw_line(axes, line)))
    axes.set_ylabel(figure_label(parts["data"]))
    if residual_axes is not None:
        residual = residual_line(parts)
        _draw_line(residual_axes, residual)
        residual_axes.set_ylabel(figure_label(residual.values))
        axes.set_xlabel("")
        axes.tick_params(labelbottom=False)
    return drawn


def _draw_line(axes: Axes, line: Line) -> Artist:
    stroke = line.stroke
    width = stroke.width * _POINTS_A_PIXEL
    draw_curve(
        axes, line.values, color=stroke.colour, linewidth=width, linestyle=stroke.dash, alpha=stroke.opacity
    )
    return axes.lines[-1]


def _shade_component(axes: Axes, line: Line, baseline: xr.DataArray) -> Artist:
    kept = extremes(line.values.values.astype(float), _MOST_POINTS)
    x = positions(baseline, baseline.dims[0]).values[kept]
    bottom, top = baseline.values[kept], line.values.values[kept]
    height = np.nan_to_num(np.abs(top - bottom))
    visible = height > _FAINTEST_TAIL * height.max()
    return axes.fill_between(
        x, bottom, top, visible.tolist(), color=line.stroke.colour, alpha=0.35, linewidth=0
    )
