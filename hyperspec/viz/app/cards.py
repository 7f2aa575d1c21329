"""One card for each step of the recipe. Trim, baseline and peaks have forms of their own."""

import inspect
import math
import typing
from collections.abc import Callable
from typing import Any

import numpy as np

from hyperspec.curves.shapes import SHAPES
from hyperspec.model import axis_values
from hyperspec.steps.registry import find_step
from hyperspec.steps.spectra.baselines import Method
from hyperspec.viz.app.elements import button, heading, hint, watched
from hyperspec.viz.app.fields import (
    Host,
    argument_grid,
    log_slider,
    setter,
    table_field,
    text_field,
)
from hyperspec.viz.app.settings import STACK_STEPS, Entry, parameters_of, set_method
from hyperspec.viz.app.values import is_number, is_pair
from hyperspec.viz.app.words import title_of
from hyperspec.viz.backend import pn

CARD: dict[str, Any] = {
    "sizing_mode": "stretch_width",
    "margin": (3, 4),
    "styles": {"background": "white", "border": "1px solid #ddd", "border-radius": "6px", "padding": "3px"},
}
_USUAL = {
    "absorbance": ("stray_light", "i0"),
    "ratio_map": ("pre_edge", "name"),
    "baseline": ("half_window", "degree", "windows", "end_points"),
}
SMALL: dict[str, Any] = {"height": 22, "margin": 2, "align": "center", "color": "light"}
SMALL["stylesheets"] = [".bk-btn { padding: 0 6px !important; font-size: 12px; }"]
_COLUMNS = {"name": 52, "shape": 100, "center": 118, "hwhm": 88}


