"""The state that the panels of an explorer share, and the widgets that change it."""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError
from hyperspec.viz import style
from hyperspec.viz.backend import Html, hv, pn
from hyperspec.viz.contents import Layer
from hyperspec.viz.coordinates import place_text, positions
from hyperspec.viz.fits import worst_first
from hyperspec.viz.source import Source

Hook = Callable[[Any, Any], None]

_RANKED = 1000
_TABLE_STYLE = """
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 1px 12px 1px 0; text-align: left; white-space: nowrap; }
th { border-bottom: 1px solid #bbb; }
"""


def text_pane(role: str, text: str = "", **options: Any) -> pn.pane.HTML:
    """A pane for text that has been through `style.html_text`. `role` is its CSS class."""
    options = {"sizing_mode": "stretch_width", "margin": (2, 10), **options}
    return Html(text, css_classes=[role], disable_math=True, stylesheets=[_TABLE_STYLE], **options)


def plot_pane(plot: Any, role: str, **options: Any) -> pn.pane.HoloViews:
    # These plots are light, and WebGL is slow to start on a remote desktop without a graphics card.
    options["renderer"] = hv.Store.renderers["bokeh"].instance(webgl=False)
    return pn.pane.HoloViews(plot, backend="bokeh", linked_axes=False, css_classes=[role], **options)


class Live:
    """A plot whose data are replaced in place, which keeps the user's zoom."""

    def __init__(self, first: Any) -> None:
        self._pipe = hv.streams.Pipe(data=first)
        self.plot = hv.DynamicMap(lambda data: data, streams=[self._pipe])

    def show(self, picture: Any) -> None:
        self._pipe.send(picture)


def fitted_range(start: float, end: float) -> Hook:
    """A hook that fits the y axis of a live plot to new values, and leaves x as it is zoomed."""

    def hook(plot: Any, element: Any) -> None:
        plot.state.y_range.update(start=start, end=end, reset_start=start, reset_end=end)

    return hook


def size_by_frame(plot: Any, element: Any) -> None:
    """Bokeh would otherwise log that a plot with a fixed frame lacks a size."""
    plot.state.sizing_mode = None


def box_corners(bounds: tuple[float, float, float, float]) -> np.ndarray:
    left, bottom, right, top = bounds
    return np.array([(left, bottom), (right, bottom), (right, top), (left, top)])


def shared_range(name: str) -> tuple[Hook, Hook]:
    """Hooks that give a second plot a range of the first. One layout would do it, but collapses in tabs."""
    shared: dict[str, Any] = {}
    return (
        lambda plot, element: shared.update({name: getattr(plot.state, name)}),
        lambda plot, element: plot.state.update(**shared),
    )


