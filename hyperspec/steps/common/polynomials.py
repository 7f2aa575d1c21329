"""Least-squares polynomials over a window, for (point, pixel) arrays: their scaling and missing points."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval, polyvander

from hyperspec.kernels.frames import add_moments, add_squares, solve_moments


class ScaledWindow(NamedTuple):
    """A window's axis on -1 to 1, where a fit is well conditioned."""

    position: np.ndarray
    origin: float
    """Where the caller's origin lies on that scale."""
    to_axis: np.ndarray
    """The matrix that takes coefficients of `position**term` to those of `(axis - origin)**term`."""


def scale_window(points: np.ndarray, degree: int, origin: float = 0.0) -> ScaledWindow:
    """The scale for a polynomial of this degree through these axis positions."""
    centre = (points.max() + points.min()) / 2
    half_width = np.ptp(points) / 2 or 1.0
    scaled_origin = float((origin - centre) / half_width)
    to_axis = np.zeros((degree + 1, degree + 1))
    for term in range(degree + 1):
        to_axis[: term + 1, term] = np.polynomial.polynomial.polypow([scaled_origin, 1 / half_width], term)
    return ScaledWindow((points - centre) / half_width, scaled_origin, to_axis)


def fit_weights(points: np.ndarray, degree: int, at: float) -> np.ndarray:
    """What each of the `points` adds to the value of their polynomial at the position `at`."""
    position, origin, _ = scale_window(points, degree, at)
    return np.asarray(polyval(origin, np.linalg.pinv(polyvander(position, degree))))


def moment_count(degree: int) -> int:
    """How many sums a fit needs: the powers up to twice the degree, and the values times each term."""
    return 3 * degree + 2


def sum_moments(values: np.ndarray, position: np.ndarray, degree: int, squares: bool = False) -> np.ndarray:
    """The sums over the finite points, as (sum, pixel). Those of several parts of a window add up.

    With `squares`, the sum of the squared values comes last.
    """
    sums = np.zeros((moment_count(degree) + squares, values.shape[1]))
    add_moments(values, position, degree, sums)
    if squares:
        add_squares(values, sums[-1])
    return sums


def solve_polynomials(sums: np.ndarray, degree: int, points: int) -> np.ndarray:
    """Coefficients as (term, pixel). NaN for a pixel that has lost over half of the window's `points`."""
    fewest_points = max(degree + 1, math.ceil(points / 2))
    fit = np.empty((degree + 1, sums.shape[1]))
    solve_moments(sums, degree, fewest_points, fit)
    return fit
