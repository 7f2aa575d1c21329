"""Trends through series and maps: ratios, covariance, lattice spacings and logs.

Start reading at `trends`.
"""
