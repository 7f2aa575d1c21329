"""The Preview tab: step through the spectra and see what the settings do to each."""

import functools
import time
from collections.abc import Callable
from typing import Any

import xarray as xr

from hyperspec.model import axis_values
from hyperspec.viz import style
from hyperspec.viz.app.elements import WIDE, Latest, Messages, Text, button, hint, watched
from hyperspec.viz.app.image import ImagePlot
from hyperspec.viz.app.notices import Outcome
from hyperspec.viz.app.plots import SpectrumPlots
from hyperspec.viz.app.preview import Preview, Previewer, position_text
from hyperspec.viz.app.session import Opened, Session
from hyperspec.viz.backend import Html, pn
from hyperspec.viz.fits import fit_summary, peak_table

_TEXT_DELAY = 0.15  # seconds
_TABLE = "th, td { padding: 0 6px; text-align: right; white-space: nowrap; }"

_WELCOME = """<h2>Tune on one spectrum, then run on all</h2><ol style="font-size:14px;line-height:1.8">
<li><b>Open</b> a file, a folder or a Zarr store by its path, or upload files.</li>
<li><b>Choose a pipeline</b> and set it up. The preview follows as you step through the spectra.</li>
<li><b>Run on all</b>, inspect the trends and maps under Results, and download them as CSV.</li>
<li><b>Save the recipe</b> to repeat the analysis, here or with <code>hyperspec run</code>.</li></ol>"""


