"""Results along a series."""

import itertools

import numpy as np
import xarray as xr

from hyperspec.errors import require
from hyperspec.model import as_dataset
from hyperspec.viz import style
from hyperspec.viz.backend import hv
from hyperspec.viz.contents import LABEL_DIMS
from hyperspec.viz.coordinates import as_numbers, extremes, positions, value_text
from hyperspec.viz.plots.elements import curve, dimension, overlay, variable_of, with_dims
from hyperspec.viz.plots.keywords import accept_of

_OPTIONS = style.wide_options(260) | {"legend_position": "right"}


@accept_of
def trend(data: xr.Dataset | xr.DataArray, name: str | None = None, *, x: str | None = None) -> hv.Overlay:
    """A result along a series, in a band of one standard error where the dataset has `<name>_stderr`.

    Each peak, compound or phase has a line. `x` names a coordinate to plot against, such as "voltage".
    """
    array = with_dims(variable_of(data, name), (1, 2), "A trend")
    errors = data.get(f"{array.name}_stderr") if isinstance(data, xr.Dataset) else None
    along = min(array.dims, key=lambda dim: (dim in LABEL_DIMS, -array.sizes[dim]))
    across = positions(array, along) if x is None else as_numbers(variable_of(data, x))
    require(across is not None and across.dims == (along,), f"x={x!r} must be a number along {along!r}.")
    assert across is not None
    both = xr.Dataset({"value": array} | ({} if errors is None else {"error": errors})).compute()
    other = [dim for dim in array.dims if dim != along]
    rows = {"": both}
    if other:
        require(array.sizes[other[0]] <= 24, f"{other[0]!r} has too many entries. Choose some with .isel.")
        rows = {value_text(label): both.isel({other[0]: i}) for i, label in enumerate(array[other[0]])}
    parts = []
    for (label, row), colour in zip(rows.items(), itertools.cycle(style.LINES)):
        parts += line_in_band(across, row["value"].rename(array.name), row.get("error"), label, colour)
    return overlay(parts, **_OPTIONS, **style.plain_ticks(across, "x"))


def line_in_band(
    x: xr.DataArray, y: xr.DataArray, error: xr.DataArray | None, label: str, colour: str
) -> list[hv.Element]:
    """A band, a line and its points. Both break where a value is missing, and a lone point still shows."""
    kept = extremes(y.values.astype(float))
    x, y = x[kept], y[kept]
    width = np.full(y.size, np.nan) if error is None else error.values[kept]
    axes = [dimension(x), dimension(y, "value")]
    known = np.isfinite(y.values + width)
    spread = [np.where(known, values, np.nan) for values in (y.values, width)]
    band = hv.Spread((x.values, *spread) if known.any() else [], axes[:1], [axes[1], hv.Dimension("stderr")])
    points = hv.Scatter((x.values, y.values.astype(float)), axes[:1], axes[1:], label=style.plot_text(label))
    return [
        band.opts(color=colour, alpha=0.25, line_color=colour),
        curve(x, y, label, color=colour),
        points.opts(color=colour, size=4 if y.size < 300 else 2),
    ]


def drift(data: xr.Dataset) -> hv.Overlay:
    """The shift that `align` found for each frame."""
    ds = as_dataset(data)
    require("shift_y" in ds and "shift_x" in ds, "There is no drift to draw. Run align first.")
    parts = []
    for name, colour in zip(("shift_x", "shift_y"), style.LINES, strict=False):
        shift = with_dims(ds[name], (1,), "A plot of drift").compute().assign_attrs(long_name="Drift")
        parts += line_in_band(positions(shift, shift.dims[0]), shift, None, name[-1], colour)[1:]
    return overlay(parts, invert_xaxis=style.runs_backwards(shift.dims[0]), **_OPTIONS)
