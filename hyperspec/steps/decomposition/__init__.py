"""PCA, NMF and k-means, out of core."""

__all__: list[str] = []
