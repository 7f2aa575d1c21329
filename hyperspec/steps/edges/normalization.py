"""Normalisation to the absorption edge."""

import functools
import math
from typing import Literal

import numpy as np
import xarray as xr

from hyperspec.curves import normalized
from hyperspec.engine import Output, checkpoint, checkpoint_for_cube, map_arrays
from hyperspec.kernels.frames import normalise
from hyperspec.model import (
    Window,
    axis_units,
    axis_values,
    float_dtype,
    signal_of,
    spectral_dim,
    units_of,
    window_indices,
    with_labels,
)
from hyperspec.steps.arguments import also_accepts
from hyperspec.steps.common.edge_lines import EdgeLines, edge_lines, mean_height, warn_if_raw
from hyperspec.steps.common.windows import mean_spectrum, points_first, select_points
from hyperspec.steps.edges.normalization_status import normalization_status
from hyperspec.steps.registry import step

_TERM_NAMES = ("Edge jump", "Slope of the jump", "Quadratic term of the jump", "Cubic term of the jump")


@step  # not per spectrum, even with e0: in a coarse scan, the status rests on the noise of the whole image
@also_accepts(pre_edge="pre")
def normalize_edge(
    ds: xr.Dataset,
    pre: Window,
    post: Window,
    mode: Literal["lines", "step", "area"] = "lines",
    e0: float | None = None,
    pre_degree: int = 1,
    post_degree: int = 1,
) -> xr.Dataset:
    """Scale each spectrum to its edge, and add `edge_jump`, `e0` and `normalization_status`.

    The status marks the spectra whose jump is lost in noise or has the wrong sign. They keep their numbers,
    which mean nothing one by one, and a warning counts them if they are more than the sample's thin rims.

    Parameters
    ----------
    pre, post
        The windows below and above the edge in which a polynomial is fitted to each spectrum.
    mode
        "lines" gives `(A - pre(E)) / (post(E) - pre(E))`. "step" gives `(A - pre(E)) / edge_jump`, as
        Athena and Larch do. Both run from 0 below the edge to 1 above it. "area" is for L edges, whose jump
        is tiny: it scales `A - pre(E)` to a mean of 1 between the two windows, and adds `edge_area`.
    e0
        Where `edge_jump = post(e0) - pre(e0)` is taken. The default is the steepest rise of the mean spectrum
        between the two windows.
    pre_degree, post_degree
        0 to 3. Degree 0 is the window's mean, which noisy pixels and short windows need.
    """
    signal, dim, axis = signal_of(ds), spectral_dim(ds), axis_values(ds)
    lines = edge_lines(ds, pre, post, pre_degree, post_degree)
    warn_if_raw(ds, "normalize_edge")
    if e0 is None:
        edge = _steepest_rise(signal, dim, axis, lines.between)
        edge = checkpoint(edge, "finding the edge", late=mode != "step")  # then only the jump needs it
    else:
        window_indices(ds, e0, "e0")
        edge = xr.DataArray(e0)
    jump = _rise_term(lines, edge, 0)
    size = mean_height(ds, lines) if mode == "area" else jump
    divisor = lines.rise
    if mode != "lines":  # in a pass of its own, or the cube's blocks might all wait for it in memory
        divisor = checkpoint_for_cube(size.expand_dims("term"), signal, "fitting the edge")
    output = Output(units="1", long_name=normalized.LONG_NAME, attrs={"quantity": "absorbance"})
    results = map_arrays(
        functools.partial(_normalise, axis=signal.dims.index(dim)),
        signal,
        xr.DataArray(axis - lines.origin, dims=dim),
        lines.pre,
        divisor,
        outputs={"signal": output},
    )
    dtype, units = float_dtype(signal.dtype), units_of(signal)
    # Later means weigh each spectrum by what it was divided by.
    for power in range(lines.rise.sizes["term"] if mode == "lines" else 1):
        term = _rise_term(lines, edge, power).astype(dtype)
        term_units = _times_axis(units, axis_units(ds), -power)
        results[normalized.JUMP_TERMS[power]] = with_labels(term, term_units, _TERM_NAMES[power])
    if mode == "area":
        width = float(np.ptp(axis[lines.between]))
        area, area_units = (size * width).astype(dtype), _times_axis(units, axis_units(ds), 1)
        results[normalized.AREA] = with_labels(area, area_units, "Area above the pre-edge", width=width)
    results["e0"] = with_labels(edge, axis_units(ds), "Edge energy of the normalisation")
    results[normalized.STATUS] = normalization_status(ds, lines, mode, size, edge)
    stale = [name for name in (*normalized.JUMP_TERMS, normalized.AREA) if name not in results]
    return ds.drop_vars(stale, errors="ignore").assign(results)


def _rise_term(lines: EdgeLines, e0: xr.DataArray, power: int) -> xr.DataArray:
    """The coefficient of `(E - e0)**power` in `post(E) - pre(E)`."""
    total = lines.rise.isel(term=power)
    for j in range(power + 1, lines.rise.sizes["term"]):
        total = total + lines.rise.isel(term=j) * (math.comb(j, power) * (e0 - lines.origin) ** (j - power))
    return total


def _times_axis(units: str, of_axis: str, power: int) -> str:
    if power == 0 or of_axis == "1":
        return units
    factor = of_axis if abs(power) == 1 else f"{of_axis}^{abs(power)}"
    return f"{units}/{factor}" if power < 0 else f"{units} {factor}".removeprefix("1 ")


def _steepest_rise(signal: xr.DataArray, dim: str, axis: np.ndarray, between: np.ndarray) -> xr.DataArray:
    mean = mean_spectrum(select_points(signal, dim, between), dim)
    steepest = functools.partial(_steepest, axis=axis[between])
    return map_arrays(steepest, mean, core=(dim,), outputs={"e0": Output()})["e0"]


def _steepest(mean: np.ndarray, axis: np.ndarray) -> float:
    known = np.isfinite(mean)
    points, first = np.unique(axis[known], return_index=True)
    return float(points[np.gradient(mean[known][first], points).argmax()]) if points.size > 1 else np.nan


def _normalise(
    block: np.ndarray, position: np.ndarray, pre: np.ndarray, rise: np.ndarray, axis: int
) -> np.ndarray:
    values = points_first(block, axis)
    out = np.empty_like(values)
    normalise(values, position.flatten(), points_first(pre, -1), points_first(rise, -1), out)
    return np.moveaxis(out.reshape(np.moveaxis(block, axis, 0).shape), 0, axis)
