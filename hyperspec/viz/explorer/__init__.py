"""Interactive views: `explore` for any dataset, and `phase_map` for drawing zones."""

from hyperspec.viz.explorer.phases import phase_map
from hyperspec.viz.explorer.views import explore

__all__ = ["explore", "phase_map"]
