"""Pieces that the plots share. Labels pass through here, so that none reaches Bokeh as markup."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from bokeh.models import BasicTicker, FixedTicker, HoverTool

from hyperspec.errors import require, suggest
from hyperspec.model import as_dataset
from hyperspec.viz import style
from hyperspec.viz.backend import hv, prepare_notebook

Data = xr.Dataset | xr.DataArray

LEGEND_ABOVE = {"legend_position": "top", "legend_cols": 4, "legend_opts": {"padding": 2, "spacing": 12}}
FIXED_FRAME = {
    "backend_opts": {
        "plot.sizing_mode": None,  # or Bokeh logs that the plot lacks a size
        "plot.width_policy": "fit",  # or it is stretched, and then cut off, beside a plot that stretches
        "plot.min_border_top": 32,  # or a neighbour's title pushes its axis label out of sight
    }
}


def dimension(array: xr.DataArray, name: str | None = None) -> hv.Dimension:
    """The axis of a variable or coordinate. `name` replaces one that might collide with another axis."""
    prepare_notebook()
    own = str(array.name)
    label, unit = style.plot_text(style.name_of(array)), style.plot_text(style.unit_of(array))
    return hv.Dimension(name or (own if own.isidentifier() else "position"), label=label, unit=unit or None)


def hover(*rows: tuple[str, str]) -> HoverTool:
    """A tooltip of (label, field) rows. Bokeh shows such labels as text, and the fields are ours."""
    return HoverTool(
        tooltips=[(label, f"{field}{{%.6g}}") for label, field in rows],
        formatters={field: "printf" for _, field in rows},
    )


def curve(
    x: xr.DataArray, y: xr.DataArray, label: str = "", value: str = "value", **options: Any
) -> hv.Curve:
    """A line with a tooltip. `label` is its entry in a legend."""
    tool = hover((style.axis_label(x), "$snap_x"), (label or style.axis_label(y), "$snap_y"))
    values = np.where(np.isfinite(y.values), y.values, np.nan)
    line = hv.Curve((x.values, values), [dimension(x)], [dimension(y, value)], label=style.plot_text(label))
    return line.opts(**{"tools": [tool], "line_width": 1.5, **options})


def axis(name: str, label: str) -> hv.Dimension:
    """The axis of a pure number that is no variable."""
    return dimension(xr.DataArray(name=name, attrs={"long_name": label}))


def overlay(parts: Sequence[hv.Element], **options: Any) -> hv.Overlay:
    """The parts in one plot. `*` drops an overlay's own options, so the first part holds them too."""
    parts[0].opts(**{key: value for key, value in options.items() if not key.startswith("legend")})
    return hv.Overlay(list(parts)).opts(**options)


def grid_layout(plots: Sequence[Any], columns: int, **options: Any) -> hv.Layout:
    """The plots in a grid that fills the page's width."""
    return hv.Layout(list(plots)).cols(columns).opts(sizing_mode="stretch_width", **options)


def square_options(size: int) -> dict[str, Any]:
    """Options for a plot whose frame has this many screen pixels a side."""
    return {"frame_width": size, "frame_height": size, "active_tools": ["pan"], **FIXED_FRAME}


def load_results(data: Data, names: Sequence[str], purpose: str, step: str) -> xr.Dataset:
    """These variables, loaded, or else a message that names the step which makes them."""
    ds = as_dataset(data)
    missing = ", ".join(name for name in names if name not in ds.variables)
    require(not missing, f"{purpose} needs {missing}. Give it the result of {step}.")
    return ds[list(names)].compute()


def samples_by_name(data: Data | Mapping[str, Data]) -> dict[str, Data]:
    """Samples by name. A single one has none."""
    if isinstance(data, xr.Dataset | xr.DataArray) or not isinstance(data, Mapping):
        return {"": data}
    require(data, "There is no sample to draw. Give a dataset, or a dict of names and datasets.")
    return {str(name): sample for name, sample in data.items()}


def name_ticks(scale: Any, names: dict[int, str]) -> None:
    """Put the meanings of a status on a Bokeh axis or colour bar, or with none, go back to numbers."""
    scale.major_label_overrides = {value: style.plot_text(text) for value, text in names.items()}
    if names or isinstance(scale.ticker, FixedTicker):
        scale.ticker = FixedTicker(ticks=list(names)) if names else BasicTicker()


def variable_of(data: xr.Dataset | xr.DataArray, name: str | None) -> xr.DataArray:
    """A DataArray as it is, or the named variable of a Dataset: by default `signal`."""
    if isinstance(data, xr.DataArray) and name is None:
        array = data
    else:
        ds, name = as_dataset(data), name or "signal"
        require(name in ds.variables, f"There is no variable {name!r}. {suggest(name, ds.data_vars)}")
        array = ds[name]
    require(array.dtype.kind in "iufb" and array.size, f"{array.name!r} holds no numbers to draw.")
    return array


def with_dims(array: xr.DataArray, counts: tuple[int, ...], purpose: str) -> xr.DataArray:
    """The array with one of these numbers of dimensions, if dropping those of length 1 is enough."""
    if array.ndim > max(counts):
        array = array.squeeze(
            [dim for dim in array.dims if array.sizes[dim] == 1][: array.ndim - max(counts)]
        )
    require(
        array.ndim in counts,
        f"{purpose} needs {' or '.join(map(str, counts))} dimensions, but {array.name!r} has "
        f"{dict(array.sizes)}. Choose a part with .sel or .isel, or use ds.hs.explore().",
    )
    return array
