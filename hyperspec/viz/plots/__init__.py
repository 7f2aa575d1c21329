"""Pictures as plain HoloViews objects: `a * b` overlays two, and `a + b` sets them side by side."""

from hyperspec.viz.plots.curves import fit, spectra, waterfall
from hyperspec.viz.plots.images import heat_map, image
from hyperspec.viz.plots.trends import drift, trend

__all__ = ["drift", "fit", "heat_map", "image", "spectra", "trend", "waterfall"]