class Card:
    """A step's usual arguments and all that have a value. "More" shows the rest."""

    def __init__(self, host: Host, entry: Entry) -> None:
        self.host, self.entry = host, entry
        self._remembered: dict[str, Any] = {}
        self._body = pn.Column(sizing_mode="stretch_width")
        self.more = watched(pn.widgets.Toggle(label="More", **SMALL), lambda shown: self.fill())
        settings = host.session.settings
        self.layout = pn.Column(
            pn.Row(
                heading(title_of(entry["use"])),
                self.more,
                button("Up", lambda: self._rearrange(settings.move_up), **SMALL),
                button("Remove", lambda: self._rearrange(settings.remove), **SMALL),
                sizing_mode="stretch_width",
            ),
            self._body,
            css_classes=[f"step-{entry['use']}"],
            **CARD,
        )
        self.fill()

    def _rearrange(self, action: Callable[[Entry], None]) -> None:
        action(self.entry)
        self.host.rebuild()

    def fill(self) -> None:
        entry, more = self.entry, self.more.value
        special = {"trim": self._trim, "baseline": self._baseline, "fit_peaks": self._peaks}.get(entry["use"])
        parts, handled = special() if special else ([], ())
        if more or not (special or entry["use"] in STACK_STEPS):
            parts.insert(0, hint((inspect.getdoc(find_step(entry["use"])) or "").partition("\n")[0]))
        usual = (*_USUAL.get(entry["use"], ()), *entry)
        keys = [
            key
            for key, default in parameters_of(entry).items()
            if key not in handled and (more or key in usual or default is inspect.Parameter.empty)
        ]
        self._body.objects = parts + argument_grid(self.host, entry, keys)

    def _trim(self) -> tuple[list[Any], tuple[str, ...]]:
        opened, window = self.host.session.opened, self.entry.get("window")
        field = text_field(
            window, setter(self.entry, "window", self.host.changed), label="Range", placeholder="everything"
        )
        if opened is None or opened.ds.sizes[opened.previewer.dim] < 2:
            return [field], ("window",)
        axis = axis_values(opened.ds)
        step = 10.0 ** math.floor(math.log10(np.ptp(axis) / 200 or 1))
        start, end = math.floor(axis.min() / step) * step, math.ceil(axis.max() / step) * step

        def clipped(window: Any) -> tuple[float, ...]:
            return tuple(np.clip(sorted(window), start, end).tolist()) if is_pair(window) else (start, end)

        slider = pn.widgets.RangeSlider(
            start=start, end=end, step=step, value=clipped(window), show_value=False, align="end"
        )
        slider.param.update(sizing_mode="stretch_width", margin=(0, 14, 10, 12))

        def dragged(ends: tuple[float, float]) -> None:
            if not np.allclose(ends, clipped(self.entry.get("window")), 0, step / 1000):  # else it was typed
                field.value = f"{round(ends[0], 10):.10g} to {round(ends[1], 10):.10g}"

        watched(slider, dragged)
        watched(field, lambda text: setattr(slider, "value", clipped(self.entry.get("window"))))
        field.param.update(sizing_mode="fixed", width=130, height=50)
        return [pn.Row(slider, field, sizing_mode="stretch_width")], ("window",)

    def _baseline(self) -> tuple[list[Any], tuple[str, ...]]:
        def choose(method: str) -> None:
            set_method(self.entry, method, self._remembered)
            self.fill()
            self.host.changed()

        method = self.entry.get("method", "asls")
        menu = pn.widgets.Select(
            label="Method", options=list(typing.get_args(Method)), value=method, width=110, margin=(3, 4)
        )
        sliders, defaults = {}, parameters_of(self.entry)
        for key, label, span in (("lam", "log λ (stiffness)", (0, 14)), ("p", "log p (lift)", (-5, 0))):
            value = self.entry.get(key, defaults.get(key))
            if is_number(value) and 0 < value < math.inf and not self.more.value:  # under More they are typed
                sliders[key] = log_slider(label, value, span, setter(self.entry, key, self.host.changed))
        stacked = pn.Column(*sliders.values(), sizing_mode="stretch_width")
        return [pn.Row(watched(menu, choose), stacked, sizing_mode="stretch_width")], ("method", *sliders)

    def _peaks(self) -> tuple[list[Any], tuple[str, ...]]:
        peaks = self.entry["peaks"]
        titles = zip(("Name", "Shape", "Centre", "Half width"), _COLUMNS.values(), strict=True)
        header = pn.Row(
            *(hint(text, sizing_mode="fixed", width=w, height=14, margin=2) for text, w in titles)
        )
        rows = [part for number in range(len(peaks)) for part in self._peak_row(number)]
        actions = pn.Row(
            button("Add peak", lambda: self.host.add_peaks(self.entry)),
            button("Suggest peaks", lambda: self.host.add_peaks(self.entry, suggest=True)),
            hint('"1 to 2" gives bounds, and one number fixes the value.', align="center"),
            sizing_mode="stretch_width",
        )
        return [*([header] if peaks else []), *rows, actions], ("peaks",)

    def _peak_row(self, number: int) -> list[Any]:
        peaks, changed = self.entry["peaks"], self.host.changed
        peak, cells = peaks[number], []
        for key, width in _COLUMNS.items():
            size = {"sizing_mode": "fixed", "width": width, "height": 31, "margin": 2}
            size |= {"css_classes": [f"peak-{key}"], "stylesheets": [".bk-input { padding: 0 5px; }"]}
            if key == "shape":
                shape = str(peak.get("shape", "lorentzian"))
                menu = pn.widgets.Select(options=list(dict.fromkeys([*SHAPES, shape])), value=shape, **size)
                cells.append(watched(menu, setter(peak, key, changed)))
            else:
                cells.append(text_field(peak.get(key), setter(peak, key, changed), key == "name", **size))

        def remove() -> None:
            del peaks[number]
            self.fill()
            changed()

        rows = [pn.Row(*cells, button("✕", remove, **SMALL))]
        if set(peak) - set(_COLUMNS) or self.more.value:
            example = 'eta = [0, 1], area = {tie = "p1", ratio = 0.5}'
            rows.append(table_field(peak, _COLUMNS, changed, placeholder=example, margin=(0, 30, 4, 58)))
        return rows
