"""HoloViews with its Bokeh backend, set up so that a notebook fetches nothing from the network."""

import sys

import holoviews as hv
import holoviews.plotting.bokeh
import panel as pn

__all__ = ["hv", "pn", "prepare_notebook"]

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
