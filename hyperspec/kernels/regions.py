"""Means over the labelled regions of one frame."""

import numpy as np

from hyperspec.kernels.jit import kernel


@kernel
def region_ratios(
    top: np.ndarray, bottom: np.ndarray, labels: np.ndarray, count: int, neighbours: bool
) -> np.ndarray:
    """`sum(top) / sum(bottom)` over each of the labels 1 to `count`, its standard error and `sum(bottom)`.

    With `bottom` all ones it is the plain mean. Pixels that are not finite are left out. With `neighbours`,
    the error includes the covariance of adjacent pixels, which interpolating a frame brings about.
    """
    ny, nx = labels.shape
    sums = np.zeros((count + 1, 5))  # pixels, top, bottom, squared residuals, products of adjacent ones
    for y in range(ny):
        for x in range(nx):
            label = labels[y, x]
            if label > 0 and np.isfinite(top[y, x] + bottom[y, x]):
                sums[label, 0] += 1
                sums[label, 1] += top[y, x]
                sums[label, 2] += bottom[y, x]
    out = np.empty((count, 3))
    out[:, 2] = sums[1:, 2]
    for k in range(count):
        out[k, 0] = sums[k + 1, 1] / sums[k + 1, 2]
    for y in range(ny):
        for x in range(nx):
            label = labels[y, x]
            if label == 0:
                continue
            ratio = out[label - 1, 0]
            residual = top[y, x] - ratio * bottom[y, x]
            if not np.isfinite(residual):
                continue
            sums[label, 3] += residual**2
            for j in range(5, 9 if neighbours else 5):  # the pixels that follow this one in a 3 x 3 square
                v, u = y + j // 3 - 1, x + j % 3 - 1
                if v < ny and 0 <= u < nx and labels[v, u] == label:
                    other = top[v, u] - ratio * bottom[v, u]
                    sums[label, 4] += residual * other if np.isfinite(other) else 0.0
    for k in range(count):
        pixels, _, total, squares, products = sums[k + 1]
        variance = (squares + 2 * max(products, 0.0)) * pixels / (pixels - 1)
        out[k, 1] = np.sqrt(variance) / abs(total) if pixels > 1 else np.nan
    return out
