"""Trends through series and maps: ratios, covariance, lattice spacings and logs."""

from hyperspec.steps.series.logs import join_log
from hyperspec.steps.series.trends import d_spacing, peak_ratio, pointwise_covariance

__all__ = ["d_spacing", "join_log", "peak_ratio", "pointwise_covariance"]
