"""Maps, colour composites and heat maps."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import require
from hyperspec.model import FRAME_DIMS, as_dataset, spectral_dim
from hyperspec.viz import style
from hyperspec.viz.backend import hv
from hyperspec.viz.coordinates import edges, even_grid, positions
from hyperspec.viz.plots.elements import FIXED_FRAME, dimension, hover, name_ticks, variable_of, with_dims
from hyperspec.viz.plots.keywords import accept_of

_MOST_CELLS = (2048, 2048)


@accept_of
def image(
    data: xr.Dataset | xr.DataArray,
    name: str | None = None,
    *,
    limits: tuple[float, float] | None = None,
    size: int = 400,
) -> hv.Image:
    """A map in its true proportions, with a scale bar. NaN is grey, and a status has named colours.

    `name` chooses the variable of a Dataset. By default the colour `limits` leave out 1 % at each end.
    `size` is the longer side in screen pixels.
    """
    array = with_dims(variable_of(data, name), (2,), "An image")
    array = array.transpose(*FRAME_DIMS) if set(array.dims) == set(FRAME_DIMS) else array
    y, x = (positions(array, dim) for dim in array.dims)
    picture = raster(even_grid(array, _MOST_CELLS), style.categories(array), limits)
    return picture.opts(**_frame(x, y, size))


def _frame(x: xr.DataArray, y: xr.DataArray, size: int) -> dict[str, Any]:
    options: dict[str, Any] = style.image_options(x, y, size) | FIXED_FRAME | {"active_tools": ["pan"]}
    return options | ({"xticks": 3} if options["frame_width"] < 250 else {})


@accept_of
def composite(data: xr.Dataset | xr.DataArray, name: str = "composite", *, size: int = 400) -> hv.RGB:
    """The result of `color_composite` in its true proportions, with a scale bar. NaN is grey."""
    array = data if isinstance(data, xr.DataArray) else as_dataset(data).get(name)
    require(
        array is not None and array.sizes.get("rgb") == 3,
        f"There is no colour composite {name!r}. Run color_composite first.",
    )
    assert array is not None
    array = with_dims(array, (3,), "A colour composite").transpose("rgb", *FRAME_DIMS).compute()
    grids = [even_grid(channel, _MOST_CELLS) for channel in array]
    y, x = (grids[0][dim] for dim in FRAME_DIMS)
    (left, right), (bottom, top) = edges(x), edges(y)
    light = np.stack(grids, axis=-1)[::-1]
    grey = np.frombuffer(bytes.fromhex(style.MISSING[1:]), np.uint8)
    colours = np.where(np.isnan(light).any(axis=-1, keepdims=True), grey, np.rint(255 * light.clip(0, 1)))
    picture = hv.RGB(
        colours.astype(np.uint8), [dimension(x), dimension(y)], bounds=(left, bottom, right, top)
    )
    return picture.opts(
        title=style.title_text(style.name_of(array).removeprefix("Composite of ")),
        **_frame(positions(array, "x"), positions(array, "y"), size),
    )


@accept_of
def heat_map(
    data: xr.Dataset | xr.DataArray, name: str | None = None, *, limits: tuple[float, float] | None = None
) -> hv.Image:
    """A series of spectra as rows of colour, each at its true time. A long pause is grey."""
    array = with_dims(variable_of(data, name), (2,), "A heat map")
    dim = spectral_dim(array)
    grid = even_grid(array.transpose(..., dim), _MOST_CELLS)
    options = style.spectrum_options(dim) | style.plain_ticks(grid[grid.dims[0]], "y")
    return raster(grid, {}, limits or style.colour_limits(grid, 0.2)).opts(**options)


def raster(grid: xr.DataArray, names: dict[int, str], limits: tuple[float, float] | None) -> hv.Image:
    """The result of `even_grid` in colours: one for each of `names`, or else a scale between `limits`."""
    require(limits is None or limits[0] < limits[1], f"limits must be (low, high), not {limits}.")
    y, x = (grid[dim] for dim in grid.dims)
    (left, right), (bottom, top) = edges(x), edges(y)
    colours: Any = style.SEQUENTIAL
    if names:
        colours, limits = style.category_colours(names)
    limits = limits or style.colour_limits(grid)
    picture = hv.Image(
        np.asarray(grid.values)[::-1],
        [dimension(x), dimension(y, None if str(y.name).isidentifier() else "row")],
        [dimension(grid, "value").clone(range=limits)],
        bounds=(left, bottom, right, top),
    )
    return picture.opts(
        cmap=colours,
        clim=limits,
        clipping_colors={"NaN": style.MISSING},
        colorbar=True,
        colorbar_opts={"width": 12},
        tools=[hover((style.axis_label(x), "$x"), (style.axis_label(y), "$y"), ("Value", "@image"))],
        hooks=[functools.partial(_label_colours, style.axis_label(grid), names)],
    )


def _label_colours(title: str, names: dict[int, str], plot: Any, element: hv.Image) -> None:
    """HoloViews labels a colour bar once, but the explorer shows one quantity after another on it."""
    bar = plot.handles.get("colorbar")
    if bar is not None:
        bar.title = style.plot_text(title)
        name_ticks(bar, names)
