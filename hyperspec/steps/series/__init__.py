"""Trends along a series or a map: ratios, covariance, spacings and logs."""

__all__: list[str] = []
