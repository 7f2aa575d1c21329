"""How much of what: calibration lines, parity plots and composition bars."""

import itertools
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import require
from hyperspec.model import as_dataset
from hyperspec.viz import style
from hyperspec.viz.backend import hv
from hyperspec.viz.coordinates import value_text
from hyperspec.viz.plots.elements import (
    axis,
    dimension,
    hover,
    load_results,
    overlay,
    square_options,
    variable_of,
    with_dims,
)
from hyperspec.viz.plots.keywords import accept_of
from hyperspec.viz.tables import cell_text

_AMOUNTS = ("fraction", "weight_fraction", "atomic_percent", "state_fraction", "share")
_CONSTITUENTS = ("compound", "phase", "line", "state")
_MARKERS = ("circle", "square", "triangle", "diamond", "inverted_triangle")
_MOST_BARS = 500
_MOST_POINTS = 200_000


def calibration_lines(data: xr.Dataset, *, size: int = 400) -> hv.Overlay:
    """For each pair of compounds of `calibrate_mixture`, known against fitted ratios, with the line of `k`.

    The axes are logarithmic, so that a ratio and its inverse count alike, and every line has the same slope.
    """
    names = ["pair", "weight_ratio", "fraction_ratio", "line_slope"]
    ds = load_results(data, names, "A plot of calibration lines", "calibrate_mixture")
    across, up = dimension(ds["weight_ratio"]), dimension(ds["fraction_ratio"])
    tool = hover((across.label, "$snap_x"), (up.label, "$snap_y"))
    parts = []
    for number, pair in enumerate(dict.fromkeys(ds["pair"].values)):
        x, y, slope = (ds[name].values[ds["pair"].values == pair] for name in names[1:])
        ends, look = np.array([x.min() / 1.3, x.max() * 1.3]), _look(number)
        label = style.plot_text(f"{style.shortened(pair, 30)}: {slope[0]:.3g}")
        parts += [
            hv.Curve((ends, slope[0] * ends), across, up, label=label).opts(
                color=look["color"], line_width=1
            ),
            hv.Scatter((x, y), across, up, label=label).opts(tools=[tool], **look),
        ]
    options: dict[str, Any] = {"legend_position": "right", "legend_opts": {"title": "Ratio of k"}}
    for key, name in (("xticks", "weight_ratio"), ("yticks", "fraction_ratio")):
        options[key] = _log_ticks(ds[name].values)
    return overlay(parts, logx=True, logy=True, **square_options(size), **options)


def _log_ticks(values: np.ndarray) -> list[tuple[float, str]]:
    """Bokeh's own leave the part below 1 without numbers, if the axis spans less than two decades."""
    low, high = np.log10([values.min(), values.max()])
    steps = (1, 2, 5) if high - low < 3 else (1,)
    ticks = [float(f"{step}e{power}") for power in range(int(low) - 2, int(high) + 2) for step in steps]
    return [(tick, f"{tick:g}") for tick in ticks]


@accept_of
def parity(
    data: xr.Dataset,
    known: str | xr.DataArray = "known_fraction",
    name: str | None = None,
    *,
    size: int = 340,
) -> hv.Overlay | hv.Layout:
    """Fitted against known amounts, with a colour for each compound or phase, and any error bars.

    `data` is a calibration, a report of `compare_mixture_models`, which gives a plot for each model, or any
    result with `known`: a variable's name or a DataArray. `name` chooses the fitted variable.
    """
    ds = as_dataset(data)
    found, dim = _amounts(ds, name)
    truth = variable_of(*((known, None) if isinstance(known, xr.DataArray) else (ds, known)))
    require(
        dim in truth.dims and set(truth.dims) <= set(found.dims),
        f"The known amounts lie on {truth.dims}, and the fitted on {tuple(found.dims)}. They must match.",
    )
    if dim in truth.indexes:
        absent = [label for label in truth[dim].values.tolist() if label not in found[dim].values.tolist()]
        require(not absent, f"The known amounts name {absent}, which the result does not have.")
        found = found.sel({dim: truth[dim].values})
    try:
        truth, found = xr.align(truth, found, join="exact")
    except ValueError:
        require(False, "The known and the fitted amounts are of different samples. Select the same ones.")
    require(found["value"].size <= _MOST_POINTS, "There are too many points to draw. Choose some with .isel.")
    found = found.assign(known=truth.variable).compute()
    if "model" not in found.dims:
        return _parity(found, dim, "", size)
    models = [_parity(found.sel(model=m), dim, f"{m}: ", size) for m in found["model"].values]
    return hv.Layout(models).cols(2)


def _parity(found: xr.Dataset, dim: str, prefix: str, size: int) -> hv.Overlay:
    found = found.assign(known=found["known"].broadcast_like(found["value"]))
    found = found.transpose(dim, *(other for other in found["value"].dims if other != dim))
    up = dimension(found["value"], "fitted")
    across = up.clone("known", label="Known")
    limits = style.padded_limits(0, found["known"], found["value"])
    parts = [hv.Curve((limits, limits), across, up).opts(color=style.BASELINE, line_width=1)]
    tool = hover(("Known", "$snap_x"), ("Fitted", "$snap_y"))
    for number, label in enumerate(found[dim]):
        row, look, text = found.isel({dim: number}), _look(number), _legend(label)
        x, y = row["known"].values.ravel(), row["value"].values.ravel()
        if "error" in row:
            bars = _error_bars(x, y, row["error"].values.ravel(), [across, up])
            parts.append(bars.opts(line_color=look["color"], lower_head=None, upper_head=None))
        parts.append(hv.Scatter((x, y), across, up, label=text).opts(tools=[tool], **look))
    present = found["known"] > 0
    miss = float(abs(found["value"] - found["known"]).where(present).mean())
    lost = int((present & found["value"].isnull()).sum())
    title = f"{prefix}mean absolute deviation {miss:.2g}" + f", {lost} missing" * bool(lost)
    options = square_options(size) | {"legend_position": "right"}
    return overlay(parts, xlim=limits, ylim=limits, title=style.title_text(title), **options)


