"""Reference spectra fitted to each spectrum, and the composition that follows."""

from hyperspec.steps.mixtures.unmixing import unmix, unmix_model

__all__ = ["unmix", "unmix_model"]
