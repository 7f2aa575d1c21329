"""One figure for a file: each region with its baseline, fit and residual."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hyperspec.model import spectral_dim
from hyperspec.steps.peaks import peak_model
from hyperspec.viz import style
from hyperspec.viz.maps import label

_MOST_LABELS = 12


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
    figure.suptitle(style.figure_text(name if len(name) <= 60 else f"{name[:25]}…{name[-34:]}"))
    return figure


def _draw_region(top: Axes, bottom: Axes, record: dict[str, Any], result: xr.Dataset) -> None:
    dim = spectral_dim(result)
    x, base, rest = result[dim].values, result["baseline"].values, result["signal"].values
    top.plot(x, rest + base, color=style.DATA, linewidth=0.7, label="data")
    top.plot(x, base, color=style.BASELINE, linewidth=1.2, linestyle="--", label="baseline")
    if record["peaks"]:
        curves = peak_model(result)
        floor, model = base + curves["fit_background"].values, base + curves["model"].values
        for number, component in enumerate(curves["component"].transpose("peak", dim).values):
            colour, visible = style.PEAKS[number % len(style.PEAKS)], component > 0.005 * component.max()
            top.fill_between(
                x, floor, floor + component, visible.tolist(), color=colour, alpha=0.3, linewidth=0
            )
        top.plot(x, model, color=style.MODEL, linewidth=0.9, label=f"fit, R² = {record['quality']['r2']:.3f}")
        rest = curves["residual"].values
        _label_peaks(top, record["peaks"], x, np.fmax(model, model + rest))
    bottom.plot(x, rest, color=style.DATA, linewidth=0.5)
    bottom.set(xlabel=label(result[dim]), ylabel="Residual")
    count = len(record["warnings"])
    title = [
        record["technique"].upper().replace("RAMAN", "Raman"),
        record["region"],
        count and f"{count} warning{'s' * (count > 1)}",
    ]
    top.set(title=style.figure_text(", ".join(filter(None, title))), ylabel=label(result["signal"]))
    top.tick_params(labelbottom=False)
    top.margins(x=0, y=0.15)
    top.legend(loc="best", fontsize="small", frameon=False)
    if style.runs_backwards(dim):
        top.invert_xaxis()


def _label_peaks(axes: Axes, peaks: Sequence[dict[str, Any]], axis: np.ndarray, tops: np.ndarray) -> None:
    """Named peaks first and then the tallest, as far as there is room."""
    placed: list[float] = []
    room = np.ptp(axis) / 60
    for peak in sorted(peaks, key=lambda peak: (not peak["label"], -peak["height"])):
        at = peak["center"]
        if math.isfinite(at) and len(placed) < _MOST_LABELS and all(abs(at - x) > room for x in placed):
            placed.append(at)
            axes.annotate(
                style.figure_text(f"{at:.5g} {peak['label']}"[:30]),
                (at, np.nanmax(tops[np.abs(axis - at).argsort()[:5]])),
                xytext=(0, 4),
                textcoords="offset points",
                rotation=90,
                ha="center",
                va="bottom",
                fontsize="x-small",
            )
