"""The pictures of a report, each as an HTML figure that holds its own PNG."""

import base64
import html
import io
import itertools
import warnings
from collections.abc import Mapping
from typing import Literal

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from hyperspec.viz import style
from hyperspec.viz.coordinates import even_grid, extremes, positions
from hyperspec.viz.drawing import draw_curve, draw_fit, figure_label
from hyperspec.viz.maps import draw_grid, draw_map

_DPI = 120


def map_figure(array: xr.DataArray, caption: str, limits: tuple[float, float] | None = None) -> str:
    figure = _new_figure(4.4, 3.5, "compressed")
    draw_map(figure.add_subplot(), array, limits)
    return _figure_html(figure, caption)


def points_figure(array: xr.DataArray, x: xr.DataArray, y: xr.DataArray, caption: str) -> str:
    """A map of positions that lie on no grid."""
    figure = _new_figure(4.4, 3.5, "compressed")
    axes = figure.add_subplot(aspect="equal", xlabel=figure_label(x), ylabel=figure_label(y))
    size = np.clip(20_000 / array.size, 1, 80)
    points = axes.scatter(x, y, size, array.astype(float), cmap=style.SEQUENTIAL, linewidths=0)
    points.set_clim(style.colour_limits(array))
    axes.invert_yaxis()
    figure.colorbar(points, label=figure_label(array))
    return _figure_html(figure, caption)


def heat_map_figure(array: xr.DataArray, condition: xr.DataArray | None, caption: str) -> str:
    figure = _new_figure(8.8, 4)
    if condition is None:
        axes = figure.add_subplot()
    else:
        axes, beside = figure.subplots(1, 2, sharey=True, width_ratios=(5, 1))
        kept = extremes(condition.values.astype(float))
        beside.plot(condition.values[kept], positions(array, array.dims[0]).values[kept], color=style.DATA)
        beside.set_xlabel(figure_label(condition))
    draw_grid(axes, even_grid(array, (400, 700)), {}, percent=0.2)
    axes.xaxis.set_inverted(style.runs_backwards(array.dims[1]))
    return _figure_html(figure, caption)


def curves_figure(curves: Mapping[str, xr.DataArray], caption: str) -> str:
    """Curves along one dimension, with a legend unless their labels are empty."""
    figure = _new_figure(4.4 if len(curves) == 1 else 6.6, 3)
    axes = figure.add_subplot()
    for array, colour in zip(curves.values(), itertools.cycle(style.LINES)):
        draw_curve(axes, array, color=colour)
    axes.set_ylabel(figure_label(array))
    if any(curves):
        figure.legend(axes.lines, [style.figure_text(text) for text in curves], loc="outside right upper")
    return _figure_html(figure, caption)


def trend_figure(
    values: xr.DataArray, error: xr.DataArray | None, condition: xr.DataArray | None, caption: str
) -> str:
    figure = _new_figure(4.4, 3)
    axes = figure.add_subplot(ylabel=figure_label(values))
    kept = draw_curve(
        axes, values, color=style.LINES[0], marker=".", markersize=4 if values.size < 300 else 1
    )
    if names := style.categories(values):
        axes.set_yticks(list(names), [style.figure_text(text) for text in names.values()])
    if error is not None:
        x, y, width = axes.lines[0].get_xdata(), values.values[kept], error.values[kept]
        axes.fill_between(x, y - width, y + width, color=style.LINES[0], alpha=0.25, linewidth=0)
        axes.set_ylim(style.trend_limits(y, width))
    if condition is not None:
        beside = axes.twinx()
        draw_curve(beside, condition, color=style.BASELINE, linestyle="dashed")
        beside.set_ylabel(f"{figure_label(condition)}, dashed", color=style.BASELINE)
    return _figure_html(figure, caption)


def fit_figure(parts: xr.Dataset, caption: str, table: str = "") -> str:
    """The loaded result of `spectrum_parts`."""
    figure = _new_figure(6.6, 3.8)
    if "model" in parts:
        drawn = draw_fit(parts, *figure.subplots(2, sharex=True, height_ratios=(4, 1)))
    else:
        drawn = draw_fit(parts, figure.add_subplot())
    if len(drawn) > 1:
        labels = [style.figure_text(line.label) for line, _ in drawn]
        figure.legend([artist for _, artist in drawn], labels, loc="outside right upper")
    return _figure_html(figure, caption, table)


def _new_figure(
    width: float, height: float, layout: Literal["constrained", "compressed"] = "constrained"
) -> Figure:
    return Figure(figsize=(width, height), layout=layout)


def _figure_html(figure: Figure, caption: str, table: str = "") -> str:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the caption has the text in any script
        figure.savefig(content, format="png", dpi=_DPI, metadata={"Software": None})
    source, text = base64.b64encode(content.getvalue()).decode(), html.escape(caption)
    return (
        f'<figure style="width:{figure.get_figwidth() * 90:.0f}px"><figcaption>{text}</figcaption>'
        f'<img alt="{text}" src="data:image/png;base64,{source}">{table}</figure>'
    )
