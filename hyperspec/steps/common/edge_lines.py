"""The polynomials below and above an absorption edge."""

import dataclasses
import functools
import math

import numpy as np
import xarray as xr
from numpy.polynomial.polynomial import polyvander

from hyperspec.engine import Output, checkpoint_for_cube, map_arrays, sum_blocks
from hyperspec.errors import require, warn
from hyperspec.model import Window, axis_values, signal_of, spectral_dim, window_indices
from hyperspec.steps.common.polynomials import fit_weights, scale_window
from hyperspec.steps.common.windows import fit_window_with_scatter, points_first, select_points

_LABEL = "fitting the edge"
_MOST_SIGMAS = 25.0
_LEAST_COVERED = 0.9  # of an area's range: a larger gap may hold the white line


@dataclasses.dataclass(frozen=True, eq=False)
class EdgeLines:
    """Each spectrum's `pre(E)` and `rise = post(E) - pre(E)` in powers of `E - origin`, and its scatter.

    `below` and `above` index the two windows, and `between` runs from one to the other, ends included.
    """

    origin: float
    pre: xr.DataArray
    rise: xr.DataArray
    noise: xr.DataArray
    below: np.ndarray
    between: np.ndarray
    above: np.ndarray
    degrees: tuple[int, int]

    def height_leverage(self, axis: np.ndarray) -> float:
        """The variance of `mean_height` at unit noise."""
        shares, weights = _trapezoid_shares(axis[self.between]), np.zeros(axis.size)
        weights[self.between] = shares
        for share, at in zip(shares, axis[self.between], strict=True):
            weights[self.below] -= share * fit_weights(axis[self.below], self.degrees[0], at)
        return float(weights @ weights)


def warn_if_raw(ds: xr.Dataset, name: str) -> None:
    """Counts also give a smooth map, which shows thickness and the beam and passes for chemistry."""
    if "flat" in ds and signal_of(ds).attrs.get("quantity") != "absorbance":
        warn(f"{name}: the data still has its flat, so the signal seems to be counts. Run absorbance first.")


