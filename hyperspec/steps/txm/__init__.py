"""From the counts of an X-ray microscope to aligned absorbance. Start reading at `transmission`."""

from hyperspec.steps.txm.alignment import align
from hyperspec.steps.txm.geometry import bin_pixels, correct_magnification
from hyperspec.steps.txm.stray_light import calibrate_stray_light
from hyperspec.steps.txm.transmission import absorbance

__all__ = ["absorbance", "align", "bin_pixels", "calibrate_stray_light", "correct_magnification"]
