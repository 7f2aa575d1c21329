"""A result as one page that needs no network, no script and no hyperspec to read.

It draws with Matplotlib. It may import every package below `viz`, and of `viz` what loads no HoloViews, Bokeh
or Panel. Start with `page`, which lists the `sections`.
"""

from hyperspec.viz.reporting.page import write_report

__all__ = ["write_report"]
