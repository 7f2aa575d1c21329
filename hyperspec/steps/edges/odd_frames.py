"""Notices a frame that was dimmer or brighter than its flat, which would pass for a peak or an edge.

Such a frame departs from its neighbours by the same absorbance in thin and in thick pixels. A true feature,
however sharp, grows with thickness. So a sample of one thickness cannot be judged.
"""

import numpy as np

from hyperspec.engine import warn_from_task
from hyperspec.steps.edges.edge_fit import EdgeModel

_SAMPLE = 128  # pixels of a block in each of the two groups
_LEAST_PIXELS = 24  # in a group
_EMPTY = 0.1  # of the thick group's absorbance: a thin group below this shows the offset by itself
_THIN = 0.6  # and above this it is too much like the thick one
_ALIKE = 0.5  # the least ratio of departures that count as the same
_HARMFUL = 0.04  # of the thick group's highest absorbance above the pre-edge
_SIGMAS = 7.0
_MEDIAN_ERROR = 1.86  # the standard error of a median, in median deviations over the root of the count


def warn_of_odd_frame(
    values: np.ndarray, ok: np.ndarray, model: EdgeModel, searched: tuple[int, int]
) -> bool:
    """Warn of the worst such frame among the `searched` points, and say if there is one.

    `values` are (point, pixel).
    """
    if np.count_nonzero(ok) < _LEAST_PIXELS:
        return False
    point = _odd_point(values, ok, model, searched)
    if point is not None:
        frame, energy = model.indices[model.order[point]], model.origin + model.scale * model.axis[point]
        warn_from_task(
            f"Frame {frame} (at {energy:g}) departs from its neighbours in thin and thick pixels alike, as "
            "when the beam changes between a frame and its flat. It may pass for the edge or the white line. "
            "Run clean_frames first, or drop the frame."
        )
    return point is not None


def _odd_point(values: np.ndarray, ok: np.ndarray, model: EdgeModel, searched: tuple[int, int]) -> int | None:
    thin, thick = _groups(values, ok, model.n_pre)
    points = np.flatnonzero(np.isfinite(thin).mean(axis=1) + np.isfinite(thick).mean(axis=1) > 1.5)
    if points.size < 3 or points[0] >= model.n_pre:
        return None
    thin, thick = (group[points][:, np.isfinite(group[points]).all(axis=0)] for group in (thin, thick))
    if min(thin.shape[1], thick.shape[1]) < _LEAST_PIXELS:
        return None
    low, high = (_quartiles(_thickness(group, (points < model.n_pre).sum()))[1] for group in (thin, thick))
    if not (-_EMPTY * high < low < _THIN * high):
        return None
    (in_thin, thin_error), (in_thick, _) = (_departures(group, model.axis[points]) for group in (thin, thick))
    lever = low / (high - low)
    offset = in_thin - (in_thick - in_thin) * lever
    three = np.array([in_thin, in_thick, offset]) * np.sign(offset)
    alike = (low < _EMPTY * high) | (three.min(axis=0) > _ALIKE * three.max(axis=0))
    spectrum, inner = _quartiles(thick)[1], points[1:-1]
    least = np.maximum(_HARMFUL * np.ptp(spectrum), _SIGMAS * thin_error * (1 + 2 * abs(lever)))
    odd = alike & (abs(offset) > least) & (inner >= searched[0]) & (inner <= searched[1])
    return int(inner[np.argmax(abs(offset) * odd)]) if odd.any() else None


def _groups(values: np.ndarray, ok: np.ndarray, n_pre: int) -> tuple[np.ndarray, np.ndarray]:
    """The spectra of a sample's thinnest quarter, and of the thicker half of a sample that has a result."""
    anywhere = values[:, _spread(np.arange(ok.size), 4 * _SAMPLE)]
    with_result = values[:, _spread(np.flatnonzero(ok), 2 * _SAMPLE)]
    thin, thick = (_by_thickness(spectra, n_pre) for spectra in (anywhere, with_result))
    return thin[:, : thin.shape[1] // 4 + 1], thick[:, thick.shape[1] // 2 :]


def _spread(pixels: np.ndarray, most: int) -> np.ndarray:
    return pixels[np.linspace(0, pixels.size - 1, min(most, pixels.size)).astype(int)]


def _by_thickness(spectra: np.ndarray, n_pre: int) -> np.ndarray:
    thickness = _thickness(spectra, n_pre)
    return spectra[:, np.argsort(thickness)[: np.isfinite(thickness).sum()]]


def _thickness(spectra: np.ndarray, n_pre: int) -> np.ndarray:
    """The mean absorbance above the pre-edge's, without missing values."""
    known = np.isfinite(spectra)
    filled = np.where(known, spectra, 0)
    below, above = (filled[part].sum(0) / known[part].sum(0) for part in (slice(n_pre), slice(n_pre, None)))
    return above - below


def _departures(spectra: np.ndarray, axis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median distance of each inner point from the line between its neighbours, and its error."""
    share = ((axis[1:-1] - axis[:-2]) / (axis[2:] - axis[:-2])).astype(spectra.dtype)[:, None]
    distance = spectra[1:-1] - (1 - share) * spectra[:-2] - share * spectra[2:]
    lower, middle, upper = _quartiles(distance)
    deviation = (upper - lower) / 2
    return middle, _MEDIAN_ERROR * deviation / np.sqrt(spectra.shape[1])


def _quartiles(values: np.ndarray) -> np.ndarray:
    """Along the last axis. Sorting such short rows takes a fraction of the time of `np.median`."""
    return np.sort(values)[..., np.arange(1, 4) * values.shape[-1] // 4].T
