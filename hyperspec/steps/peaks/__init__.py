"""Peak finding and peak fitting."""

from hyperspec.steps.peaks.finding import find_peaks, sweep_peaks
from hyperspec.steps.peaks.fitting import fit_peaks, peak_model
from hyperspec.steps.peaks.seeding import seed_peaks

__all__ = ["find_peaks", "fit_peaks", "peak_model", "seed_peaks", "sweep_peaks"]
