"""PCA, NMF and k-means, out of core.

Start reading at `source`.
"""
