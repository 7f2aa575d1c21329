"""Fit the model of a stack to a sample of its frames, by turns between its images and the frames' poses."""

import copy
import dataclasses
from typing import Literal

import numpy as np

from hyperspec.kernels.alignment.chemistry import shared_amounts
from hyperspec.kernels.alignment.fourier import TINY, grid_of, power_of, smooth_power
from hyperspec.kernels.alignment.images import weighted_mean
from hyperspec.kernels.alignment.layers import Sample, without_hidden_shift
from hyperspec.kernels.alignment.matching import FAR, FOUND, Match, best_match, converge, locate, refine
from hyperspec.kernels.alignment.model import MOST_MOVING_IMAGES, FittedStack, Model, Pose
from hyperspec.kernels.alignment.search import rough_shifts, typical_step

_MOST_ROUNDS = 6
_SETTLED = 0.03  # pixels beyond the standard error
_FRAMES_AN_IMAGE = 4  # with fewer, an image would fit the frames' noise
_MATCHED = 0.5  # pixels: the largest standard error of a frame that tells of its neighbours and of the scale
_CLEAR_GAIN = 3.0  # of an image of constant contrast, over what it gains on pure noise
_DETECTOR_GAIN = 1.5  # the same for a detector's image. Stripes have few frequencies, and so gain little
_UNSTEADY = 0.1  # the usual change of its contrast, beyond which an image is no inert matter
_INERT_LEAD = 0.1  # in misfit. Frames that cling to a detector's pattern also look like inert matter
_STEADY_CONTRAST = 0.7  # the faint frames' contrast over the strong ones'
_CLEAR_LEAD = 1.6  # of one such gain over the other, beyond which the other reading is not tried
_CLEAR_ZOOM = 5.0  # standard errors
_MOST_ALIKE = 0.8  # the correlation between the scales of neighbouring frames
_LEAST_ZOOM = 0.1  # pixels of the full frame, at its border


@dataclasses.dataclass(frozen=True)
class Options:
    """`half_side` is that of the full frame, in its own pixels."""

    scale: bool | Literal["auto"]
    detector: bool
    half_side: float


def fit_stack(
    thumbnails: np.ndarray, frames: np.ndarray, positions: np.ndarray, options: Options
) -> FittedStack | None:
    """The model of these thumbnails, whose numbers in the stack are `frames`. None if nothing matches."""
    usable = thumbnails[:, 1].any(axis=(1, 2))
    if not usable.any():
        return None
    images, weights = thumbnails[usable, 0], thumbnails[usable, 1]
    contrast = float(np.median(np.abs(images * weights).max(axis=(1, 2)))) or 1.0
    images /= np.float32(contrast)
    shifts = rough_shifts(images, weights)
    if shifts is None:
        return None
    fit = _Fit(images, weights, positions[usable], shifts, options).run()
    errors = np.sqrt([match.variance.max() for match in fit.matches])
    matched = np.flatnonzero(errors <= max(_MATCHED, errors.min()))
    poses = fit.poses()
    mean_image = np.tensordot(fit.sample.mean(fit.amounts).astype(np.float32), fit.model.moving, 1)
    return FittedStack(
        model=fit.model,
        contrast=contrast,
        zoom=fit.zoom,
        frames=frames[usable][matched],
        poses=[poses[k] for k in matched],
        step=typical_step(fit.shifts[matched]),
        noise=fit.usual_noise(),
        overview=np.array([contrast * mean_image, fit.sample.coverage]),
    )


