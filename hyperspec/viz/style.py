"""What every picture has in common: labels, axis directions, colours, and text that stays text.

Nothing here imports a plotting library. The `*_options` functions return arguments for HoloViews' `.opts`.
"""

import html
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.model import SPECTRAL_AXES
from hyperspec.units import printed_units, standard_name

SEQUENTIAL = "viridis"
MISSING = "#d9d9d9"
DATA, MODEL, BASELINE, MARKER = "#222222", "#d55e00", "#888888", "#e6194b"
LINES = ("#0072b2", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#d55e00", "#6a3d9a", "#8c564b")
"""Colours of curves, most from Okabe and Ito's set for colour-blind readers."""
PEAKS = tuple(colour for colour in LINES if colour != MODEL)
ZONES = ("#d55e00", "#0072b2", "#cc79a7", "#e69f00", "#009e73", "#56b4e9", "#6a3d9a", "#8c564b")

_FLAGS = ("#555555", "#56b4e9", "#f0e442", "#d55e00", "#000000", "#cc79a7", "#009e73", "#e69f00")
_BACKWARDS = ("binding_energy", "wavenumber")
_SCALE_BAR_UNITS = ("m", "cm", "mm", "µm", "nm")  # between which Bokeh changes as one zooms
_SAMPLE = 100_000
_SHORTEST_SIDE = 120  # screen pixels


def plot_text(text: object) -> str:
    """Text for a Bokeh label, legend or widget, which would typeset `$$…$$`, `\\(…\\)` and `\\[…\\]`."""
    return re.sub(r"(\$(?=\$)|\\(?=[(\[]))", "\\1\u200b", str(text))


def title_text(text: object) -> str:
    """Text for HoloViews' `title` option, which is also a format string."""
    return plot_text(text).replace("{", "{{").replace("}", "}}")


def html_text(text: object) -> str:
    """Text for a page or a Panel HTML pane."""
    return html.escape(plot_text(text))


def figure_text(text: object) -> str:
    """Text for Matplotlib, which would typeset `$…$`, cut to a length that leaves room for the picture."""
    return shortened(text, 60).replace("$", r"\$")


def shortened(text: object, most: int) -> str:
    """One line of at most `most` characters. Both ends stay, since file names often differ only there."""
    whole = " ".join(str(text).split())
    return whole if len(whole) <= most else f"{whole[: most // 2]}…{whole[most // 2 + 1 - most :]}"


def name_of(array: xr.DataArray) -> str:
    """What a variable or a coordinate is called in a picture."""
    default = SPECTRAL_AXES.get(str(array.name), ("", "Value" if array.name is None else array.name))[1]
    return str(array.attrs.get("long_name") or default)


def unit_of(array: xr.DataArray) -> str:
    """Units as they are printed: empty for a pure number."""
    units = str(array.attrs.get("units", SPECTRAL_AXES.get(str(array.name), ("1",))[0]))
    return printed_units(units)


def axis_label(array: xr.DataArray) -> str:
    """Name and units, as in "Energy (eV)". Pass it through `plot_text` or `html_text`."""
    return f"{name_of(array)} ({unit})" if (unit := unit_of(array)) else name_of(array)


def runs_backwards(dim: Hashable) -> bool:
    """Whether custom draws this axis from right to left."""
    return dim in _BACKWARDS


def colour_limits(values: Any, percent: float = 1.0) -> tuple[float, float]:
    """Limits that leave `percent` of the finite values off each end, so that no hot pixel sets the scale."""
    flat = np.asarray(values).ravel()
    finite = flat[np.isfinite(flat)]
    if not finite.size:
        return 0.0, 1.0
    sample = finite[:: finite.size // _SAMPLE | 1].astype(float)  # an odd step meets every column
    low, high = np.percentile(sample, [percent, 100 - percent])
    if low == high:  # a few pixels on a constant ground
        low, high = float(finite.min()), float(finite.max())
    margin = 0 if low < high else abs(low) / 100 or 0.5
    return float(low - margin), float(high + margin)


def padded_limits(*values: Any) -> tuple[float, float]:
    """Axis limits around all the finite values."""
    both = np.concatenate([np.ravel(part) for part in values]).astype(float)
    finite = both[np.isfinite(both)]
    low, high = colour_limits([finite.min(), finite.max()] if finite.size else [], 0)
    return low - (high - low) / 20, high + (high - low) / 20


def trend_limits(values: Any, errors: Any) -> tuple[float, float]:
    """Axis limits for values in an error band. One huge error must not flatten the rest."""
    errors = np.asarray(errors, float)
    known = np.isfinite(errors)
    margin = np.where(known, np.minimum(errors, 3 * np.median(errors[known])), 0) if known.any() else 0
    return padded_limits(values - margin, values + margin)


def categories(array: xr.DataArray) -> dict[int, str]:
    """The meaning of each value of a mask or a status. Empty for a quantity."""
    if array.dtype == bool:
        return {0: "no", 1: "yes"}
    values = np.atleast_1d(array.attrs.get("flag_values", []))
    meanings = str(array.attrs.get("flag_meanings", "")).split()
    if values.dtype.kind not in "iu" or len(values) != len(meanings):
        return {}
    return {int(value): text.replace("_", " ") for value, text in zip(values, meanings, strict=True)}


def category_colours(names: dict[int, str]) -> tuple[list[str], tuple[float, float]]:
    """A colour for each whole number in the range of `categories`, and the limits that centre them."""
    low, high = min(names), max(names)
    return [_FLAGS[value % len(_FLAGS)] for value in range(low, high + 1)], (low - 0.5, high + 0.5)


def wide_options(height: int) -> dict[str, Any]:
    """Options for a plot as wide as the page."""
    return {"responsive": True, "height": height, "active_tools": ["pan"]}


def plain_ticks(axis: xr.DataArray, side: str) -> dict[str, Any]:
    """Options for the "x" or "y" axis. Bokeh would write the seconds of a long cycle like 1.200e+5."""
    return {f"{side}formatter": "%.10g"} if 1e4 < float(abs(axis).max()) < 1e7 else {}


def spectrum_options(dim: Hashable) -> dict[str, Any]:
    """Options for curves, or an overlay of them, along a spectral axis."""
    return wide_options(320) | {"invert_xaxis": runs_backwards(dim)}


def image_options(x: xr.DataArray, y: xr.DataArray, size: int = 400) -> dict[str, Any]:
    """Options for an image on these coordinates: true aspect, y downwards and a scale bar.

    `size` is the longer side on the screen.
    """
    options: dict[str, Any] = {"invert_yaxis": True, "frame_width": size, "frame_height": size}
    if unit_of(x) == unit_of(y):
        width, height = _extent(x), _extent(y)
        for key, side in (("frame_width", width), ("frame_height", height)):
            options[key] = max(round(size * side / max(width, height)), _SHORTEST_SIDE)
        options["data_aspect"] = 1
    if unit := unit_of(x):
        name = standard_name(unit)
        base = (name, "m") if name in _SCALE_BAR_UNITS else (plot_text(unit),) * 2
        options |= {"scalebar": True, "scalebar_unit": base, "scalebar_tool": False}
        options["scalebar_opts"] = {"padding": 4, "label_standoff": 1, "margin": 6, "bar_length": 0.18}
    return options


def _extent(coordinate: xr.DataArray) -> float:
    size = coordinate.size
    return float(np.ptp(coordinate.values)) * size / (size - 1) if size > 1 else 1.0
