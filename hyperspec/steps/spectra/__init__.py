"""Preparation of spectra, and baselines."""

from hyperspec.steps.spectra.axes import calibrate_axis, convert_axis
from hyperspec.steps.spectra.baselines import baseline
from hyperspec.steps.spectra.filters import despike, smooth
from hyperspec.steps.spectra.intensity import (
    average_repeats,
    integrate_band,
    normalize,
    transmittance_to_absorbance,
)
from hyperspec.steps.spectra.merging import merge_points
from hyperspec.steps.spectra.sampling import resample, trim

__all__ = [
    "average_repeats",
    "baseline",
    "calibrate_axis",
    "convert_axis",
    "despike",
    "integrate_band",
    "merge_points",
    "normalize",
    "resample",
    "smooth",
    "transmittance_to_absorbance",
    "trim",
]
