"""The page: a tab for the settings and their preview, and one for the results."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import xarray as xr

from hyperspec.model import describe_axis
from hyperspec.steps.registry import all_steps
from hyperspec.viz.app import peaks
from hyperspec.viz.app.cards import CARD, Card
from hyperspec.viz.app.data_form import DataForm
from hyperspec.viz.app.elements import (
    WIDE,
    Latest,
    Messages,
    button,
    heading,
    in_background,
    menu,
    watched,
)
from hyperspec.viz.app.notices import Notice, Outcome, Unfinished, attempt
from hyperspec.viz.app.results import Results
from hyperspec.viz.app.running import RunControls
from hyperspec.viz.app.session import Session, name_of
from hyperspec.viz.app.settings import PIPELINES, Entry
from hyperspec.viz.app.tables import Table
from hyperspec.viz.app.transfer import Downloader, Uploader
from hyperspec.viz.app.tuning import Tuning
from hyperspec.viz.app.words import title_of
from hyperspec.viz.backend import OfflineTabs, pn, prepare_notebook

_ADD_STEP = "Add another step…"


class Page:
    """One tab's widgets, on a session of its own."""

    def __init__(self, source: Any = None, fill_window: bool = False) -> None:
        prepare_notebook()
        self.session, self.messages, self.downloader = (
            Session(),
            Messages(css_classes=["messages"]),
            Downloader(),
        )
        self._wanted: Any = None  # the source last asked for, which an option may yet make readable
        self._opening = Latest(self._opened, self._still_opening)
        self.data = DataForm(self, self.open, lambda: self.open(self._wanted))
        self.tuning = Tuning(self.session, self._double_clicked, self._download_spectrum)
        self.results = Results(self.session, self._download)
        self.running = RunControls(self.session, self.messages, self._ran)
        self.cards: list[Card] = []
        self._cards = pn.Column(sizing_mode="stretch_width")
        self.pipeline = watched(pn.widgets.Select(css_classes=["pipeline"], **WIDE), self._choose)
        self.layout = self._lay_out({"height": "calc(100vh - 34px)" if fill_window else "640px"})
        self.rebuild()
        if source is not None:
            if isinstance(source, str | os.PathLike):
                self.data.path.value = os.fspath(source)
            pn.state.onload(lambda: self.open(source))

    def _lay_out(self, height: dict[str, str]) -> Any:
        names = {_ADD_STEP: None} | {title_of(name): name for name in sorted(all_steps())}
        self._adder = menu(names, None, self._add, css_classes=["add-step"])
        recipe_row = pn.Row(
            heading("hyperspec"),
            self.uploader("recipe", self.load_recipe, caption="Load recipe", title="Load recipe", width=100),
            button("Save recipe", self._save_recipe),
            self.downloader,
            sizing_mode="stretch_width",
        )
        choice = pn.Row(heading("Pipeline", sizing_mode="fixed", width=70, height=20), self.pipeline, **CARD)
        scrolling = {"overflow-y": "auto", "overflow-x": "hidden", "min-height": "0"}
        forms = pn.Column(
            self.data.layout,
            choice,
            self._cards,
            self._adder,
            sizing_mode="stretch_width",
            styles={"flex": "1 1 0", **scrolling},
        )
        side = pn.Column(
            recipe_row, forms, self.running.layout, width=450, styles={"background": "#f1f3f5", **height}
        )
        main = pn.Column(
            self.messages, self.tuning.layout, sizing_mode="stretch_width", styles=height | scrolling
        )
        self.results.layout.styles = height | scrolling
        both = pn.Row(side, main, sizing_mode="stretch_width")
        return OfflineTabs(("Set up", both), ("Results", self.results.layout), sizing_mode="stretch_width")

    def uploader(self, name: str, done: Callable[[str], None], **params: Any) -> Uploader:
        return Uploader(self.session.workspace, name, done, self.messages.say, **params)

    def open(self, source: Any) -> None:
        """Open data, or load a recipe if that is what the path names."""
        if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".toml":
            self.load_recipe(os.fspath(source))
        elif isinstance(source, str) and not source:
            self.messages.say([Notice("Type the path of a file, a folder or a store, or press Upload.")])
        elif source is not None:
            self._wanted = source
            self._opening.request(lambda: self.session.read(source))

    def _still_opening(self, slow: bool) -> None:
        if slow:
            self.messages.say([Notice("Opening…")])

    def _opened(self, outcome: Outcome) -> None:
        self.messages.say(self._tidied(outcome.notices))
        if outcome.failed:
            self.data.offer_options(outcome.notices)
            self.results.refresh()
        else:
            opened = outcome.value
            self.session.use(opened)
            sizes = ", ".join(f"{dim}: {size}" for dim, size in opened.previewer.sizes.items())
            shape = f"({sizes})" if sizes else "(one spectrum)"
            self.data.description.say(f"{name_of(opened.source)} {shape}: {describe_axis(opened.ds)}.")
            self.tuning.show(opened)
            self.rebuild()

    def _tidied(self, notices: list[Notice]) -> list[Notice]:
        return [Notice(self.session.workspace.hidden_in(n.text), n.level) for n in notices]

    def load_recipe(self, path: str) -> None:
        outcome = attempt(lambda: self.session.load_recipe(path))
        self.messages.say(self._tidied(outcome.notices) or [Notice(f"Loaded the recipe {name_of(path)}.")])
        if not outcome.failed:
            self.rebuild()
            opened = self.session.opened
            if opened is None or opened.options != self.session.settings.input:
                self.open(self._wanted if opened is None else opened.source)

    def _save_recipe(self) -> None:
        outcome = attempt(lambda: self.session.recipe_text(self.session.finished_recipe()))
        self.messages.say(outcome.notices)
        if not outcome.failed:
            self.downloader.send("recipe.toml", outcome.value.encode())

    def changed(self) -> None:
        self.tuning.refresh()
        self.results.refresh()

    def rebuild(self) -> None:
        settings = self.session.settings
        self.cards = [Card(self, entry) for entry in settings.steps]
        options = {title: key for key, title in PIPELINES.items()}
        options |= {} if settings.pipeline else {"Other steps": ""}
        with pn.io.hold():
            self._cards.objects = [card.layout for card in self.cards]
            self.pipeline.param.update(options=options, value=settings.pipeline or "")
            self.data.fill()
        self.changed()

    def _choose(self, pipeline: str) -> None:
        if pipeline and pipeline != self.session.settings.pipeline:
            self.session.settings.choose(pipeline, self.session.ds)
            self.rebuild()

    def _add(self, name: str | None) -> None:
        if name is not None:
            self._adder.value = _ADD_STEP
            self.session.settings.add(name, self.session.ds)
            self.rebuild()

    def add_peaks(self, entry: Entry, suggest: bool = False, near: float | None = None) -> None:
        """Add rows to a peak table, from the spectrum as it reaches that fit."""
        session, table = self.session, entry["peaks"]
        steps = session.settings.recipe(until=entry).steps

        def work() -> list[peaks.Peak]:
            if session.opened is None:
                raise Unfinished("Open your data first: peaks are placed on its spectra.")
            preview = session.opened.previewer.spectrum(steps, dict(session.position))
            # The input may hold an earlier fit, which is not the one that this table describes.
            spectrum = preview.result[["signal"]] if preview.fit is None else preview.result
            return (
                peaks.suggested_peaks(spectrum, table) if suggest else [peaks.new_peak(spectrum, table, near)]
            )

        def add(outcome: Outcome) -> None:
            self.messages.say(outcome.notices if outcome.failed else [])
            table.extend(peaks.renamed(outcome.value or [], table))
            for card in self.cards:
                if card.entry is entry:
                    card.fill()
            self.changed()

        in_background(work, add)

    def _double_clicked(self, position: float) -> None:
        if fits := self.session.settings.entries("fit_peaks"):
            self.add_peaks(fits[-1], near=position)

    def _ran(self, summary: str, notices: list[Notice]) -> None:
        assert self.session.result is not None
        self.layout.active = 1
        self.results.show(self.session.result, summary, notices)

    def _download_spectrum(self) -> None:
        preview = self.tuning.preview
        if preview is not None and any(notice.level == "error" for notice in preview.notices):
            self.messages.say([Notice("Correct the settings first: a step has failed on this spectrum.")])
        elif preview is not None and self.session.opened is not None:
            stem = "_".join(["spectrum", *map(str, self.session.position.values())])
            table = Table(stem, "spectrum")
            self._download(preview.result, table, self.session.opened.source, self.messages)

    def _download(self, ds: xr.Dataset, table: Table, source: Any, messages: Messages) -> None:
        def send(outcome: Outcome) -> None:
            messages.say(outcome.notices if outcome.failed else [])
            if not outcome.failed:
                self.downloader.send(f"{Path(name_of(source)).stem}_{table.stem}.csv", outcome.value)

        working = functools.partial(messages.say, [Notice("Writing the table…")])
        in_background(lambda: table.content(ds, self.session.workspace), send, working)
