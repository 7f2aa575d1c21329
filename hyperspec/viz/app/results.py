"""The Results tab: what the last run gave, to inspect and to take away."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

import hyperspec.viz
from hyperspec.io import save
from hyperspec.viz import style
from hyperspec.viz.app.elements import WIDE, Messages, Text, button, hint, in_background, typed_in
from hyperspec.viz.app.job import Result
from hyperspec.viz.app.notices import Notice, Outcome, attempt
from hyperspec.viz.app.session import Session, name_of, new_path
from hyperspec.viz.app.tables import Table, tables_of
from hyperspec.viz.backend import pn

_STALE = "The settings or the data have changed since this run. Run again to bring the result up to date."


class Results:
    def __init__(self, session: Session, download: Callable[[xr.Dataset, Table, Any, Any], None]) -> None:
        self.session, self._download = session, download
        self._summary = Text(
            "Nothing has been run yet. Press Run on all, under Set up.", css_classes=["summary"]
        )
        self.stale, self.messages = Messages(), Messages()
        self._tables = pn.widgets.Select(width=170, margin=(3, 4), css_classes=["table-choice"])
        self._path = pn.widgets.TextInput(
            placeholder="A path ending in .zarr, .nc, .csv, .json or .tif", **WIDE
        )
        self._actions = pn.Row(
            self._tables,
            button("Download CSV", self._download_table, color="primary"),
            pn.Spacer(width=30),
            self._path,
            button("Save as", self._save),
            sizing_mode="stretch_width",
            visible=False,
        )
        self._explorer = pn.Column(sizing_mode="stretch_width")
        parts = (self._summary, self.stale, self._actions, self.messages, self._explorer)
        self.layout = pn.Column(*parts, sizing_mode="stretch_width")

    def show(self, result: Result, summary: str, notices: list[Notice]) -> None:
        self._summary.say(f"Ran on {name_of(result.source)} in {result.seconds:.1f} s. {summary}")
        titles = list(tables_of(result.ds))
        self._tables.param.update(options=titles, value=titles[0])
        self._actions.visible = True
        self._explorer.objects = [hint("Drawing…")]
        self.messages.say(notices)
        self.refresh()

        def draw(made: Outcome) -> None:
            if result is not self.session.result:
                return
            drawn = made if made.failed else attempt(lambda: setattr(self._explorer, "objects", [made.value]))
            if drawn.failed:  # the downloads still work
                self._explorer.clear()
                self.messages.say(notices + drawn.notices)

        in_background(lambda: hyperspec.viz.explore(result.ds), draw)

    def refresh(self) -> None:
        stale = self.session.result is not None and not self.session.result_is_current()
        self.stale.say([Notice(_STALE, "warning")] if stale else [])

    def _download_table(self) -> None:
        if (result := self.session.result) is not None:
            table = tables_of(result.ds)[self._tables.value]
            self._download(result.ds, table, result.source, self.messages)

    def _save(self) -> None:
        result, text = self.session.result, typed_in(self._path)

        def work() -> Any:
            assert result is not None
            save(result.ds, path := new_path(text))
            return path

        def saved(outcome: Outcome) -> None:
            self.messages.say(
                ([] if outcome.failed else [Notice(f"Saved {outcome.value}")]) + outcome.notices
            )

        self.messages.say([Notice("Saving…")])
        in_background(work, saved)


def quality_summary(ds: xr.Dataset) -> str:
    """How many spectra, frames or pixels have each status. It reads no cube."""
    parts = []
    for name in ("baseline_status", "fit_status", "align_status", "normalization_status", "valid"):
        if name in ds and (meanings := style.categories(ds[name])):
            values, counts = np.unique(ds[name].values, return_counts=True)
            tally = [f"{n:,} {meanings.get(int(v), v)}" for v, n in zip(values, counts, strict=True)]
            parts.append(f"{style.name_of(ds[name])}: {', '.join(tally)}.")
    return " ".join(parts)
