"""Trends through series and maps: ratios, covariance, lattice spacings and logs."""