class Tuning:
    """`preview` is what is drawn now."""

    def __init__(
        self, session: Session, on_double_click: Callable[[float], None], download: Callable[[], None]
    ) -> None:
        self.session = session
        self.preview: Preview | None = None
        self._on_double_click = on_double_click
        self._previewer: Previewer | None = None
        self._spectra = Latest(self._draw_spectrum, lambda slow: self._busy.param.update(visible=slow))
        self._texts = Latest(self._draw_texts, lambda slow: None)
        self._frames = Latest(self._draw_images, lambda slow: None)
        self._busy = hint("Working…", visible=False, sizing_mode="fixed", width=70, height=16, align="center")
        self._where, self.messages = Text(align="center", css_classes=["position"]), Messages()
        self._table = Html(disable_math=True, css_classes=["fit-table"], stylesheets=[_TABLE], **WIDE)
        self._steppers, self._side = pn.Row(sizing_mode="stretch_width"), pn.Column(width=350, visible=False)
        self._sliders: dict[str, Any] = {}
        self._image: ImagePlot | None = None
        self._images: dict[str, xr.DataArray] = {}
        self._welcome = pn.pane.HTML(_WELCOME, margin=(10, 30))
        save = button("Download this spectrum", download, align="center")
        self._curves = pn.Column(sizing_mode="stretch_width")
        self._content = pn.Column(
            self._steppers,
            pn.Row(self._where, self._busy, save, sizing_mode="stretch_width"),
            pn.Row(self._side, self._curves, sizing_mode="stretch_width"),
            sizing_mode="stretch_width",
            visible=False,
        )
        self.layout = pn.Column(self._welcome, self._content, sizing_mode="stretch_width")

    def show(self, opened: Opened) -> None:
        """Set up for new data."""
        previewer = self._previewer = opened.previewer
        self._sliders, self.preview = {}, None
        self._plots = SpectrumPlots(self._on_double_click)  # new ones, since the old may be zoomed
        self._curves.objects = [*self._plots.panes, self.messages, self._table]
        self._steppers.objects = [
            self._stepper(dim, size) for dim, size in previewer.sizes.items() if size > 1
        ]
        self._image, self._images = ImagePlot(opened.ds, self._go_to) if previewer.has_images else None, {}
        self._side.objects, self._side.visible = self._image_controls(opened), previewer.has_images
        self._welcome.visible, self._content.visible = False, True

    def _stepper(self, dim: str, size: int) -> Any:
        slider: Any = pn.widgets.IntSlider(
            label=style.plot_text(f"{dim} (0 to {size - 1})"), end=size - 1, value=self.session.position[dim]
        )
        slider.param.update(sizing_mode="stretch_width", margin=(3, 12), min_width=100)
        slider.css_classes, self._sliders[dim] = [f"stepper-{len(self._sliders)}"], slider

        def move(index: int) -> None:
            if self.session.position[dim] != index:
                self._go_to({dim: index})

        def step(by: int) -> None:
            slider.value = min(max(slider.value + by, 0), size - 1)

        back, on = (button(text, functools.partial(step, by)) for text, by in (("◀", -1), ("▶", 1)))
        return pn.Row(back, watched(slider, move), on, sizing_mode="stretch_width", margin=(0, 10, 0, 0))

    def _go_to(self, position: dict[str, int]) -> None:
        self.session.position.update(position)
        for dim, index in position.items():
            self._sliders[dim].value = index
        self.refresh()

    def _image_controls(self, opened: Opened) -> list[Any]:
        if self._image is None:
            return []
        size = opened.ds.sizes[opened.previewer.dim]
        self._frame: Any = pn.widgets.IntSlider(end=max(size - 1, 1), value=size // 2, show_value=False)
        self._frame.param.update(width=300, margin=(3, 12), disabled=size == 1, css_classes=["frame-slider"])
        self._choice = pn.widgets.Select(label="Image", options={"Frame": "signal"}, width=310, margin=(3, 8))
        watched(self._frame, lambda index: self._refresh_images())
        watched(self._choice, lambda name: self._show_image())
        note = hint("Click a pixel for its spectrum.", max_width=320)
        return [self._choice, self._frame, self._image.pane, note]

    def refresh(self) -> None:
        """Preview the present settings at the present position."""
        if (opened := self.session.opened) is None:
            return
        steps, position = self.session.settings.recipe().steps, dict(self.session.position)
        self._spectra.request(lambda: (opened.previewer.spectrum(steps, position), steps, opened, position))
        self._refresh_images()

    def _refresh_images(self) -> None:
        if (opened := self.session.opened) is None or self._image is None:
            return
        steps, position = self.session.settings.recipe().steps, dict(self.session.position)
        frame, axis = self._frame.value, opened.ds[opened.previewer.dim]
        self._frame.label = style.plot_text(
            f"Frame at {axis_values(opened.ds)[frame]:g} {style.unit_of(axis)}"
        )
        self._frames.request(lambda: (opened.previewer.images(steps, position, frame), opened))

    def _draw_spectrum(self, outcome: Outcome) -> None:
        if outcome.failed:
            self.messages.say(outcome.notices)
            return
        preview, steps, opened, position = outcome.value
        if opened.previewer is not self._previewer:
            return
        self.preview = preview
        with pn.io.hold():  # one message, and so one repaint
            self._plots.draw(preview, steps)
            self.messages.say([*preview.notices, *outcome.notices])
            if self._image is not None:
                self._image.mark(position)
        self._texts.request(lambda: _describe_spectrum(preview, opened.ds, position))

    def _draw_texts(self, outcome: Outcome) -> None:
        caption, table = outcome.value or ("", "")
        with pn.io.hold():
            self._where.say(caption)
            self._table.object = table

    def _draw_images(self, outcome: Outcome) -> None:
        if outcome.failed:
            self.messages.say(outcome.notices)
        elif outcome.value[1].previewer is self._previewer and outcome.value[0] is not self._images:
            self._images, chosen = outcome.value[0], self._choice.value
            options = {"Frame" if n == "signal" else style.name_of(a): n for n, a in self._images.items()}
            self._choice.param.update(options=options, value=chosen if chosen in self._images else "signal")
            self._show_image()

    def _show_image(self) -> None:
        if self._image is not None and self.session.opened and self._choice.value in self._images:
            self._image.draw(self._images[self._choice.value], self.session.opened.previewer.stride)


def _describe_spectrum(preview: Preview, ds: xr.Dataset, position: dict[str, int]) -> tuple[str, str]:
    """The caption and the peak table, a moment after the curves: new text makes the page lay itself out."""
    time.sleep(_TEXT_DELAY)
    where = position_text(ds, position)
    if preview.fit is None:
        return where, ""
    return "; ".join(filter(None, (where, fit_summary(preview.result)))), peak_table(preview.result)
