"""Phase fractions from diffraction."""

from hyperspec.steps.xrd.phases import calibrate_phases, quantify_phases

__all__ = ["calibrate_phases", "quantify_phases"]
