"""The no-code app: tune on one spectrum, run on all, inspect, export.

It may import the rest of `viz` and every package below it. Start with `session`, the state of one browser
tab, and then `page`, which lays it out. `settings`, `session`, `preview`, `job` and `workspace` hold the
logic and import no widgets.
"""

from typing import Any

__all__ = ["app"]


def app(source: Any = None) -> Any:
    """The app as a Panel object, which shows when it ends a notebook cell.

    `source` is a dataset, anything that `open_dataset` opens, or the path of a recipe.
    """
    from hyperspec.viz.app.elements import at_once
    from hyperspec.viz.app.page import Page

    with at_once():
        return Page(source).layout
