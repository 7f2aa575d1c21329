"""Peak profiles and backgrounds with their analytic derivatives.

A model is one vector: `SLOTS` numbers for each peak, then the background's offset and its slope or rate.
`points` holds the axis, the weighted data and the weights. Each function writes the weighted derivative by
each slot into that slot's row of `rows`, so the row of a height is the peak's profile. Both arrays are
float64, or both float32.
"""

import math
from typing import Any

import numpy as np

from hyperspec.kernels.jit import inline, inner_kernel, kernel

HEIGHT, CENTER, HWHM, ETA, ASYMMETRY, SLOTS = range(6)
LORENTZIAN, GAUSSIAN, PSEUDO_VOIGT, SPLIT_PSEUDO_VOIGT, VOIGT, TAIL_BELOW, TAIL_ABOVE = range(7)
LINEAR, EXPONENTIAL = range(2)
LN2 = math.log(2)
# Olivero and Longbothum's relation between the widths of a Voigt profile and of its two parts.
VOIGT_LINEAR = 0.5346
VOIGT_SQUARE = (1 - VOIGT_LINEAR) ** 2


def _weideman_series(terms: int) -> tuple[float, np.ndarray]:
    """Scale and coefficients of Weideman's rational approximation of the Faddeeva function."""
    scale = math.sqrt(terms / math.sqrt(2))
    t = scale * np.tan(np.arange(1 - 2 * terms, 2 * terms) * np.pi / (4 * terms))
    samples = np.append(0, np.exp(-(t**2)) * (scale**2 + t**2))
    return scale, np.fft.fft(np.fft.fftshift(samples)).real[terms:0:-1] / (4 * terms)


_TERMS = 36
_SCALE, _SERIES = _weideman_series(_TERMS)


@inline
def _faddeeva(x: float, y: float) -> tuple[float, float]:
    """The real and imaginary part of w(x + iy), for y >= 0. Complex arithmetic would not vectorise."""
    norm = 1 / ((_SCALE + y) ** 2 + x * x)
    a, b = (_SCALE + y) * norm, x * norm  # 1 / (scale - iz)
    p, q = 2 * _SCALE * a - 1, 2 * _SCALE * b  # (scale + iz) / (scale - iz)
    last, before, twice, square = 0.0, 0.0, 2 * p, p * p + q * q
    for k in range(_TERMS):  # Knuth's rule for a real polynomial at a complex point
        last, before = before + twice * last, _SERIES[k] - square * last
    c, d = p * last + before, q * last
    e, f = 2 * (c * a - d * b) + 1 / math.sqrt(math.pi), 2 * (c * b + d * a)
    return e * a - f * b, e * b + f * a


@inner_kernel
def _lorentzian(points: np.ndarray, values: np.ndarray, slot: int, shift: float, rows: np.ndarray) -> None:
    real = points.dtype.type
    one, center, inverse = real(1), real(values[slot + CENTER] - shift), real(1 / values[slot + HWHM])
    steepness = real(2 * values[slot] / values[slot + HWHM])
    for i in range(points.shape[1]):
        u = (points[0, i] - center) * inverse
        value = one / (one + u * u)
        profile = value * points[2, i]
        slope = steepness * u * value * profile
        rows[slot, i], rows[slot + CENTER, i], rows[slot + HWHM, i] = profile, slope, slope * u


@inline
def _half_to_the(power: Any, real: Any) -> Any:
    """2^-power for power >= 0, to an absolute 1e-13. Unlike `exp`, this vectorises."""
    t = (power if power < real(60) else real(60)) * real(-LN2 / 64)
    series = real(1 / 24) + t * (real(1 / 120) + t * (real(1 / 720) + t * real(1 / 5040)))
    less_one = t * (real(1) + t * (real(1 / 2) + t * (real(1 / 6) + t * series)))
    for _ in range(6):
        less_one *= real(2) + less_one
    return real(1) + less_one


@inner_kernel
def _pseudo_voigt(points: np.ndarray, values: np.ndarray, slot: int, shift: float, rows: np.ndarray) -> None:
    """The half widths are hwhm * (1 - asymmetry) below the centre and hwhm * (1 + asymmetry) above it."""
    real, hwhm, asymmetry = points.dtype.type, values[slot + HWHM], values[slot + ASYMMETRY]
    one, height, center = real(1), real(values[slot]), real(values[slot + CENTER] - shift)
    eta, width, inverse_width = real(values[slot + ETA]), real(hwhm), real(1 / hwhm)
    below, above = real(1 / (hwhm * (1 - asymmetry))), real(1 / (hwhm * (1 + asymmetry)))
    for i in range(points.shape[1]):
        distance = points[0, i] - center
        inverse = above if distance > 0 else below
        u = distance * inverse
        value = one / (one + u * u)
        lorentz, gauss = value * points[2, i], _half_to_the(u * u, real) * points[2, i]
        slope = real(2) * height * inverse * u * (eta * value * lorentz + (one - eta) * real(LN2) * gauss)
        rows[slot, i] = eta * lorentz + (one - eta) * gauss
        rows[slot + CENTER, i] = slope
        rows[slot + HWHM, i] = slope * distance * inverse_width
        rows[slot + ETA, i] = height * (lorentz - gauss)
        rows[slot + ASYMMETRY, i] = slope * abs(u) * width


