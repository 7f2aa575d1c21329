"""HoloViews with its Bokeh backend, set up so that a notebook fetches nothing from the network."""

import sys
from typing import Any

import holoviews as hv
import holoviews.plotting.bokeh
import panel as pn
import panel.io.notebook
from bokeh.models.ui.ui_element import UIElement

__all__ = ["Html", "OfflineRoot", "OfflineTabs", "hv", "pn", "prepare_notebook"]

if hv.Store.current_backend not in hv.Store.renderers:
    hv.Store.set_current_backend("bokeh")

_prepared = False


def prepare_notebook() -> None:
    """In a Jupyter kernel, put scripts and styles into the notebook itself, once. Elsewhere do nothing."""
    global _prepared
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if not _prepared and hasattr(shell, "kernel"):
        _prepared = True
        pn.config.inline = True  # type: ignore[misc]
        hv.extension("bokeh", inline=True, logo=False)
        _inline_plot_styles()


def _inline_plot_styles() -> None:
    """HoloViews shows a bare plot by a way round the place where Panel puts style sheets inline."""
    render = getattr(pn.viewable.Viewable, "_render_model", None)
    if render is None:  # the plot still shows, with styles from the network
        return

    def render_inline(*args: Any, **kwargs: Any) -> Any:
        root = render(*args, **kwargs)
        if pn.config.inline:
            _inline_styles(root)
        return root

    pn.viewable.Viewable._render_model = render_inline  # type: ignore[method-assign]


def _inline_styles(root: Any) -> None:
    if inline := getattr(panel.io.notebook, "patch_inline_stylesheets", None):
        for model in root.select({"type": UIElement}):
            inline(model)


class _Offline:
    """In a notebook, Panel would theme the parts that are drawn later, such as a tab, from its CDN."""

    def _preprocess(self, root: Any, *args: Any, **kwargs: Any) -> None:
        super()._preprocess(root, *args, **kwargs)  # type: ignore[misc]
        # A page that is served has a session, and gets its styles from the server.
        if pn.config.inline and getattr(root.document, "session_context", None) is None:
            _inline_styles(root)


class OfflineRoot(_Offline, pn.Column):
    pass


class OfflineTabs(_Offline, pn.Tabs):
    pass


class Html(pn.pane.HTML):
    """With each new text Panel sends the style sheets again, which a notebook would fetch from a CDN."""

    def _update(self, ref: str, model: Any) -> None:
        if not hasattr(self, "_get_properties"):
            super()._update(ref, model)
            return
        properties = self._get_properties(model.document)
        model.update(**{name: value for name, value in properties.items() if name != "stylesheets"})
