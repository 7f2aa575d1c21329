"""Interactive views: `explore` for any dataset, and `phase_map` for drawing zones.

It may import `plots`, the modules directly in `viz`, and every package below `viz`. Start with `views`, which
chooses the panels for a dataset, and then `controls`, whose `Cursor` ties them together.
"""

from hyperspec.viz.explorer.phases import phase_map
from hyperspec.viz.explorer.views import explore

__all__ = ["explore", "phase_map"]
