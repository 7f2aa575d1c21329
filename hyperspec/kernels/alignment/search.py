"""Find a frame to about a pixel, by cross-correlation with a template."""

import dataclasses
import itertools
import math

import numpy as np
from scipy import fft

from hyperspec.kernels.alignment.fourier import TINY, Grid, grid_of, power_of, smooth_power
from hyperspec.kernels.alignment.images import Warp, blur, halve, sum_pairs

_INVERTED_PENALTY = 3.0  # in log-odds: contrast does invert, but seldom
_HALVED_FROM = 96  # pixels; larger thumbnails are searched at half their size, which is enough for a start
_RIVAL, _MOST_RIVALS = 0.4, 3  # the share of the best match that a rival explains
_WELL_SEEN = 0.95  # of the largest weight
_FOUND = 14.0  # log-odds that noise does not reach at any of the positions tried


@dataclasses.dataclass(frozen=True)
class Peak:
    """`evidence` is the log-odds of a match here against none, less a penalty for an unexpected place."""

    shift: np.ndarray
    evidence: float
    correlation: float
    rivals: list[np.ndarray]
    """Other shifts that match nearly as well, as they do along a mesh."""


class Template:
    """An image, prepared for finding it in frames under the weights `metric` of the frequencies."""

    def __init__(self, image: np.ndarray, weight: np.ndarray, metric: np.ndarray, grid: Grid) -> None:
        self._grid = grid
        self._background = max(round(min(grid.shape) / 32), 2)  # a Gaussian's sigma
        kept = 1 - np.exp(-0.5 * (self._background * grid.k) ** 2)
        self._gain = np.sqrt(metric) / np.maximum(kept, np.float32(0.3))
        waves = self._filtered(image, weight)
        self._conjugate = waves.conj()
        self._energy = fft.rfft2(fft.irfft2(waves, grid.shape) ** 2).conj()
        self._spectrum = waves.real**2 + waves.imag**2

    def find(self, image: np.ndarray, weight: np.ndarray, expected: np.ndarray, spread: float) -> Peak:
        """The best match, where a distance of many `spread` from the `expected` shift counts against one."""
        grid = self._grid
        seen = np.minimum(10 * np.sqrt(weight) * grid.taper, 1)
        waves = self._filtered(image, weight)
        correlation = fft.irfft2(waves * self._conjugate, grid.shape)
        # Each shift compares another part of the template, above all in a frame that is half missing.
        energy = fft.irfft2(fft.rfft2(seen) * self._energy, grid.shape)
        power = waves.real**2 + waves.imag**2
        scale = grid.sum_of_squares(power) * np.maximum(energy, 0.2 * energy.max()) + np.float32(1e-30)
        explained = np.minimum(correlation**2 / scale, np.float32(0.999))
        cells = self._independent_cells(power) * float((weight * grid.taper**2).mean())
        evidence = np.float32(-cells / 2) * np.log1p(-explained)

        offsets = [
            (np.arange(n) - at + n / 2) % n - n / 2 for n, at in zip(grid.shape, expected, strict=True)
        ]
        distance = (offsets[0][:, None] ** 2 + offsets[1] ** 2).astype(np.float32) / np.float32(spread**2)
        ranking = evidence - 2 * np.log1p(distance) - np.float32(_INVERTED_PENALTY) * (correlation < 0)
        best = np.unravel_index(ranking.argmax(), grid.shape)

        def shift_at(y: int, x: int) -> np.ndarray:
            fractions = [_vertex(explained[:, x], y), _vertex(explained[y], x)]
            return expected + np.array([offsets[0][y], offsets[1][x]]) + fractions

        rivals = [
            shift_at(*place)
            for place in _rival_places(explained * (correlation * correlation[best] > 0), best)
        ]
        signed = float(np.sign(correlation[best]) * np.sqrt(explained[best]))
        return Peak(shift_at(*map(int, best)), float(ranking[best]), signed, rivals)

    def _filtered(self, image: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The spectrum that is matched. An opaque bar must not outshine the sample, nor end at the window."""
        weight = weight * blur(weight, 1.5)  # this keeps the rim of a bar out of what counts as well seen
        well_seen = image[weight >= _WELL_SEEN * weight.max()]
        image = np.clip(image, well_seen.min(), well_seen.max())
        waves = fft.rfft2((image - blur(image, self._background)) * weight * self._grid.taper)
        return waves * (self._gain * _damping(waves, self._grid))

    def _independent_cells(self, power: np.ndarray) -> float:
        """How many independent values a chance correlation of this frame with the template rests on."""
        power = self._grid.radial_power(power).astype(np.float64)
        shared = np.vdot(power, self._spectrum) + 1e-300
        return float(2 * power.sum() * self._spectrum.sum(dtype=np.float64) / shared)


def rough_shifts(images: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """Each frame's shift to about a pixel: against the clearest frame, and then against the mean of all.

    It is None if no two frames have anything in common.
    """
    step = 2 if min(images.shape[1:]) >= _HALVED_FROM else 1
    if step == 2:
        images = np.array([halve(image) for image in images])
        weights = np.array([sum_pairs(weight) / 4 for weight in weights])
    grid = grid_of(images.shape[1:])
    # The background and chemistry vary slowly, and noise and the detector's pattern quickly.
    frequency = grid.k / step
    metric = grid.band * (frequency**2 / (frequency**2 + 0.3**2)) ** 2 * np.exp(-(frequency**2))
    metric *= _changing_share(images * np.sqrt(weights) * grid.taper, grid)
    clearest = np.argmax([_clarity(image, metric, grid) for image in images * np.sqrt(weights) * grid.taper])
    mean, mean_weight = images[clearest], weights[clearest]
    shifts, spread = np.zeros((len(images), 2)), min(grid.shape) / 4
    for _ in range(2):
        template = Template(mean, mean_weight, metric, grid)
        peaks = [template.find(*frame, spread) for frame in zip(images, weights, shifts, strict=True)]
        found = np.flatnonzero([peak.evidence > _FOUND for peak in peaks])
        if found.size < min(2, len(images)):  # the clearest frame finds itself in any case
            return None
        measured = np.array([peaks[k].shift for k in found])
        measured -= np.median(measured, axis=0)
        shifts = np.column_stack([np.interp(np.arange(len(images)), found, line) for line in measured.T])
        warps = {k: Warp(grid.shape, -shifts[k]) for k in found}
        mean = np.mean([math.copysign(1, peaks[k].correlation) * warps[k](images[k]) for k in found], axis=0)
        mean_weight = np.mean([warps[k](weights[k]) for k in found], axis=0).clip(0)
    return step * shifts


def typical_step(shifts: np.ndarray) -> float:
    """How far a frame lies from the one before it, as a rule, and at least a pixel."""
    steps = np.hypot(*np.diff(shifts, axis=0).T)
    return max(float(np.median(steps)), 1.0) if steps.size else 1.0


def _changing_share(images: np.ndarray, grid: Grid) -> np.ndarray:
    """At each frequency, how much the frames differ beyond their noise, from 0 to 1.

    Where they do not, they may share a shared flat's noise and nothing else, which would pull all to 0.
    """
    change = grid.radial_power(np.median(power_of(images - np.median(images, axis=0)), axis=0))
    noise = change[(grid.k > 1.6) & (grid.k < 2.2)].mean()
    return np.clip(1 - 1.3 * noise / change, 0, 1) ** 2 + np.float32(1e-6)


def _damping(waves: np.ndarray, grid: Grid) -> np.ndarray:
    """The gain that holds each frequency to a few times the usual power at its radius.

    A straight edge, such as a grid bar's, has all its power on a line, and would slide along itself.
    """
    power = smooth_power(waves.real**2 + waves.imag**2, 0.6) + np.float32(TINY)
    usual = np.exp(grid.ring_means(np.log(power)))
    return np.sqrt(np.minimum(3 * usual / power, 1))


def _clarity(image: np.ndarray, metric: np.ndarray, grid: Grid) -> float:
    """The power in the band that is matched, over that of the noise beyond it."""
    power = power_of(image)
    return float(np.vdot(power, metric) / (np.vdot(power, grid.k > 1.8) + 1e-30))


def _rival_places(explained: np.ndarray, best: tuple[np.intp, ...]) -> list[tuple[int, int]]:
    """The highest other local maxima that come close to the best."""
    height, width = explained.shape
    y, x = np.nonzero(explained > _RIVAL * explained[best])
    values = explained[y, x]
    is_peak = (y != best[0]) | (x != best[1])
    for dy, dx in itertools.product((-1, 0, 1), repeat=2):
        is_peak &= values >= explained[(y + dy) % height, (x + dx) % width]
    order = np.argsort(-values[is_peak])[:_MOST_RIVALS]
    return list(zip(y[is_peak][order].tolist(), x[is_peak][order].tolist(), strict=True))


def _vertex(line: np.ndarray, peak: int) -> float:
    before, top, after = line[peak - 1], line[peak], line[(peak + 1) % line.size]
    bend = 2 * top - before - after
    return float(np.clip((after - before) / (2 * bend), -0.5, 0.5)) if bend > 0 else 0.0
