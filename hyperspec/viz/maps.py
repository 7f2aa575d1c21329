"""The maps of a result as one static figure."""

import math
import textwrap

import matplotlib
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from hyperspec.curves.normalized import succeeded
from hyperspec.errors import require
from hyperspec.model import FRAME_DIMS
from hyperspec.viz import style
from hyperspec.viz.coordinates import edges, even_grid
from hyperspec.viz.drawing import figure_label

_COLUMNS = 3
_BAR_LABEL_WIDTH = 40  # characters that fit beside a map
_CELLS = (600, 600)

Limits = tuple[float, float]


def draw_maps(ds: xr.Dataset) -> Figure:
    """A panel for each variable on `(y, x)`. Where there is a `valid` mask, other pixels are grey."""
    maps = [array for array in ds.data_vars.values() if set(array.dims) == set(FRAME_DIMS)]
    require(maps, "There is no map to draw: no variable has the dimensions (y, x).")
    columns, rows = min(len(maps), _COLUMNS), math.ceil(len(maps) / _COLUMNS)
    figure = Figure(figsize=(5 * columns, 4.2 * rows), layout="constrained")
    masked = any(array.name == "valid" for array in maps)
    for number, array in enumerate(maps, 1):
        shown = array.where(ds["valid"]) if masked and array.dtype != bool else array
        if (sound := succeeded(ds, array.name)) is not None and not style.categories(array):
            shown = shown.where(sound)
        axes = figure.add_subplot(rows, columns, number)
        draw_map(axes, shown.transpose(*FRAME_DIMS))
        axes.set_title(style.figure_text(array.name))
    return figure


def draw_map(axes: Axes, array: xr.DataArray, limits: Limits | None = None) -> None:
    """A two-dimensional array in its true proportions, with a scale bar."""
    grid = even_grid(array, _CELLS)
    draw_grid(axes, grid, style.categories(array), limits=limits)
    y, x = (grid[dim] for dim in grid.dims)
    axes.invert_yaxis()
    axes.locator_params("x", nbins=4)  # stage positions have many digits
    if style.unit_of(x) == style.unit_of(y):
        axes.set_aspect("equal")
    if unit := style.unit_of(x):
        left, right = edges(x)
        decade = 10 ** math.floor(math.log10((right - left) / 4))
        length = decade * max(n for n in (1, 2, 5) if n == 1 or n * decade <= (right - left) / 4)
        bar = AnchoredSizeBar(axes.transData, length, style.figure_text(f"{length:g} {unit}"), "lower right")
        bar.patch.set(alpha=0.8, linewidth=0)
        axes.add_artist(bar)


def draw_grid(
    axes: Axes, grid: xr.DataArray, names: dict[int, str], percent: float = 1.0, limits: Limits | None = None
) -> None:
    """The result of `even_grid` in colours: one for each of `names`, or else a scale with robust limits."""
    y, x = (grid[dim] for dim in grid.dims)
    colours, limits = matplotlib.colormaps[style.SEQUENTIAL], limits or style.colour_limits(grid, percent)
    if names:
        listed, limits = style.category_colours(names)
        colours = ListedColormap(listed)
    picture = axes.imshow(
        grid.values,
        colours.with_extremes(bad=style.MISSING),
        clim=limits,
        extent=(*edges(x), *edges(y)),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    axes.set(xlabel=figure_label(x), ylabel=figure_label(y))
    lines = textwrap.wrap(style.axis_label(grid), _BAR_LABEL_WIDTH, max_lines=3, placeholder="…")
    bar = axes.figure.colorbar(picture, ax=axes, label="\n".join(map(style.figure_text, lines)))
    if names:
        bar.set_ticks(list(names), labels=[style.figure_text(text) for text in names.values()])
    else:
        bar.ax.ticklabel_format(useOffset=False)
