"""Whether each spectrum of a block has an edge: its two polynomials, its jump and its noise."""

import dataclasses
import math

import numpy as np
import xarray as xr
from numpy.polynomial.polynomial import polyval

from hyperspec.engine import warn_from_task
from hyperspec.errors import require
from hyperspec.kernels.edges import residual_sums
from hyperspec.model import Window, axis_values, window_indices
from hyperspec.steps.common.edge_lines import edge_windows, student_t
from hyperspec.steps.common.edge_tilt import ADVICE, Tilt, is_too_steep
from hyperspec.steps.common.polynomials import fit_weights, scale_window, solve_polynomials, sum_moments

_SPARE_POINTS = 2  # beyond those that the pre-edge polynomial uses up
_TILT_SNR = 5.0
_TILT_SIGMAS = 3.0


@dataclasses.dataclass(frozen=True, eq=False)
class EdgeFit:
    """For each pixel: `pre` and `rise = post - pre` as (term, pixel), and what is known of the edge."""

    pre: np.ndarray
    rise: np.ndarray
    jump: np.ndarray
    noise: np.ndarray
    pre_edge_noise: np.ndarray
    has_edge: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class EdgeModel:
    """The points that a step reads, and how it fits them.

    `indices` ascend in the data, and `order` sorts those points by energy. `axis` is the sorted energy, less
    `origin`, over `scale`. It begins with the `n_pre` points below the edge and ends with `n_post` above it.
    With `n_post` 0 there is no jump to measure, and it counts as 1.
    """

    indices: np.ndarray
    order: np.ndarray
    axis: np.ndarray
    origin: float
    scale: float
    n_pre: int
    n_post: int
    pre_degree: int
    post_degree: int
    min_snr: float

    @classmethod
    def of(
        cls, ds: xr.Dataset, pre: Window, post: Window | None, degrees: tuple[int, int], min_snr: float
    ) -> "EdgeModel":
        """The model of these windows and the points between them. The jump is taken midway."""
        require(0 <= min_snr < math.inf, f"min_snr must be 0 or more, not {min_snr:g}.")
        energy = axis_values(ds)
        if post is None:
            require(0 <= degrees[0] <= 3, "pre_degree must be 0, 1, 2 or 3.")
            below, above = window_indices(ds, pre, "pre"), np.array([energy.argmax()])
        else:
            below, above = edge_windows(ds, pre, post, *degrees)
        require(
            below.size > degrees[0] + _SPARE_POINTS,
            f"pre={pre} holds {below.size} points, and needs {degrees[0] + _SPARE_POINTS + 1} to show the "
            "noise. Widen it, or lower pre_degree.",
        )
        indices = np.flatnonzero((energy >= energy[below].min()) & (energy <= energy[above].max()))
        order = np.argsort(energy[indices], kind="stable")
        points = energy[indices][order]
        origin, scale = float(energy[below].max() + energy[above].min()) / 2, float(np.ptp(points))
        sizes = (below.size, 0 if post is None else above.size)
        return cls(indices, order, (points - origin) / scale, origin, scale, *sizes, *degrees, min_snr)

    def columns(self, spectra: np.ndarray) -> np.ndarray:
        """A block of spectra as (point, pixel), by ascending energy. It is a view where that can be."""
        in_order = (np.diff(self.order) > 0).all()
        return np.ascontiguousarray(spectra.T if in_order else spectra.T[self.order])

    def fit(self, values: np.ndarray) -> EdgeFit:
        """Fit `columns`."""
        pre, pre_sums, pre_leverage = self._polynomial(values, slice(self.n_pre), self.pre_degree)
        if not self.n_post:
            return self._without_jump(values, pre, pre_sums)
        post, post_sums, post_leverage = self._polynomial(values, slice(-self.n_post, None), self.post_degree)
        rise = np.zeros((max(len(pre), len(post)), values.shape[1]))
        rise[: len(post)] = post
        rise[: len(pre)] -= pre
        rounding = np.finfo(values.dtype).eps * (np.abs(pre[0]) + np.abs(post[0]))
        pre_edge_noise = np.maximum(np.sqrt(pre_sums[1] / (pre_sums[0] - len(pre))), rounding)
        # Differences of residuals leave out the smooth structure above the edge.
        pairs = pre_sums[2] + post_sums[2]
        noise = np.maximum(np.sqrt((pre_sums[3] + post_sums[3]) / (2 * pairs)), rounding)
        # Short windows give an uncertain noise and lines that stray, so the jump must also pass a t-test.
        stderr = noise * math.sqrt(pre_leverage + post_leverage)
        sigmas = student_t(min(self.min_snr, 5), 2 / 3 * (self.n_pre + self.n_post - 2))
        jump = rise[0]
        has_edge = (jump >= self.min_snr * pre_edge_noise) & (jump > sigmas * stderr)
        self._warn_of_tilt(rise, noise, has_edge)
        return EdgeFit(pre, rise, jump, noise, pre_edge_noise, has_edge)

    def _warn_of_tilt(self, rise: np.ndarray, noise: np.ndarray, has_edge: np.ndarray) -> None:
        tilt = Tilt.of(self.axis[: self.n_pre], self.axis[-self.n_post :], self.pre_degree, self.post_degree)
        if tilt is None:
            return
        # A block may hold only a few spectra that pass for an edge, and those must not decide by their noise.
        clear = has_edge & (polyval(tilt.centre, rise) > _TILT_SNR * noise)
        jump, change = tilt.sums(rise[:, clear])
        stderr = math.sqrt(tilt.leverage * np.square(noise[clear]).sum())
        if is_too_steep(jump, change, _TILT_SIGMAS * stderr):
            warn_from_task(f"Edge maps: {ADVICE}")

    def _without_jump(self, values: np.ndarray, pre: np.ndarray, sums: np.ndarray) -> EdgeFit:
        """A peak must then stand clear of the noise by itself, and one window gives that noise less well."""
        rounding = np.finfo(values.dtype).eps * np.abs(values[: self.n_pre]).max(axis=0)
        noise = np.fmax(np.sqrt(sums[3] / (2 * sums[2])), rounding)
        noise *= student_t(4, 2 / 3 * (self.n_pre - 1)) / 4
        jump = np.where(np.isnan(pre[0]), np.nan, 1.0)
        return EdgeFit(pre, jump[None], jump, noise, noise, jump > 0)

    def _polynomial(
        self, values: np.ndarray, window: slice, degree: int
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Coefficients, the sums of their residuals, and the fit's variance at the origin for unit noise."""
        values = values[window]
        position, _, to_axis = scale_window(self.axis[window], degree)
        fit = solve_polynomials(sum_moments(values, position, degree), degree, position.size)
        weights = fit_weights(self.axis[window], degree, 0.0)
        return to_axis @ fit, residual_sums(values, position, fit), float(weights @ weights)
