"""Run on all: the button, the progress bar and Cancel."""

from collections.abc import Callable

from hyperspec.viz.app.elements import WIDE, Messages, button, hint, in_background, typed_in
from hyperspec.viz.app.job import Job, Result
from hyperspec.viz.app.notices import Notice, Outcome, attempt
from hyperspec.viz.app.results import quality_summary
from hyperspec.viz.app.session import Session
from hyperspec.viz.backend import pn


class RunControls:
    def __init__(
        self, session: Session, messages: Messages, done: Callable[[str, list[Notice]], None]
    ) -> None:
        self.session, self._messages, self._done = session, messages, done
        self.output = pn.widgets.TextInput(placeholder="Optional: keep the result at path.zarr", **WIDE)
        self._bar = pn.indicators.Progress(value=0, max=100, **WIDE)
        self._label = hint(css_classes=["progress"])
        self._idle = pn.Row(button("Run on all", self.run, color="primary", width=130), self.output, **WIDE)
        self._active = pn.Row(
            button("Cancel", self._cancel, color="danger", width=130, align="center"),
            pn.Column(self._label, self._bar, sizing_mode="stretch_width"),
            visible=False,
            **WIDE,
        )
        edge = {"border-top": "1px solid #ccc"}
        self.layout = pn.Column(self._idle, self._active, sizing_mode="stretch_width", styles=edge)

    def run(self) -> None:
        started = attempt(lambda: self.session.new_job(typed_in(self.output)))
        self._messages.say(started.notices)
        if not started.failed:
            job = started.value
            self._show_progress(job)
            self._idle.visible, self._active.visible = False, True
            in_background(lambda: _run(job), self._finish, lambda: self._show_progress(job))

    def _show_progress(self, job: Job) -> None:
        label, share = job.progress
        self._label.say(f"{label.capitalize()}: {share:.0%}")
        self._bar.value = int(100 * share)

    def _cancel(self) -> None:
        if self.session.job is not None:
            self.session.job.cancel()

    def _finish(self, outcome: Outcome) -> None:
        result, summary = outcome.value or (None, "")
        self.session.finish_job(result)
        self._idle.visible, self._active.visible = True, False
        if result is None:
            self._messages.say(outcome.notices)
        else:
            self._done(summary, outcome.notices)


def _run(job: Job) -> tuple[Result, str]:
    result = job.run()
    return result, quality_summary(result.ds)
