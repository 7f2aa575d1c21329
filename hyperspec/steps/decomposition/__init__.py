"""PCA, NMF and k-means, out of core."""
