"""The noise of a stack of frames: its model, and the variance of a weighted sum of frames.

Arrays are (frame, y, x). The variance of frame k at a pixel is

    beam * kept_k * (gain_k * law(level) + shared) + motion_k * slope

`kept` is what bilinear resampling leaves of white noise. `shared` stays with the detector, as the noise of a
single flat does, so frames have it in common as far as they come from the same detector pixels. `motion` is
the misregistration, and `slope` the squared gradient of the stack's mean image.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hyperspec.kernels.jit import kernel

LAW_TERMS = 4

_WRAP = 128  # detector pixels this far apart count as one, which keeps the table of them small
_MOST_DECADES = 12  # of attenuation, so that a wild value cannot overflow


class Noise(NamedTuple):
    """`level_range` is the origin and the unit of the levels that `law` takes."""

    law: np.ndarray
    level_range: np.ndarray
    shared: np.ndarray
    gain: np.ndarray
    motion: np.ndarray
    beam: np.ndarray


class Sources(NamedTuple):
    """Where on the detector each frame's rows and columns come from, as (frame, y) and (frame, x)."""

    rows: np.ndarray
    columns: np.ndarray

    def of(self, frames: np.ndarray) -> "Sources":
        return Sources(self.rows[frames], self.columns[frames])

    def kept(self) -> np.ndarray:
        """The share of white noise's variance that bilinear resampling leaves, from 1/4 to 1."""
        along_y, along_x = ((place % 1) ** 2 + (1 - place % 1) ** 2 for place in self)
        return along_y[:, :, None] * along_x[:, None, :]


def law_terms(level: np.ndarray, level_range: np.ndarray, base: float | None) -> list[np.ndarray]:
    """The functions of the level whose sum, with weights of 0 or more, is the variance.

    For absorbance they are the flat's noise, counting noise, and the noise of read-out or stray light. Powers
    serve for counts, and also follow absorbance whose base is not known.
    """
    origin, unit = level_range
    if base is None:
        height = np.maximum(level - origin, 0) / unit
        square = height * height
        return [np.ones_like(height), height, square, square * square]
    exponent = np.minimum((level - origin) * math.log(base), _MOST_DECADES * math.log(10))
    attenuation = np.exp(exponent)
    return [np.ones_like(attenuation), attenuation, attenuation * attenuation]


def variance_function(
    values: np.ndarray, slope: np.ndarray, sources: Sources, noise: Noise, base: float | None
) -> Callable[[np.ndarray], np.ndarray]:
    """A function from weights, as (frame, pixel), to the variance of each pixel's weighted sum of values."""
    terms = law_terms(np.where(np.isfinite(values), values, 0), noise.level_range, base)
    law = sum(factor * term for factor, term in zip(noise.law, terms, strict=False))
    own = noise.gain[:, None, None] * noise.beam * sources.kept() * law + noise.motion[:, None, None] * slope

    def variance(weights: np.ndarray) -> np.ndarray:
        weights = np.ascontiguousarray(weights).reshape(values.shape)
        total = np.einsum("kyx,kyx,kyx->yx", weights, weights, own)
        if noise.shared > 0:
            total += noise.shared * noise.beam * shared_variance(weights, *sources)
        return total.ravel()

    return variance


@kernel
def shared_variance(weights: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The variance that unit noise on the detector, the same in all frames, gives their weighted sum."""
    variance = np.zeros(weights.shape[1:])
    detector = np.zeros(_WRAP * _WRAP)
    touched = np.empty(4 * len(weights), np.int64)
    for y in range(weights.shape[1]):
        for x in range(weights.shape[2]):
            if np.isnan(weights[0, y, x]):  # no result
                continue
            count = 0
            for k in range(len(weights)):
                if weights[k, y, x] == 0:
                    continue
                top, left = math.floor(rows[k, y]), math.floor(columns[k, x])
                for row in range(top, top + 2):
                    for column in range(left, left + 2):
                        share = (1 - abs(rows[k, y] - row)) * (1 - abs(columns[k, x] - column))
                        touched[count] = row % _WRAP * _WRAP + column % _WRAP
                        detector[touched[count]] += weights[k, y, x] * share
                        count += 1
            for i in range(count):
                variance[y, x] += detector[touched[i]] ** 2
                detector[touched[i]] = 0
    return variance
