"""The Data card: a path or an upload, and the options that it is read with."""

import re
from collections.abc import Callable
from typing import Any

from hyperspec.model import SPECTRAL_AXES
from hyperspec.viz.app import workspace
from hyperspec.viz.app.cards import CARD, SMALL
from hyperspec.viz.app.elements import WIDE, button, heading, hint, menu, typed_in, watched
from hyperspec.viz.app.fields import Host, file_field, setter, table_field, text_field
from hyperspec.viz.app.notices import Notice
from hyperspec.viz.backend import pn

_OWN_FIELDS = ("flat", "dark", "axis")


class DataForm:
    def __init__(self, host: Host, open_source: Callable[[str], None], reopen: Callable[[], None]) -> None:
        self.host, self._reopen = host, reopen
        self.path = pn.widgets.TextInput(placeholder="Path of a file, folder or store", **WIDE)

        def open_typed(*events: Any) -> None:
            open_source(typed_in(self.path).strip().strip("\"'"))  # a copied path often comes in quotes

        self.path.param.watch(open_typed, "enter_pressed")
        self.description = hint(
            f"Uploads may hold up to {workspace.UPLOAD_LIMIT / 1e6:g} MB. A path has no limit.",
            css_classes=["description"],
        )
        self._more = watched(pn.widgets.Toggle(label="Options", **SMALL), lambda shown: self.fill())
        self._options = pn.Column(sizing_mode="stretch_width")
        upload = host.uploader("uploaded files", open_source, caption="Upload", title="Upload data", width=85)
        self.layout = pn.Column(
            pn.Row(heading("Data"), self._more, sizing_mode="stretch_width"),
            pn.Row(self.path, button("Open", open_typed), upload, sizing_mode="stretch_width"),
            self.description,
            self._options,
            **CARD,
        )
        self.fill()

    def fill(self) -> None:
        """Show the options that have a value, or under Options all of them."""
        settings, more, parts = self.host.session.settings, self._more.value, []
        options = settings.input
        for key, label in (("flat", "Flats, if not in the stack"), ("dark", "Dark frames")):
            if more or key in options or (key == "flat" and settings.pipeline == "txm"):
                write = setter(options, key, self._reopen)
                verbatim = isinstance(options.get(key, ""), str)
                parts.append(
                    file_field(self.host, key, text_field(options.get(key), write, verbatim, label=label))
                )
        if more or "axis" in options:
            names = {"as in the file": None} | {n: n for n in (*SPECTRAL_AXES, options.get("axis")) if n}
            parts.append(
                menu(names, options.get("axis"), setter(options, "axis", self._reopen), label="Axis")
            )
        if more or set(options) - set(_OWN_FIELDS):
            texts = {"label": "Options of the reader", "placeholder": 'column = 2, decimal = ","'}
            parts.append(table_field(options, _OWN_FIELDS, self._reopen, **texts))
        if more or settings.keep is not None:
            example = 'all, or a list such as ["center", "area"]'
            parts.append(
                text_field(settings.keep, self._set_keep, label="Results to keep", placeholder=example)
            )
        self._options.objects = parts

    def offer_options(self, notices: list[Notice]) -> None:
        """Unfold the options if a message asks for one, as in "Give column=2"."""
        if any(re.search(r"\w=", notice.text) for notice in notices):
            self._more.value = True

    def _set_keep(self, names: Any) -> None:
        if isinstance(names, str):
            names = None if names == "all" else [name.strip() for name in names.split(",")]
        self.host.session.settings.keep = names
        self.host.changed()
