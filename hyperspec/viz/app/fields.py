"""Widgets for the arguments of any step, made from its signature. Each writes to its table when changed."""

import inspect
import math
import typing
from collections.abc import Callable, Iterable
from typing import Any, Literal, Protocol

import xarray as xr

from hyperspec.steps.arguments import parameter_hints
from hyperspec.steps.registry import find_step
from hyperspec.viz.app.elements import WIDE, menu, watched
from hyperspec.viz.app.session import Session
from hyperspec.viz.app.settings import Entry, parameters_of, replace_others, set_value
from hyperspec.viz.app.values import parse_table, parse_value, show_value
from hyperspec.viz.app.words import label_of
from hyperspec.viz.backend import pn
from hyperspec.viz.style import plot_text


class Host(Protocol):
    """What the forms ask of the page."""

    session: Session

    def changed(self) -> None:
        """A value has changed."""

    def rebuild(self) -> None:
        """Steps have come, gone or moved."""

    def add_peaks(self, entry: Entry, suggest: bool = False) -> None: ...

    def uploader(self, name: str, done: Callable[[str], None], **params: Any) -> Any: ...


def setter(table: dict[str, Any], key: str, changed: Callable[[], None]) -> Callable[[Any], None]:
    def write(value: Any) -> None:
        set_value(table, key, value)
        changed()

    return write


def text_field(value: Any, write: Callable[[Any], None], verbatim: bool = False, **params: Any) -> Any:
    """A field for any value, or with `verbatim` for a name or a path."""
    shown = str(value) if verbatim and value is not None else show_value(value)
    widget = pn.widgets.TextInput(value=shown, **{**WIDE, "min_width": 50, **params})
    return watched(widget, lambda text: write((text.strip() or None) if verbatim else parse_value(text)))


def table_field(table: dict[str, Any], own: Iterable[str], changed: Callable[[], None], **params: Any) -> Any:
    """One field, written `key = value, key = value`, for all keys of a table but its `own`."""

    def write(text: str) -> None:
        replace_others(table, own, parse_table(text))
        changed()

    others = {key: value for key, value in table.items() if key not in own}
    return watched(pn.widgets.TextInput(value=show_value(others)[1:-1], **{**WIDE, **params}), write)


def file_field(host: Host, key: str, field: Any) -> Any:
    """A text field with a button that fills it with an upload."""
    upload = host.uploader(
        key, lambda path: setattr(field, "value", path), caption="Upload", title=f"Upload {key}", width=80
    )
    return pn.Row(field, upload, sizing_mode="stretch_width")


def log_slider(label: str, value: float, span: tuple[int, int], write: Callable[[float], None]) -> Any:
    """A slider for the exponent of a value. The value itself stays as it is until the slider moves."""
    exponent = math.log10(value)
    start, end = min(span[0], math.floor(exponent)), max(span[1], math.ceil(exponent))
    slider = pn.widgets.FloatSlider(
        label=label, start=start, end=end - 0.1 * (end == 0), step=0.1, value=exponent, format="0.0[0]"
    )
    slider.param.update(sizing_mode="stretch_width", margin=(3, 12))
    return watched(slider, lambda exponent: write(10.0 ** round(exponent, 6)))


def argument_field(host: Host, entry: Entry, key: str) -> Any:
    """A menu for a choice, a box for a switch, and otherwise a text field."""
    default, hint = parameters_of(entry)[key], parameter_hints(find_step(entry["use"])).get(key)
    write, label = setter(entry, key, host.changed), plot_text(label_of(key))
    required = default is inspect.Parameter.empty
    value = entry.get(key, None if required else default)
    kinds = [hint] if typing.get_origin(hint) in (Literal, tuple) else typing.get_args(hint) or [hint]
    if all(typing.get_origin(kind) is Literal or kind is type(None) for kind in kinds) or hint is bool:
        choices = [True, False] if hint is bool else [c for kind in kinds for c in typing.get_args(kind)]
        options: dict[str, Any] = (
            {"choose one" if required else "none": None} if value is None or type(None) in kinds else {}
        )
        options |= {_choice_text(choice): choice for choice in choices}
        return menu(options, value, write, label=label)
    example = "low to high" if hint == tuple[float, float] else "required"
    placeholder = example if required else show_value(default)
    verbatim = set(kinds) <= {str, type(None), xr.Dataset, xr.DataArray}
    field = text_field(entry.get(key), write, verbatim, label=label, placeholder=placeholder)
    takes_file = key != "empty" and {xr.Dataset, xr.DataArray} & set(kinds)
    return file_field(host, key, field) if takes_file else field


def argument_grid(host: Host, entry: Entry, keys: list[str]) -> list[Any]:
    """Rows of two fields. One with an upload button has a row to itself."""
    fields = [argument_field(host, entry, key) for key in keys]
    narrow = [field for field in fields if not isinstance(field, pn.Row)]
    rows = [pn.Row(*narrow[i : i + 2], sizing_mode="stretch_width") for i in range(0, len(narrow), 2)]
    return rows + [field for field in fields if isinstance(field, pn.Row)]


def _choice_text(choice: Any) -> str:
    return ("yes" if choice else "no") if isinstance(choice, bool) else str(choice)
