"""PCA, NMF and k-means, out of core."""

from hyperspec.steps.decomposition.clustering import kmeans
from hyperspec.steps.decomposition.components import denoise_pca, pca
from hyperspec.steps.decomposition.factors import nmf

__all__ = ["denoise_pca", "kmeans", "nmf", "pca"]
