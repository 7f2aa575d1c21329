"""Peak finding and peak fitting. Other subjects may call the steps that are named here.

Start reading at `fitting`.
"""

from hyperspec.steps.peaks.finding import find_peaks
from hyperspec.steps.peaks.fitting import fit_peaks

__all__ = ["find_peaks", "fit_peaks"]
