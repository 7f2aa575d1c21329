"""One figure for a file: each region with its baseline, fit and residual."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hyperspec.model import spectral_dim, units_of
from hyperspec.steps.peaks import peak_model

_MOST_LABELS = 12
_DATA, _MODEL, _BASELINE = "#222222", "#d55e00", "#888888"
_PEAKS = ("#0072b2", "#009e73", "#e69f00", "#cc79a7", "#56b4e9")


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
    figure.suptitle(_plain(name))
    return figure


def _draw_region(top: Axes, bottom: Axes, record: dict[str, Any], result: xr.Dataset) -> None:
    dim = spectral_dim(result)
    x, base, rest = result[dim].values, result["baseline"].values, result["signal"].values
    top.plot(x, rest + base, color=_DATA, linewidth=0.7, label="data")
    top.plot(x, base, color=_BASELINE, linewidth=1.2, linestyle="--", label="baseline")
    if record["peaks"]:
        curves = peak_model(result)
        floor, model = base + curves["fit_background"].values, base + curves["model"].values
        for number, component in enumerate(curves["component"].transpose("peak", dim).values):
            colour, visible = _PEAKS[number % len(_PEAKS)], component > 0.005 * component.max()
            top.fill_between(
                x, floor, floor + component, visible.tolist(), color=colour, alpha=0.3, linewidth=0
            )
        top.plot(x, model, color=_MODEL, linewidth=0.9, label=f"fit, R² = {record['quality']['r2']:.3f}")
        rest = curves["residual"].values
        _label_peaks(top, record["peaks"], x, np.fmax(model, model + rest))
    bottom.plot(x, rest, color=_DATA, linewidth=0.5)
    bottom.set(xlabel=_caption(result[dim]), ylabel="Residual")
    count = len(record["warnings"])
    title = [
        record["technique"].upper().replace("RAMAN", "Raman"),
        record["region"],
        f"{count} warning{'s' * (count > 1)}" if count else "",
    ]
    top.set(title=_plain(", ".join(filter(None, title))), ylabel=_caption(result["signal"]))
    top.tick_params(labelbottom=False)
    top.margins(x=0, y=0.2)
    top.legend(loc="best", fontsize="small", frameon=False)
    if dim in ("binding_energy", "wavenumber"):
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
                _plain(f"{at:.5g} {peak['label']}"[:30]),
                (at, np.nanmax(tops[np.abs(axis - at).argsort()[:5]])),
                xytext=(0, 4),
                textcoords="offset points",
                rotation=90,
                ha="center",
                va="bottom",
                fontsize="x-small",
            )


def _caption(array: xr.DataArray) -> str:
    name, units = array.attrs.get("long_name", array.name), units_of(array).replace("1/cm", "cm⁻¹")
    return _plain(str(name) if units == "1" else f"{name} ({units})")


def _plain(text: str) -> str:
    """Short enough to leave room for the picture, and with no `$…$` for Matplotlib to typeset."""
    return (text if len(text) <= 60 else f"{text[:25]}…{text[-34:]}").replace("$", r"\$")
