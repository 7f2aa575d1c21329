"""Preparation of spectra, and baselines. Other subjects may call the steps that are named here.

Start reading at `baselines`.
"""

from hyperspec.steps.spectra.baselines import baseline
from hyperspec.steps.spectra.sampling import trim

__all__ = ["baseline", "trim"]
