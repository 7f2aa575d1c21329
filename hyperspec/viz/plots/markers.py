"""Marks at positions of a spectral axis, to lay over any plot along it."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from bokeh.models.annotations import Label
from bokeh.models.nodes import Node

from hyperspec.errors import require
from hyperspec.model import Window
from hyperspec.viz import style
from hyperspec.viz.backend import hv, prepare_notebook

Bands = Mapping[str, Window] | Sequence[Window]


def band_markers(bands: Bands) -> hv.Overlay:
    """A dotted line at each position and a shaded strip over each window. A dict gives them names."""
    prepare_notebook()
    require(len(bands), "There is no band to mark. Give bands like {'A': 528.1, 'C': (530, 530.6)}.")
    marks = []
    for name, band in bands.items() if isinstance(bands, Mapping) else ((None, band) for band in bands):
        ends = np.atleast_1d(band)
        require(
            ends.shape in ((1,), (2,)) and ends.dtype.kind in "iuf" and np.isfinite(ends).all(),
            f"A band is a position or a pair of positions, not {band!r}.",
        )
        text = " to ".join(f"{end:g}" for end in ends) if name is None else str(name)
        if ends.size == 1:
            mark = hv.VLine(float(ends[0])).opts(line_dash="dotted", line_width=1.5)
        else:
            mark = hv.VSpan(float(ends.min()), float(ends.max())).opts(alpha=0.2, line_width=0)
        hook = functools.partial(_name_at_top, float(ends.mean()), style.plot_text(text))
        marks.append(mark.opts(color=style.BASELINE, apply_ranges=False, hooks=[hook]))
    return hv.Overlay(marks)


def _name_at_top(position: float, text: str, plot: Any, element: Any) -> None:
    """A HoloViews label has a height in data units, which would tie the marker to one plot's scale."""
    if "name" not in plot.handles:
        top = Node(target="frame", symbol="top", offset=2)
        label = Label(x=position, y=top, text=text, text_align="center", text_baseline="top")
        label.update(text_font_size="12px", background_fill_color="white", background_fill_alpha=0.7)
        plot.state.add_layout(plot.handles.setdefault("name", label))
