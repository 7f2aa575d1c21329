"""From the measured shifts of frames to the path of the stack, on which weak frames lean on their neighbours.

The path is taken to be a random walk, about which each frame jitters. The sizes of both are those that make
the measurements most likely, so a stack that jumps about is not smoothed.
"""

import dataclasses

import numpy as np

from hyperspec.kernels.alignment.search import typical_step

_WALKS = np.geomspace(0.02, 20, 13) ** 2  # the variances that are tried, in square pixels
_JITTERS = np.geomspace(0.02, 40, 13) ** 2
_UNKNOWN = 1e12  # the variance of a position that nothing is known of
_STRAY_STEPS = 10.0  # usual steps from its neighbours, beyond which a frame needs strong evidence
_STRONG_EVIDENCE = 30.0


@dataclasses.dataclass(frozen=True)
class Path:
    """A point `p` from the middle of the model lies at `shift + scale * p` in a frame.

    `shift` and its `variance` are (frame, yx). `origin_variance` is what the doubts of other frames add, as
    all count from the middle of the stack. Frames that are not `measured` lie between their neighbours.
    """

    shift: np.ndarray
    variance: np.ndarray
    origin_variance: np.ndarray
    measured: np.ndarray
    scale: np.ndarray
    score: np.ndarray

    def starting_from(self, origins: "Path", number: int) -> "Path":
        """This path of a stack whose model is itself frame `number` of `origins`."""
        return dataclasses.replace(
            self,
            shift=self.shift + self.scale[:, None] * origins.shift[number],
            variance=self.variance + origins.variance[number],
            origin_variance=self.origin_variance + origins.origin_variance[number],
            measured=self.measured & origins.measured[number],
        )

    def relative_to(self, other: "Path", frame: int) -> "Path":
        """This path with a frame of `other` in place of the model. Each frame keeps its own variance."""
        scale = self.scale / other.scale[frame]
        return dataclasses.replace(self, shift=self.shift - scale[:, None] * other.shift[frame], scale=scale)


def follow(shift: np.ndarray, variance: np.ndarray, evidence: np.ndarray) -> tuple[np.ndarray, ...]:
    """`shift`, `variance` and `measured` of a `Path`, from measurements in which a lost frame is NaN."""
    measured = np.isfinite(shift).all(axis=1) & np.isfinite(variance).all(axis=1)
    if measured.sum() > 2:
        measured[measured] = ~_is_stray(shift[measured], evidence[measured])
    if not measured.any():
        return np.zeros_like(shift), np.full_like(shift, np.nan), measured
    shift = np.where(measured[:, None], shift, 0.0)
    variance = np.where(measured[:, None], variance, _UNKNOWN)
    walk, jitter = _likeliest_sizes(shift, variance, measured)
    # What the frames before each one, and those after it, say of its place.
    before, before_variance = _predictions(shift, variance + jitter, walk)
    after, after_variance = (a[::-1] for a in _predictions(shift[::-1], variance[::-1] + jitter, walk))
    expected, expected_variance = _combine(before, before_variance, after, after_variance)
    shift, variance = _combine(shift, variance, expected, expected_variance + jitter)
    index = np.arange(len(shift))
    shift = np.column_stack([np.interp(index, index[measured], line[measured]) for line in shift.T])
    return shift, variance, measured


def _is_stray(shift: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """Matches that lie far from all their neighbours, with little to show for it."""
    gaps = np.hypot(*np.diff(shift, axis=0).T)
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    return (nearest > _STRAY_STEPS * typical_step(shift)) & (evidence < _STRONG_EVIDENCE)


def _likeliest_sizes(shift: np.ndarray, variance: np.ndarray, measured: np.ndarray) -> tuple[float, float]:
    """The variances of the walk and of the jitter."""
    if measured.sum() < 4:
        return float(_WALKS[-1]), 0.0  # too few to tell, so each frame stands alone
    walks, jitters = (grid.ravel() for grid in np.meshgrid(_WALKS, _JITTERS))
    observed, noise = shift[:, :, None], variance[:, :, None] + jitters
    predicted, predicted_variance = _predictions(observed, noise, walks)
    counted = np.flatnonzero(measured)[1:]
    total = (predicted_variance + noise)[counted]
    cost = (np.log(total) + (observed - predicted)[counted] ** 2 / total).sum(axis=(0, 1))
    return float(walks[cost.argmin()]), float(jitters[cost.argmin()])


def _predictions(
    observed: np.ndarray, noise: np.ndarray, walk: float | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A Kalman filter: the walk at each frame, and its variance, from the frames before it."""
    means, variances = np.zeros(noise.shape), np.full(noise.shape, _UNKNOWN)
    for k in range(len(noise) - 1):
        means[k + 1], variance = _combine(means[k], variances[k], observed[k], noise[k])
        variances[k + 1] = variance + walk
    return means, variances


def _combine(
    first: np.ndarray, first_variance: np.ndarray, second: np.ndarray, second_variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of two independent estimates, and its variance."""
    share = first_variance / (first_variance + second_variance)
    return first + share * (second - first), share * second_variance
