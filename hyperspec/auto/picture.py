"""One figure for a file: each region with its baseline, fit and residual."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hyperspec.model import axis_values
from hyperspec.viz.drawing import draw_fit, figure_label
from hyperspec.viz.fits import spectrum_parts
from hyperspec.viz.style import figure_text

_MOST_LABELS = 12
_LABELS_ACROSS = 60  # upright labels that fit side by side


def draw_file(analysed: Sequence[tuple[dict[str, Any], xr.Dataset]]) -> Figure:
    """`analysed` holds the record and the result of each region."""
    columns = min(math.ceil(len(analysed) / 2), 3)
    rows = math.ceil(len(analysed) / columns)
    figure = Figure(figsize=(11 if columns == 1 else 7 * columns, 5 * rows), layout="constrained")
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=(5, 1) * rows)
    for number, (record, result) in enumerate(analysed):
        row, column = divmod(number, columns)
        top = figure.add_subplot(grid[2 * row, column])
        _draw_region(top, figure.add_subplot(grid[2 * row + 1, column], sharex=top), record, result)
    name = analysed[0][0]["file"].encode(errors="replace").decode()
    figure.suptitle(figure_text(name))
    return figure


def _draw_region(top: Axes, bottom: Axes, record: dict[str, Any], result: xr.Dataset) -> None:
    parts = spectrum_parts(result)
    if "model" in parts:
        tops = np.fmax(parts["model"].values, parts["data"].values)
        _label_peaks(top, record["peaks"], axis_values(result), tops)
    else:
        parts["residual"] = result["signal"].variable  # what the baseline alone leaves
    legend = {}
    for line, artist in draw_fit(parts, top, bottom):
        if line.role == "fit":
            legend[f"{line.label}, R² = {record['quality']['r2']:.3f}"] = artist
        elif line.role != "component":  # there may be dozens, which are labelled where they stand
            legend[line.label] = artist
    top.legend(list(legend.values()), list(legend), loc="best", fontsize="small", frameon=False)
    top.set(title=figure_text(_region_title(record)), ylabel=figure_label(result["signal"]))
    top.margins(x=0, y=0.2)


def _region_title(record: dict[str, Any]) -> str:
    technique = record["technique"].upper().replace("RAMAN", "Raman")
    count = len(record["warnings"])
    warnings = f"{count} warning{'s' * (count > 1)}" if count else ""
    return ", ".join(filter(None, [technique, record["region"], warnings]))


def _label_peaks(axes: Axes, peaks: Sequence[dict[str, Any]], axis: np.ndarray, tops: np.ndarray) -> None:
    """Named peaks first and then the tallest, as far as there is room."""
    placed: list[float] = []
    room = np.ptp(axis) / _LABELS_ACROSS
    for peak in sorted(peaks, key=lambda peak: (not peak["label"], -peak["height"])):
        at = peak["center"]
        if math.isfinite(at) and len(placed) < _MOST_LABELS and all(abs(at - x) > room for x in placed):
            placed.append(at)
            axes.annotate(
                figure_text(f"{at:.5g} {peak['label']}"[:30]),
                (at, np.nanmax(tops[np.abs(axis - at).argsort()[:5]])),
                xytext=(0, 4),
                textcoords="offset points",
                rotation=90,
                ha="center",
                va="bottom",
                fontsize="x-small",
            )
