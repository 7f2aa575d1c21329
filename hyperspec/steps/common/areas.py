"""Net areas over straight and Shirley backgrounds, each with the variance that noise gives it."""

import functools
import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import xarray as xr

from hyperspec.engine import Output, map_spectra
from hyperspec.errors import require
from hyperspec.kernels import baselines, rows
from hyperspec.kernels.noise import point_variances
from hyperspec.model import (
    axis_units,
    signal_of,
    spectral_dim,
    units_of,
    window_indices,
)
from hyperspec.steps.common.ordering import ascending_axis, kernel_input
from hyperspec.steps.common.peak_table import product_units
from hyperspec.steps.common.shares import OTHER
from hyperspec.steps.common.sigma import stated_deviations
from hyperspec.steps.common.windows import reaches_past_axis

OVER_SUBTRACTION_LIMIT = 0.05

_FEWEST_POINTS = 8
_SHIRLEY_SETTINGS = ((math.nan, math.nan), 200, 1e-8)  # as in `baseline`


def window_part(ds: xr.Dataset, window: tuple[float, float], name: str) -> xr.Dataset:
    """The points of a line's window."""
    indices = window_indices(ds, window, f"The window of {name!r}: window", _FEWEST_POINTS)
    axis, dim = ascending_axis(ds)[0], spectral_dim(ds)
    require(
        np.isfinite(window).all() and not reaches_past_axis(ds, window),
        f"The window of {name!r}, ({window[0]:g}, {window[1]:g}), reaches well past the data, from "
        f"{axis[0]:g} to {axis[-1]:g}. Part of the line may be missing: move or narrow the window.",
    )
    return ds.isel({dim: slice(int(indices[0]), int(indices[-1]) + 1)})


def require_separate(windows: dict[str, Sequence[float]], remedy: str) -> None:
    """Windows may share background at their ends, but a line must not be counted twice."""
    for name, window in windows.items():
        for other, (start, stop) in windows.items():
            require(
                other == name or not min(start, stop) < np.mean(window) < max(start, stop),
                f"The window of {other!r} holds the middle of that of {name!r}. {remedy}",
            )


def net_area(
    part: xr.Dataset,
    name: str,
    background: Literal["linear", "shirley"],
    end_points: int | None,
    *,
    clip: bool = False,
    weights: str | None = None,
    sigma: str | None = None,
) -> dict[str, xr.DataArray]:
    """`area` and `variance` of each spectrum of `part`.

    For a Shirley background, `straight` says that a line stood in for it, and `below` is the share of points
    that lie well below it.
    """
    (x, order), signal = ascending_axis(part, _FEWEST_POINTS), signal_of(part)
    ends = max(x.size // 10, 2) if end_points is None else end_points
    require(
        1 <= ends <= x.size // 3,
        f"end_points must be from 1 to {x.size // 3} for {name!r}, which has {x.size} points, not {ends}.",
    )
    deviations, extras = stated_deviations(part, sigma, weights), []
    if deviations is not None:
        extras.append(deviations**2)
    elif weights:  # the counts of a subtracted baseline are gone, but their noise is not
        extras.append((signal + part.get("baseline", 0.0)).clip(min=1))
    outputs = {
        "area": Output((), np.float64, product_units(units_of(signal), axis_units(part))),
        "variance": Output((), np.float64),
        "straight": Output((), bool),
        "below": Output((), np.float64),
    }
    measure = functools.partial(
        _measure, x=x, order=order, ends=ends, curved=background == "shirley", clip=clip
    )
    return map_spectra(measure, signal, *extras, outputs=outputs)


def stack_along(arrays: Sequence[xr.DataArray], dim: str) -> xr.DataArray:
    joined = xr.concat(arrays, dim, coords="minimal", compat="override", join="exact")
    return joined.transpose(..., dim)


def diagonal(variances: xr.DataArray, dim: str) -> xr.DataArray:
    """The covariance of independent values."""
    return variances * xr.DataArray(np.eye(variances.sizes[dim]), dims=(dim, OTHER))


def _measure(
    spectra: np.ndarray,
    variance: np.ndarray | None = None,
    *,
    x: np.ndarray,
    order: slice,
    ends: int,
    curved: bool,
    clip: bool,
) -> tuple[np.ndarray, ...]:
    y, widths = kernel_input(spectra, order), np.convolve(np.diff(x), [0.5, 0.5])
    noise = point_variances(y) if variance is None else variance[:, order]
    noise = np.maximum(noise, (1e-7 * y) ** 2)  # rounding alone must not make a line significant
    # The straight line passes through the centre of each end's points.
    first, last = x[:ends].mean(), x[-ends:].mean()
    rise = (x - first) / (last - first)
    gradient = _less_ends(widths, rise, ends)
    area, spread = y @ gradient, noise @ gradient**2
    if not curved:
        return area, spread, np.zeros(len(y), bool), np.zeros(len(y))
    background, status = np.full_like(y, np.nan), np.full(len(y), rows.NO_DATA, np.int8)
    baselines.shirley(y, x, ends, *_SHIRLEY_SETTINGS, background, status)
    net, straight = y - background, status != rows.OK
    own = (noise * _shirley_gradient(x, widths, net, background, ends) ** 2).sum(axis=1)
    # Under a line that is lost in noise the step has no place, and its linearised error can be far too small.
    weak = straight | ~np.isfinite(own) | (net @ widths < 5 * np.sqrt(spread))
    spread = np.where(weak, np.fmax(spread, np.where(straight, 0, own)), own)
    area = np.where(straight, area, net @ widths)
    if clip:  # whether there is a line at all is still judged with the negative points
        area = np.where(weak, area, np.maximum(net, 0) @ widths)
    level = np.sqrt(np.maximum(noise, np.median(noise, axis=1, keepdims=True)))
    return area, spread, straight, (net < -3 * level).mean(axis=1)


def _less_ends(widths: np.ndarray, rise: np.ndarray, ends: int) -> np.ndarray:
    """Each point's weight in an area over a background that goes from one end's mean to the other's."""
    gradient = np.array(widths)
    gradient[..., :ends] -= (widths * (1 - rise)).sum(axis=-1, keepdims=True) / ends
    gradient[..., -ends:] -= (widths * rise).sum(axis=-1, keepdims=True) / ends
    return gradient


def _shirley_gradient(
    x: np.ndarray, widths: np.ndarray, net: np.ndarray, background: np.ndarray, ends: int
) -> np.ndarray:
    """How the area changes with each point, which lifts the background beyond it by step / area."""
    pieces = net * widths
    area = pieces.sum(axis=1, keepdims=True)
    rise, rate = (
        (np.cumsum(pieces, axis=1) - pieces / 2) / area,
        (background[:, -1:] - background[:, :1]) / area,
    )
    surviving = widths * np.exp(-rate * (x[-1] - x))
    return _less_ends(surviving, rise, ends) / (1 - rate * (surviving * rise).sum(axis=1, keepdims=True))