class _Fit:
    """The state of the fit. `left` holds the windowed residuals of the current images."""

    def __init__(
        self,
        images: np.ndarray,
        weights: np.ndarray,
        positions: np.ndarray,
        shifts: np.ndarray,
        options: Options,
    ) -> None:
        self.images, self.weights, self.positions, self.options = images, weights, positions, options
        self.grid = grid_of(images.shape[1:])
        self.shifts, self.zoom = shifts, 0.0
        roughness = (np.diff(images, 2) ** 2 * weights[..., 1:-1]).sum((1, 2)) / weights.sum((1, 2)) + TINY
        self.trust = np.minimum(np.median(roughness) / roughness, 1)
        self.sample = Sample(weights, shifts, np.ones(len(images)), self.trust)
        self.amounts = self._first_amounts()
        self.detector: np.ndarray | None = None
        self.detector_amounts = np.ones(len(images))
        self.wants_detector = False
        self.most_images = 2
        self.matches: list[Match] = []

    def run(self) -> "_Fit":
        """The finished fit. Where the frames can be read in two ways, both are fitted and the better wins."""
        self._solve_moving()
        # One plain round first: what a rough start leaves of the edges would pass for a detector's image.
        self.model = self._complete_model()
        self._match_frames(search=True)
        self._solve_at_new_poses()
        readings = self._readings()
        for reading in readings:
            reading._settle()
        if len(readings) == 1:
            return readings[0]
        with_detector, inert = readings
        is_better = inert._misfit() < with_detector._misfit() - _INERT_LEAD
        return inert if is_better and inert._holds_steady_image() else with_detector

    def _holds_steady_image(self) -> bool:
        """Frames that cling to the beam's stripes fit well too, but stripes do not keep their contrast."""
        steadiest = self.amounts @ np.linalg.lstsq(self.amounts, np.ones(len(self.amounts)))[0]
        return bool(np.median(np.abs(steadiest - 1)) < _UNSTEADY)

    def _settle(self) -> None:
        self._take_rounds(first=True)
        # Beside inert matter, a detector's image can be told from misalignment only once there is none.
        if not self.wants_detector and self._shows_detector():
            self.wants_detector = True
            self._take_rounds(first=False)

    def _take_rounds(self, first: bool) -> None:
        for number in range(_MOST_ROUNDS):
            if number or not first:
                self._solve_at_new_poses()
            # A detector's image comes first, or a moving image would take it up.
            if first and number < 3 and (self.detector is not None or not self.wants_detector):
                self._add_chemistry()
            self.model = self._complete_model()
            moved = self._match_frames(search=first and number == 0)
            # The detector's image takes longer to settle than the shifts show.
            least_rounds = 1 if self.detector is None else 4 if first else 2
            if number + 1 >= least_rounds and moved < _SETTLED:
                return

    def _misfit(self) -> float:
        """The mean logarithm of the residuals' power, allowing for the noise that the images take up."""
        power = smooth_power(power_of(self.left).mean(axis=0), 1.0) + TINY
        images = len(self.moving) + (self.detector is not None)
        return float(np.average(np.log(power), weights=self.grid.band) - np.log1p(-images / len(self.left)))

    def poses(self) -> list[Pose]:
        rows = zip(
            self.shifts, 1 + self.zoom * self.positions, self.amounts, self.detector_amounts, strict=True
        )
        return [Pose(*row) for row in rows]

    def usual_noise(self) -> np.ndarray:
        return np.median([match.noise for match in self.matches[:: len(self.matches) // 9 + 1]], axis=0)

    def _first_amounts(self) -> np.ndarray:
        """Each frame's contrast, from the first principal component of the roughly aligned frames."""
        aligned = self.sample.move_back(self.images * self.sample.windows)[:, ::2, ::2]
        root = np.sqrt(self.trust)
        rows = aligned.reshape(len(aligned), -1) * root[:, None].astype(np.float32)
        first = np.linalg.eigh((rows @ rows.T).astype(np.float64))[1][:, -1] / root
        return (first / first[np.abs(first).argmax()])[:, None]

    def _moving_part(self) -> np.ndarray:
        if self.detector is None:
            return self.images
        return self.images - self.detector_amounts.astype(np.float32)[:, None, None] * self.detector

    def _solve_at_new_poses(self) -> None:
        self.sample = Sample(self.weights, self.shifts, 1 + self.zoom * self.positions, self.trust)
        self._solve_moving()

    def _solve_moving(self) -> None:
        # With orthogonal amounts, the main image is all that the frames have most in common.
        triangle = np.linalg.qr(np.sqrt(self.sample.shares)[:, None] * self.amounts)[1]
        self.amounts = self.amounts @ np.linalg.pinv(triangle) * (np.sign(triangle[0, 0]) or 1)
        frames = self._moving_part()
        self.moving = self.sample.solve_moving(frames, self.amounts)
        self.left, levels = self.sample.residuals(frames, self.moving, self.amounts)
        self.images -= levels

    def _readings(self) -> list["_Fit"]:
        """Does what keeps its contrast move with the sample (inert matter), stay put, or not exist?"""
        count = len(self.images)
        if count < 2 * _FRAMES_AN_IMAGE:
            return [self]
        faint, strong = np.quantile(self.amounts, [0.1, 0.9])
        if faint > _STEADY_CONTRAST * strong:
            # The main image is itself inert, and holds every frame in place.
            self.most_images = MOST_MOVING_IMAGES
            return [self]
        inert = copy.copy(self)
        inert.images, inert.most_images = self.images.copy(), MOST_MOVING_IMAGES
        inert.amounts = np.column_stack([np.ones(count), self.amounts[:, 0]])
        inert._solve_moving()
        moves = self.sample.gain_between(self.left, inert.left, self._flaws())
        stays = self.sample.gain_of_detector(self.left, inert.left, self.amounts, self._flaws())
        may_move = moves > max(_CLEAR_GAIN, stays / _CLEAR_LEAD)
        self.wants_detector = self.options.detector and stays > max(_DETECTOR_GAIN, moves / _CLEAR_LEAD)
        if may_move and self.wants_detector:
            return [self, inert]
        return [inert if may_move else self]

    def _flaws(self) -> np.ndarray:
        return self.sample.flaws(self.moving, self.amounts)

    def _shows_detector(self) -> bool:
        count = len(self.images)
        if not self.options.detector or count < 2 * _FRAMES_AN_IMAGE:
            return False
        gain = self.sample.gain_of_detector(self.left, self.left, self.amounts, self._flaws())
        return gain > _DETECTOR_GAIN

    def _add_chemistry(self) -> None:
        """Add a moving image, if the aligned residuals have one in common."""
        count, rank = self.amounts.shape
        if rank >= min(self.most_images, count // _FRAMES_AN_IMAGE):
            return
        found = shared_amounts(self.left, self.usual_noise(), self.shifts, self.trust, self.amounts)
        if found is not None:
            self.amounts = np.column_stack([self.amounts, found])
            self._solve_moving()

    def _complete_model(self) -> Model:
        """From the moving images: the detector's image, the noise, and all without hidden shifts."""
        sample, hidden = self.sample, np.zeros((len(self.moving) + 1, 2))
        powers = power_of(self.left) + np.float32(TINY)
        reliability = self._reliability(powers)
        if self.wants_detector:
            noisy, gain = sample.solve_detector(
                self.left, self.detector, self.amounts, self.detector_amounts, self._flaws()
            )
            seen, window = sample.as_detector_sees(self.moving[0]), sample.windows.mean(0)
            self.detector, _ = without_hidden_shift(self.grid.filter(noisy, gain), seen, window, reliability)
            # The doubt is that of the noisy image: frequencies that were set to 0 would seem to leave none.
            _, doubt = without_hidden_shift(noisy, seen, window, reliability)
            # A hidden shift that the drift has blurred moves a frame less.
            hidden[-1] = doubt * sample.sharpness_kept(self.moving[0], reliability) ** 2
            self._solve_moving()
            # With little drift, a moving image can hold some of it, if the frames' amounts make up for that.
            leaks = sample.leaks(self.detector, self.moving)
            self.detector_amounts = self.detector_amounts + self.amounts @ leaks
            self._solve_moving()
            powers = power_of(self.left) + np.float32(TINY)
            reliability = self._reliability(powers)
        window = self.grid.taper * np.sqrt(sample.coverage)
        for rank in range(1, len(self.moving)):
            self.moving[rank], hidden[rank] = without_hidden_shift(
                self.moving[rank], self.moving[0], window, reliability
            )
        shape = np.mean([power / self.grid.radial_power(power) for power in powers], axis=0)
        # With few frames the shape needs more of its neighbours, and must not fall to 0 by chance.
        smoothed = smooth_power(shape, 0.5 if len(powers) > 16 else 1.5) + np.float32(1e-3)
        return Model(self.moving, sample.coverage, self.detector, smoothed, reliability, hidden)

    def _reliability(self, powers: np.ndarray) -> np.ndarray:
        """The share of the main image's power that is not the noise of its frames, at each frequency."""
        grid, count, main = self.grid, len(powers), self.moving[0]
        parts = (self.sample.shares * self.amounts[:, 0]).astype(np.float32)
        noise = grid.radial_power(np.tensordot(parts**2, powers, 1)) * (count / max(count - 1, 1))
        if self.detector is not None:  # what moving images can mimic of it may well have gone into them
            mimicked = np.maximum(1 - self.sample.free_share(self.amounts, self.detector_amounts), 0)
            noise += grid.radial_power(power_of(self.detector * grid.taper) * mimicked)
        power = grid.radial_power(power_of((main - weighted_mean(main, grid.taper)) * grid.taper))
        return np.clip(1 - 1.5 * noise / power, 1e-5, 1)

    def _match_frames(self, search: bool) -> float:
        """Take a step for each frame. Gives how far they have moved beyond their errors."""
        frames = zip(self.images, self.weights, self.poses(), strict=True)
        hint_scale = bool(self.options.scale)
        self.matches = [refine(image, weight, self.model, pose, hint_scale) for image, weight, pose in frames]
        shifts = np.array([match.pose.shift for match in self.matches])
        zoom = self._fit_zoom() if hint_scale else 0.0
        for shift, match, position in zip(shifts, self.matches, self.positions, strict=True):
            if match.scale_hint is not None:
                shift += match.scale_hint.shift_per_change * (zoom - self.zoom) * position
        if search:
            self._search_doubtful(shifts)

        errors = np.sqrt([match.variance for match in self.matches])
        moved = np.quantile(np.abs(shifts - self.shifts) - errors, 0.95)
        zoomed = abs(zoom - self.zoom) * max(self.grid.shape) / 4
        self.shifts, self.zoom = shifts, zoom
        self.amounts = np.array([match.pose.amounts for match in self.matches])
        self.detector_amounts = np.array([match.pose.detector_amount for match in self.matches])
        # The noise that matters is that in the slopes. No frame may outweigh all the others.
        trust = 1 / np.array(
            [np.vdot(match.noise, self.grid.band * self.grid.k**2) for match in self.matches]
        )
        self.trust = np.minimum(trust / np.median(trust), 3)
        return float(max(moved, zoomed))

    def _search_doubtful(self, shifts: np.ndarray) -> None:
        """A rough start may be wrong by more than steps can mend. Look again, from the frame's neighbours."""
        spread = typical_step(shifts)
        for k, match in enumerate(self.matches):
            neighbours = np.median(shifts[max(k - 2, 0) : k + 3], axis=0)
            stands_out = np.abs(shifts[k] - neighbours).max() > FAR * spread
            if stands_out or match.step > 0.3 or match.variance.max() > 0.1**2:
                expected = dataclasses.replace(match.pose, shift=neighbours)
                peak = locate(self.images[k], self.weights[k], self.model, expected, match.noise, spread)
                if peak.evidence > FOUND and np.abs(peak.shift - shifts[k]).max() > 1:
                    settled = [self._settled_from(k, start) for start in (shifts[k], peak.shift)]
                    shifts[k] = best_match(settled, match.noise, neighbours, spread).pose.shift

    def _settled_from(self, k: int, start: np.ndarray) -> Match:
        pose = dataclasses.replace(self.matches[k].pose, shift=start)
        return converge(self.images[k], self.weights[k], self.model, pose)

    def _fit_zoom(self) -> float:
        """The slope of a line through the frames' own scales, or 0 where there may be none."""
        hints = [match.scale_hint for match in self.matches if match.scale_hint is not None]
        good = np.array([match.variance.max() < _MATCHED**2 for match in self.matches])
        forced = self.options.scale is True
        if good.sum() < (2 if forced else 5) or np.ptp(self.positions[good]) == 0:
            return 0.0
        positions = self.positions[good]
        scales = np.array([hint.change for hint in hints])[good] + self.zoom * positions
        variances = np.array([hint.variance for hint in hints])[good]
        weights = 1 / (variances + np.median(variances) + TINY**2)
        centred = positions - np.average(positions, weights=weights)
        information = weights @ centred**2
        slope = float(weights @ (centred * scales) / information)
        misses = scales - np.average(scales, weights=weights) - slope * centred
        scatter = max(weights @ misses**2 / max(good.sum() - 2, 1), 1)
        error = np.sqrt(scatter * _frames_per_miss(misses * np.sqrt(weights)) / information)
        is_clear = abs(slope) > _CLEAR_ZOOM * error and abs(slope) * self.options.half_side > _LEAST_ZOOM
        return slope if forced or is_clear else 0.0


def _frames_per_miss(misses: np.ndarray) -> float:
    """How many frames count as one, where neighbours miss alike. They do so when the focus changes."""
    alike = np.clip(misses[1:] @ misses[:-1] / (misses @ misses + TINY), 0, _MOST_ALIKE)
    return float((1 + alike) / (1 - alike))
