"""Measure one frame against the model of its stack."""

import dataclasses

import numpy as np

from hyperspec.kernels.alignment.fourier import Grid, grid_of, power_of
from hyperspec.kernels.alignment.images import Warp, weighted_mean
from hyperspec.kernels.alignment.model import FittedStack, Model, Pose
from hyperspec.kernels.alignment.regression import Regression
from hyperspec.kernels.alignment.search import Peak, Template

FOUND = 6.0
"""The least evidence of a match. Noise seldom reaches it, given the penalty for an unexpected place."""

FAR = 3.0
"""So many usual steps from its neighbours, a frame stands out."""

_CLEAR_LEAD = 1.25  # in misfit
_LONGEST_STEP = 1.0  # pixels, beyond which the slopes say little
_MOST_STEPS = 6
_SHORT_STEP = 0.1  # pixels; what is left after such a step is a small part of it
_SURE = 30.0  # evidence; among the rivals of a fainter match, the expected place chooses better
_WHITENED_RANGE = 1e-6  # of power, beyond which a frame without noise holds only rounding
_INEXACT = 0.3  # the share of a template's power that a search takes to be wrong


@dataclasses.dataclass
class ScaleHint:
    """What a frame would add to its scale if that were free, and how its shift would follow."""

    change: float
    variance: float
    shift_per_change: np.ndarray


@dataclasses.dataclass
class Match:
    """A frame's pose after a step, and what the step has shown. Variances are those of the shift (y, x).

    `hidden` is how far the frame would move if each of the model's images hid a shift of one standard error,
    as (image, yx). `noise` is the power of the residual.
    """

    pose: Pose
    step: float
    gain: float
    variance: np.ndarray
    quarter_pulls: np.ndarray
    hidden: np.ndarray
    noise: np.ndarray
    scale_hint: ScaleHint | None

    @property
    def is_settled(self) -> bool:
        """Whether another step would change next to nothing."""
        return self.step < _SHORT_STEP + np.sqrt(self.variance.min()) / 2 and abs(self.gain - 1) < 0.1


def measure(
    thumbnail: np.ndarray, stack: FittedStack, expected: Pose, is_known: bool
) -> tuple[Peak, Match | None]:
    """Search for a frame from its expected pose, and refine what is found. A lost frame has no match.

    With `is_known`, the pose is the one that this very frame had when the model was fitted.
    """
    image, weight = thumbnail[0] / np.float32(stack.contrast), thumbnail[1]
    peak = locate(image, weight, stack.model, expected, stack.noise, stack.step)
    if peak.evidence < FOUND:
        return peak, None
    # A search can be misled by a pattern that repeats. The fit that leaves least decides.
    starts = [peak.shift, *(peak.rivals if peak.evidence > _SURE else ())]
    is_unexpected = np.abs(peak.shift - expected.shift).max() > FAR * stack.step
    if (is_known or is_unexpected) and min(np.abs(start - expected.shift).max() for start in starts) > 2:
        starts.append(expected.shift)
    matches = [
        converge(image, weight, stack.model, dataclasses.replace(expected, shift=start)) for start in starts
    ]
    return peak, best_match(matches, stack.noise, expected.shift, stack.step)


def converge(image: np.ndarray, weight: np.ndarray, model: Model, pose: Pose) -> Match:
    """Refine a pose until it settles."""
    for _ in range(_MOST_STEPS):
        match = refine(image, weight, model, pose)
        pose = match.pose
        if match.is_settled:
            return match
    match.variance = match.variance + match.step**2  # it is still on its way
    return match


def best_match(matches: list[Match], noise: np.ndarray, expected: np.ndarray, step: float) -> Match:
    """The match that leaves least. One that is many usual steps from the expected shift must win clearly.

    A faint frame can slip along a grid bar, and fit about as well there.
    """
    ranked = sorted(matches, key=lambda match: _misfit(match, noise))
    best = ranked[0]
    near = next((one for one in ranked if np.abs(one.pose.shift - expected).max() <= FAR * step), best)
    if near is best or _misfit(near, noise) > _CLEAR_LEAD * _misfit(best, noise):
        return best
    # The frame may have leapt after all, so its neighbours must decide.
    return dataclasses.replace(near, variance=near.variance + (best.pose.shift - near.pose.shift) ** 2 / 4)


