"""Reference spectra fitted to each spectrum, and the composition that follows."""

from hyperspec.steps.mixtures.calibration import calibrate_mixture
from hyperspec.steps.mixtures.comparison import compare_mixture_models
from hyperspec.steps.mixtures.differences import serds
from hyperspec.steps.mixtures.pls import calibrate_pls, quantify_pls
from hyperspec.steps.mixtures.quantification import quantify_mixture
from hyperspec.steps.mixtures.unmixing import unmix, unmix_model

__all__ = [
    "calibrate_mixture",
    "calibrate_pls",
    "compare_mixture_models",
    "quantify_mixture",
    "quantify_pls",
    "serds",
    "unmix",
    "unmix_model",
]