@inner_kernel
def _voigt(points: np.ndarray, values: np.ndarray, slot: int, shift: float, rows: np.ndarray) -> None:
    """`eta` is the Lorentzian half width over the whole half width."""
    height, center = values[slot], values[slot + CENTER] - shift
    hwhm, eta = values[slot + HWHM], values[slot + ETA]
    rest = 1 - VOIGT_LINEAR * eta
    gauss_squared = rest * rest - VOIGT_SQUARE * eta * eta
    scale = math.sqrt(LN2 / gauss_squared)
    growth = (VOIGT_LINEAR * rest + VOIGT_SQUARE * eta) / gauss_squared  # of log(scale) with eta
    y, stretch, y_by_eta = scale * eta, scale / hwhm, scale * (1 + eta * growth)
    top = _faddeeva(0.0, y)[0]
    top_growth = (2 * y - 2 / math.sqrt(math.pi) / top) * y_by_eta
    for i in range(points.shape[1]):
        x, weight = stretch * (points[0, i] - center), points[2, i] * (1 / top)
        real, imaginary = _faddeeva(x, y)
        # The derivative of w(z) is 2i / sqrt(pi) - 2 z w(z).
        by_x = 2 * (y * imaginary - x * real)
        by_y = 2 * (x * imaginary + y * real) - 2 / math.sqrt(math.pi)
        rows[slot, i] = real * weight
        rows[slot + CENTER, i] = -height * stretch * by_x * weight
        rows[slot + HWHM, i] = -height / hwhm * by_x * x * weight
        rows[slot + ETA, i] = height * (by_x * x * growth + by_y * y_by_eta - real * top_growth) * weight


@inner_kernel
def _doniach_sunjic(
    points: np.ndarray, values: np.ndarray, slot: int, shift: float, rows: np.ndarray, side: float
) -> None:
    """Scaled to `height` at the centre. The tail is below the centre for `side` 1, and above it for -1."""
    height, center = values[slot], values[slot + CENTER] - shift
    hwhm, alpha = values[slot + HWHM], values[slot + ASYMMETRY]
    turn = math.pi * alpha / 2
    top, tilt = math.cos(turn), math.pi / 2 * math.tan(turn)
    for i in range(points.shape[1]):
        u = side * (points[0, i] - center) / hwhm
        angle, log_radius = math.atan(u), 0.5 * math.log(1 + u * u)
        size = points[2, i] * math.exp((alpha - 1) * log_radius) / top
        phase = turn + (1 - alpha) * angle
        real, imaginary = size * math.cos(phase), size * math.sin(phase)
        slope = height * (1 - alpha) * (imaginary + u * real) / ((1 + u * u) * hwhm)
        rows[slot, i], rows[slot + CENTER, i], rows[slot + HWHM, i] = real, side * slope, slope * u
        rows[slot + ASYMMETRY, i] = height * (real * (log_radius + tilt) - imaginary * (math.pi / 2 - angle))


@inline
def fill_peak(
    points: np.ndarray, values: np.ndarray, slot: int, shape: int, shift: float, rows: np.ndarray
) -> None:
    """The rows of the peak at `slot`, on an axis less `shift`. Those that its shape lacks are stale."""
    if shape == LORENTZIAN:
        _lorentzian(points, values, slot, shift, rows)
    elif shape <= SPLIT_PSEUDO_VOIGT:
        _pseudo_voigt(points, values, slot, shift, rows)
    elif shape == VOIGT:
        _voigt(points, values, slot, shift, rows)
    else:
        _doniach_sunjic(points, values, slot, shift, rows, 1.0 if shape == TAIL_BELOW else -1.0)


@inner_kernel
def fill_background(
    points: np.ndarray, values: np.ndarray, background: int, origin: float, rows: np.ndarray
) -> None:
    slot, start = values.size - 2, points.dtype.type(origin)
    if background == EXPONENTIAL:
        for i in range(points.shape[1]):
            rows[slot, i] = points[2, i] * math.exp(-values[slot + 1] * (points[0, i] - start))
            rows[slot + 1, i] = -values[slot] * (points[0, i] - start) * rows[slot, i]
    else:
        for i in range(points.shape[1]):
            rows[slot, i], rows[slot + 1, i] = points[2, i], points[2, i] * (points[0, i] - start)


@kernel
def components(
    x: np.ndarray, values: np.ndarray, shapes: np.ndarray, background: int, origin: float
) -> np.ndarray:
    """Each peak and then the background, as `(spectrum, peaks + 1, point)`."""
    parts = np.empty((values.shape[0], shapes.size + 1, x.size))
    rows, points = np.empty((values.shape[1], x.size)), np.empty((3, x.size))
    for i in range(x.size):
        points[0, i], points[2, i] = x[i], 1.0
    for n in range(values.shape[0]):
        fill_background(points, values[n], background, origin, rows)
        for k in range(shapes.size + 1):
            if k < shapes.size:
                fill_peak(points, values[n], SLOTS * k, shapes[k], 0.0, rows)
            slope = values[n, -1] if k == shapes.size and background == LINEAR else 0.0
            for i in range(x.size):
                parts[n, k, i] = values[n, SLOTS * k] * rows[SLOTS * k, i] + slope * (x[i] - origin)
    return parts
