"""Lloyd's k-means, skipping the points whose bounds show that they stay (Hamerly, SIAM SDM, 2010)."""

import numpy as np

from hyperspec.kernels.jit import inline, vector_kernel


@vector_kernel
def lloyd(points: np.ndarray, centres: np.ndarray, max_iter: int, least_move: float) -> tuple[float, bool]:
    """Move `centres` until their squared moves sum to `least_move` or less.

    Returns the sum of squared distances, and whether they got there.
    """
    count, (k, width) = len(points), centres.shape
    label, upper, lower = np.zeros(count, np.int64), np.full(count, np.inf), np.zeros(count)
    sums, members, moves = np.zeros((k, width)), np.zeros(k), np.zeros(k)
    converged, largest = False, 0.0
    for turn in range(max_iter):
        for n in range(count):
            own = label[n]
            upper[n] += moves[own]
            lower[n] -= largest
            if upper[n] <= lower[n]:
                continue
            nearest, first, second = 0, np.inf, np.inf
            for c in range(k):
                distance = _squared_distance(points, n, centres, c)
                if distance < first:
                    nearest, first, second = c, distance, first
                elif distance < second:
                    second = distance
            label[n], upper[n], lower[n] = nearest, np.sqrt(first), np.sqrt(second)
            if turn == 0 or nearest != own:
                leaves = 1.0 if turn else 0.0
                members[nearest] += 1
                members[own] -= leaves
                for j in range(width):
                    sums[nearest, j] += points[n, j]
                    sums[own, j] -= leaves * points[n, j]
        total = largest = 0.0
        for c in range(k):
            move = 0.0
            for j in range(width if members[c] else 0):
                mean = sums[c, j] / members[c]
                move += (mean - centres[c, j]) ** 2
                centres[c, j] = mean
            moves[c] = np.sqrt(move)
            total, largest = total + move, max(largest, moves[c])
        if total <= least_move:
            converged = True
            break
    inertia = 0.0
    for n in range(count):
        inertia += _squared_distance(points, n, centres, label[n])
    return inertia, converged


@inline
def _squared_distance(points: np.ndarray, n: int, centres: np.ndarray, c: int) -> float:
    row, centre, total = np.uintp(n), np.uintp(c), 0.0
    for j in range(points.shape[1]):
        difference = points[row, j] - centres[centre, j]
        total += difference * difference
    return total
