"""Pictures as plain HoloViews objects: `a * b` overlays two, and `a + b` sets them side by side.

It may import the modules directly in `viz` and every package below `viz`, but not the explorer or the app.
Start with `elements`, the pieces that all plots are made of, and then `curves`.
"""

from hyperspec.viz.plots.amounts import calibration_lines, composition, parity
from hyperspec.viz.plots.chemistry import distribution, phase_histogram, ratio_map, stray_light
from hyperspec.viz.plots.curves import baselines, compounds, fit, spectra, waterfall
from hyperspec.viz.plots.images import composite, heat_map, image
from hyperspec.viz.plots.markers import band_markers
from hyperspec.viz.plots.signals import net_signals, peaks, rank_scan
from hyperspec.viz.plots.trends import drift, trend

__all__ = [
    "band_markers",
    "baselines",
    "calibration_lines",
    "composite",
    "composition",
    "compounds",
    "distribution",
    "drift",
    "fit",
    "heat_map",
    "image",
    "net_signals",
    "parity",
    "peaks",
    "phase_histogram",
    "rank_scan",
    "ratio_map",
    "spectra",
    "stray_light",
    "trend",
    "waterfall",
]