class Cursor:
    """The index along each dimension that is being looked at, and the region drawn on an image, if any."""

    def __init__(self, source: Source, start: Mapping[Hashable, int]) -> None:
        self.source, self.place = source, dict(start)
        self.region: xr.DataArray | None = None
        self._streams: list[hv.streams.Stream] = []  # HoloViews holds them only weakly
        self.message = text_pane("hs-message", styles={"color": "#b00020"}, visible=False)
        self.mask = pn.widgets.Checkbox(label="Valid only", value=source.contents.has_mask, align="end")
        self.mask.visible = source.contents.has_mask
        self._listeners: list[Callable[[set[Hashable]], None]] = []
        self.watch(self.mask, lambda: self.announce("mask"))

    def listen(self, listener: Callable[[set[Hashable]], None]) -> None:
        """Call `listener` with the names of what has changed."""
        self._listeners.append(listener)

    def choose(self, place: Mapping[Hashable, int], *news: str) -> None:
        """Go to one spectrum, in place of any region."""
        self.region = None
        self.move(place, "point", *news)

    def move(self, place: Mapping[Hashable, int], *news: str) -> None:
        moved = [dim for dim, index in place.items() if self.place[dim] != index]
        self.place.update(place)
        if moved or news:
            self.announce(*moved, *news)

    def announce(self, *changed: Hashable) -> None:
        with pn.io.hold():
            for listener in self._listeners:
                listener(set(changed))

    def without(self, *dims: Hashable) -> dict[Hashable, int]:
        return {dim: index for dim, index in self.place.items() if dim not in dims}

    def guarded(self, action: Callable[..., None]) -> Callable[..., None]:
        """The action with its failure shown in the page: a notebook would otherwise hide it in a log."""

        @functools.wraps(action)
        def attempt(*args: Any, **kwargs: Any) -> None:
            self.message.visible = False
            try:
                action(*args, **kwargs)
            except (HyperspecError, OSError) as error:
                self.message.param.update(object=style.html_text(error), visible=True)

        return attempt

    def watch(self, widget: pn.widgets.Widget, action: Callable[[], None]) -> None:
        widget.param.watch(self.guarded(lambda event: action()), "value")

    def on(self, stream: hv.streams.Stream, action: Callable[..., None]) -> None:
        stream.add_subscriber(self.guarded(action))
        self._streams.append(stream)

    def line(self, dim: Hashable, kind: type) -> hv.DynamicMap:
        """A VLine or HLine that follows the cursor along a dimension."""
        axis = positions(self.source.ds, dim).values

        def marker() -> hv.Element:
            return kind(axis[self.place[dim]]).opts(color=style.MARKER, line_width=1, default_tools=[])

        live = Live(marker())
        self.listen(lambda changed: live.show(marker()) if dim in changed else None)
        return live.plot

    def slider(self, dim: Hashable) -> pn.Column:
        """A slider over the indices of a dimension, under the value that it stands at."""
        ds, contents = self.source.ds, self.source.contents
        slider = pn.widgets.IntSlider(
            end=ds.sizes[dim] - 1,
            value=self.place[dim],
            show_value=False,
            tooltips=False,
            sizing_mode="stretch_width",
            margin=(0, 10, 5, 10),
            css_classes=["hs-spectral-slider" if dim == contents.spectral else "hs-slider"],
        )
        readout = text_pane("hs-readout", margin=(5, 10, 0, 10))
        condition = contents.condition() if dim == contents.series else None

        def follow(changed: set[Hashable]) -> None:
            if dim in changed:
                index = self.place[dim]
                slider.value = index
                text = place_text(ds, dict.fromkeys(filter(None, (dim, condition)), index))
                readout.object = style.html_text(f"{text} ({index + 1} of {ds.sizes[dim]})")

        follow({dim})
        self.listen(follow)
        self.watch(slider, lambda: self.move({dim: slider.value or 0}))
        return pn.Column(readout, slider, sizing_mode="stretch_width", min_width=220)

    def sliders(self, *excluded: Hashable) -> list[pn.Column]:
        return [self.slider(dim) for dim in self.without(*excluded) if self.source.ds.sizes[dim] > 1]


def layer_choice(source: Source, title: str, layers: list[Layer], first: Layer | None) -> pn.widgets.Select:
    """A menu of layers. Those that would start a computation on all the data say so."""
    options: dict[str, Layer | None] = {"choose a result": None} if first is None else {}
    for layer in layers:
        costly = source.is_pending(layer.name) and source.contents.spectral not in source.ds[layer.name].dims
        options[layer.title + " (computes all)" * costly] = layer
    return pn.widgets.Select(label=title, options=options, value=first, width=220, css_classes=["hs-layer"])


class WorstFits:
    """Buttons that lead through the fits, from the worst one on."""

    def __init__(self, cursor: Cursor, rankings: dict[str, str]) -> None:
        self._cursor, self._rank = cursor, -1
        self._ranking = pn.widgets.Select(options=rankings, width=140, css_classes=["hs-ranking"])
        self._readout = text_pane("hs-rank", align="center")
        worst, following = pn.widgets.Button(label="Worst fit"), pn.widgets.Button(label="Next worst")
        worst.on_click(cursor.guarded(lambda event: self._jump(0)))
        following.on_click(cursor.guarded(lambda event: self._jump(self._rank + 1)))
        cursor.watch(self._ranking, lambda: self._jump(0))
        cursor.listen(self._forget)
        self.view = pn.Row(worst, following, self._ranking, self._readout, sizing_mode="stretch_width")

    def _jump(self, rank: int) -> None:
        name = self._ranking.value
        scores = self._cursor.source.layer(Layer(name, name, {}), {}, self._cursor.mask.value)
        order = worst_first(scores.values * (1 if name == "r2" else -1), _RANKED)
        if not order.size:
            raise HyperspecError("No spectrum has a fit. Look at its status to see why.")
        self._rank = min(rank, order.size - 1)
        index = np.unravel_index(order[self._rank], scores.shape)
        self._cursor.choose(dict(zip(scores.dims, map(int, index), strict=True)), "ranked")
        self._readout.object = f"Number {self._rank + 1} of {int(np.isfinite(scores).sum())}"

    def _forget(self, changed: set[Hashable]) -> None:
        if changed - {self._cursor.source.contents.spectral} and "ranked" not in changed:
            self._readout.object = ""