@accept_of
def composition(data: xr.Dataset, name: str | None = None) -> hv.Overlay:
    """Fractions of compounds, phases or chemical states, or atomic percent. `name` chooses the variable.

    One sample has a bar for each constituent, with its standard error. Several have a stacked bar each,
    and one without a result is left empty.
    """
    found, dim = _amounts(as_dataset(data), name)
    array = with_dims(found["value"].rename(style.name_of(found["value"])), (1, 2), "A plot of composition")
    along = next((other for other in array.dims if other != dim and array.sizes[other] > 1), None)
    found = found.squeeze([other for other in found.dims if other not in (dim, along)])
    require(
        along is None or found.sizes[along] <= _MOST_BARS,
        "There are too many samples for bars. Choose some with .isel, or use trend.",
    )
    found = found.compute().transpose(dim, ...)
    values = found["value"].values.reshape(found.sizes[dim], -1).astype(float)
    errors = found["error"].values.reshape(values.shape) if "error" in found else np.nan * values
    labels = found[dim if along is None else along]
    axes = [axis("bar", style.name_of(labels)), dimension(found["value"], "value")]
    bottoms, parts = np.zeros(values.shape[1]), []
    tool = hover((style.axis_label(found["value"]), "@amount"), ("Standard error", "@stderr"))
    for number, (row, colour) in enumerate(zip(values, itertools.cycle(style.LINES))):
        x = np.array([number]) if along is None else np.arange(row.size)
        tops = bottoms + np.nan_to_num(row)
        columns = (x - 0.4, bottoms, x + 0.4, tops, row, errors[number])
        label = "" if along is None else _legend(found[dim][number])
        bars = hv.Rectangles(columns, [*axes, "right", "top"], ["amount", "stderr"], label=label)
        parts.append(bars.opts(color=colour, line_color="white", tools=[tool], show_legend=bool(label)))
        bottoms = bottoms if along is None else tops
    ticks = [(int(index), _legend(labels[index])) for index in range(0, labels.size, -(-labels.size // 30))]
    options = style.wide_options(320) | {"xticks": ticks, "legend_position": "right"}
    options["xlim"] = (-0.7, labels.size - 0.3)
    if sum(len(text) for _, text in ticks) > 60:
        options["xrotation"] = 45
    if along is None:
        parts += _errors_and_numbers(found, dim, axes)
        low, high = style.padded_limits(0, values, values + errors)
        options["ylim"] = (low if (values < 0).any() else 0, 1.08 * high)
    # Beside other bars, HoloViews would otherwise give both the same axes.
    return overlay([part.opts(axiswise=True) for part in parts], shared_axes=False, **options)


def _errors_and_numbers(found: xr.Dataset, dim: str, axes: list[hv.Dimension]) -> list[hv.Element]:
    values, x = found["value"].values, np.arange(found.sizes[dim])
    errors = found["error"].values if "error" in found else np.nan * values
    table = found.rename(error="value_stderr") if "error" in found else found
    texts = [cell_text(table.isel({dim: index}), "value") for index in x]
    tops = np.nan_to_num(values).clip(0) + np.nan_to_num(errors)
    return [
        _error_bars(x, values, errors, axes).opts(line_color=style.DATA),
        hv.Labels((x, tops, texts), axes, "text").opts(
            text_baseline="bottom", text_font_size="12px", text_color=style.DATA
        ),
    ]


def _error_bars(x: np.ndarray, y: np.ndarray, errors: np.ndarray, axes: list[hv.Dimension]) -> hv.ErrorBars:
    known = np.isfinite(y + errors)
    return hv.ErrorBars((x[known], y[known], errors[known]), axes[0], [axes[1], "stderr"])


def _amounts(ds: xr.Dataset, name: str | None) -> tuple[xr.Dataset, str]:
    """`value` and, if it is known, its `error`, with the dimension of the constituents."""
    name = name or next((one for one in _AMOUNTS if one in ds), None)
    require(name, f"There is none of {', '.join(_AMOUNTS)}. Quantify first, or name the variable to draw.")
    array, error = variable_of(ds, name), ds.get(f"{name}_stderr")
    dim = next((one for one in _CONSTITUENTS if one in array.dims), None)
    require(dim, f"{name!r} must lie on one of the dimensions {', '.join(_CONSTITUENTS)}.")
    value = array.assign_attrs(long_name=style.name_of(array))
    return xr.Dataset({"value": value} | ({} if error is None else {"error": error})), str(dim)


def _legend(label: xr.DataArray) -> str:
    return style.plot_text(style.shortened(value_text(label), 24))


def _look(number: int) -> dict[str, Any]:
    """Colours and markers come round at different rates, so that 40 entries differ."""
    colour, marker = style.LINES[number % len(style.LINES)], _MARKERS[number % len(_MARKERS)]
    return {"color": colour, "marker": marker, "size": 6, "alpha": 0.8}