def edge_windows(
    ds: xr.Dataset, pre: Window, post: Window, pre_degree: int, post_degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the windows below and above an edge, if they can carry polynomials of these degrees."""
    axis = axis_values(ds)
    require({pre_degree, post_degree} <= {0, 1, 2, 3}, "pre_degree and post_degree must be 0, 1, 2 or 3.")
    below = window_indices(ds, pre, "pre", pre_degree + 1)
    above = window_indices(ds, post, "post", post_degree + 1)
    require(
        axis[below].max() < axis[above].min(),
        f"pre={pre} must lie wholly below post={post}. Swap or move the windows.",
    )
    return below, above


def edge_lines(ds: xr.Dataset, pre: Window, post: Window, pre_degree: int, post_degree: int) -> EdgeLines:
    """Fit both windows of each spectrum."""
    below, above = edge_windows(ds, pre, post, pre_degree, post_degree)
    axis = axis_values(ds)
    origin = float(axis[below].mean())
    pre_fit, pre_scatter = _fit_polynomial(ds, below, pre_degree, origin)
    post_fit, post_scatter = _fit_polynomial(ds, above, post_degree, origin)
    terms = max(pre_degree, post_degree) + 1
    rise = _pad_terms(post_fit, terms) - _pad_terms(pre_fit, terms)
    outputs = {"noise": Output((), np.float32)}
    scatter = pre_scatter + post_scatter
    noise = map_arrays(_noise, scatter, core=("scatter",), outputs=outputs)["noise"]
    pre_fit, rise, noise = (checkpoint_for_cube(fit, ds["signal"], _LABEL) for fit in (pre_fit, rise, noise))
    between = np.flatnonzero((axis >= axis[below].max()) & (axis <= axis[above].min()))
    return EdgeLines(origin, pre_fit, rise, noise, below, between, above, (pre_degree, post_degree))


def mean_height(ds: xr.Dataset, lines: EdgeLines) -> xr.DataArray:
    """Each spectrum's area above its pre-edge from one window to the other, over that distance."""
    require(lines.between.size > 2, "there is no point between pre and post. Leave the edge between them.")
    dim, position = spectral_dim(ds), axis_values(ds)[lines.between] - lines.origin
    part = select_points(signal_of(ds), dim, lines.between)
    powers = polyvander(position, lines.degrees[0]) * _trapezoid_shares(position)[:, None]
    add_up = functools.partial(_weighted_sums, axis=part.dims.index(dim))
    sizes = {"sum": powers.shape[1] + 1}
    sums = sum_blocks(add_up, part, xr.DataArray(powers, dims=(dim, "term")), over=(dim,), sizes=sizes)
    sums = checkpoint_for_cube(sums, ds["signal"], _LABEL)
    outputs = {"height": Output((), np.float64)}
    return map_arrays(_height, sums, lines.pre, core=("sum",), outputs=outputs)["height"]


def student_t(sigmas: float, freedom: float) -> float:
    """The t value as unlikely as so many standard deviations, nearly."""
    freedom = max(freedom, 2)
    return min(math.sqrt(freedom * math.expm1(sigmas**2 / (freedom - 0.5))), _MOST_SIGMAS)


def _fit_polynomial(
    ds: xr.Dataset, indices: np.ndarray, degree: int, origin: float
) -> tuple[xr.DataArray, xr.DataArray]:
    """Coefficients of `(E - origin)**term`, and the scatter about them."""
    window = scale_window(axis_values(ds)[indices], degree, origin)
    fit, scatter = fit_window_with_scatter(ds, indices, window.position, degree)
    outputs = {"fit": Output(("term",))}
    to_axis = functools.partial(_change_basis, change=window.to_axis)
    return map_arrays(to_axis, fit, core=("term",), outputs=outputs)["fit"], scatter


def _noise(scatter: np.ndarray) -> np.ndarray:
    squares, freedom = scatter[..., 0], scatter[..., 1]
    return np.sqrt(np.maximum(squares, 0) / np.maximum(freedom, 1))


def _trapezoid_shares(position: np.ndarray) -> np.ndarray:
    """The share of the whole range that each point stands for, in any order."""
    points, place, repeats = np.unique(position, return_inverse=True, return_counts=True)
    borders = np.concatenate([points[:1], (points[1:] + points[:-1]) / 2, points[-1:]])
    return (np.diff(borders) / repeats)[place] / np.ptp(points)


def _weighted_sums(block: np.ndarray, powers: np.ndarray, axis: int) -> np.ndarray:
    """The weighted sums of each power of the position, and then of the values, over the finite points."""
    values = points_first(block, axis)
    sums = np.zeros((powers.shape[-1] + 1, values.shape[1]))
    for row, weights in zip(values, powers.reshape(len(values), -1), strict=True):
        finite = np.isfinite(row)
        np.add(sums[:-1], weights[:, None], out=sums[:-1], where=finite)
        np.add(sums[-1], weights[0] * row, out=sums[-1], where=finite)
    return np.moveaxis(sums.reshape(len(sums), *block.shape[:axis], *block.shape[axis + 1 :]), 0, -1)


def _height(sums: np.ndarray, pre: np.ndarray) -> np.ndarray:
    covered = np.where(sums[..., 0] >= _LEAST_COVERED, sums[..., 0], np.nan)
    return (sums[..., -1] - (sums[..., :-1] * pre).sum(axis=-1)) / covered


def _change_basis(fit: np.ndarray, change: np.ndarray) -> np.ndarray:
    return np.moveaxis(np.einsum("ij,j...->i...", change, np.moveaxis(fit, -1, 0)), 0, -1)


def _pad_terms(fit: xr.DataArray, terms: int) -> xr.DataArray:
    missing = terms - fit.sizes["term"]
    return fit.pad(term=(0, missing), constant_values=0.0) if missing else fit
