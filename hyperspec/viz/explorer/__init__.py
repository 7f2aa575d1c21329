"""`explore`: an interactive view of any dataset."""

from hyperspec.viz.explorer.views import explore

__all__ = ["explore"]