def _misfit(match: Match, usual_noise: np.ndarray) -> float:
    """The power of a match's residual over the usual one, on average over the frequencies."""
    return float(np.mean(match.noise / usual_noise))


def locate(
    image: np.ndarray, weight: np.ndarray, model: Model, pose: Pose, noise: np.ndarray, spread: float
) -> Peak:
    """Where the frame best matches the model, with the pose's shift as the place to expect."""
    grid = grid_of(image.shape)
    expected = model.sample_image(pose)
    if pose.scale != 1:
        expected = Warp(grid.shape, np.zeros(2), pose.scale)(expected)
    expected -= weighted_mean(expected, grid.taper)
    power = grid.radial_power(power_of(expected * grid.taper))
    noise = noise + np.float32(_WHITENED_RANGE) * power.max()
    # Where the template stands far above the noise, what counts is that it is never exact.
    metric = grid.band * model.reliability * power / (power + noise) / (noise + _INEXACT * power)
    metric *= np.exp(-2 * grid.k**2)  # a sharper peak would fall between the whole pixels that are tried
    template = Template(expected, model.coverage, metric / metric.max(), grid)
    return template.find(model.without_detector(image, pose), weight, pose.shift, spread)


def refine(
    image: np.ndarray, weight: np.ndarray, model: Model, pose: Pose, hint_scale: bool = False
) -> Match:
    """One Gauss-Newton step of a frame's shift and amounts, whitened by the spectrum of its own residual."""
    grid = grid_of(image.shape)
    images = _basis_and_residual(image, weight, model, pose, hint_scale, grid)
    noise = model.noise_shape * grid.radial_power(power_of(images[-1]) / model.noise_shape)
    regression = Regression.of(images, grid.band * model.reliability * (noise.mean() / noise), grid)
    rank = len(model.moving)
    layers = rank + (model.detector is not None)
    fit = regression.solve(layers + 2)

    amounts = pose.amounts + fit.values[:rank]
    detector_amount = pose.detector_amount + fit.values[rank:layers].sum()
    # The slopes are those of the old amounts, of which the frame holds `gain` times as much.
    overlap = regression.products.sum((0, 1))[:rank, :rank] @ pose.amounts
    gain = float(overlap @ amounts / (overlap @ pose.amounts + 1e-300)) or 1e-9
    step = np.clip(-fit.values[layers:] / gain, -_LONGEST_STEP, _LONGEST_STEP)
    sensitivity = np.append(amounts, detector_amount) * overlap[0] / (overlap @ amounts or 1e-9)
    return Match(
        pose=Pose(pose.shift + step, pose.scale, amounts, detector_amount),
        step=float(np.abs(step).max()),
        gain=gain,
        variance=fit.variance[layers:] / gain**2,
        quarter_pulls=fit.quarter_pulls[:, layers:] / gain,
        hidden=sensitivity[:, None] * np.sqrt(model.hidden_variance),
        noise=noise,
        scale_hint=_scale_hint(regression, layers, gain / pose.scale) if hint_scale else None,
    )


def _basis_and_residual(
    image: np.ndarray, weight: np.ndarray, model: Model, pose: Pose, with_scale: bool, grid: Grid
) -> np.ndarray:
    """The model's layers, its slopes along y and x, perhaps its slope outward, and the residual: windowed."""
    warp = Warp(grid.shape, pose.shift, pose.scale)
    moved = [warp(moving) for moving in model.moving]
    predicted = sum(np.float32(amount) * one for amount, one in zip(pose.amounts, moved, strict=True))
    basis = [*moved] if model.detector is None else [*moved, model.detector]
    along_y, along_x = warp.slopes(model.sample_image(pose))
    basis += [along_y, along_x]
    if with_scale:
        y, x = pose.shift.astype(np.float32)
        basis.append((grid.y - y) * along_y + (grid.x - x) * along_x)
    images = np.array([*basis, model.without_detector(image, pose) - predicted])
    return grid.windowed(images, np.sqrt(weight) * grid.window(pose.shift, pose.scale))


def _scale_hint(regression: Regression, layers: int, gain: float) -> ScaleHint:
    fit = regression.solve(layers + 3)
    following = fit.inverse[layers:-1, -1] / fit.inverse[-1, -1]
    return ScaleHint(float(-fit.values[-1] / gain), float(fit.variance[-1] / gain**2), following)
