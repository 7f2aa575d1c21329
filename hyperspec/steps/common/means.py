"""Mean spectra of labelled pixels: average first, then normalise."""

import dataclasses
import functools
from typing import Literal

import numpy as np
import xarray as xr

from hyperspec.curves import normalized
from hyperspec.engine import Output, checkpoint, map_arrays, map_frames, sum_blocks, warn_from_task
from hyperspec.errors import require
from hyperspec.kernels.regions import region_ratios
from hyperspec.model import (
    FRAME_DIMS,
    Window,
    axis_values,
    signal_of,
    spectral_dim,
    window_indices,
    with_labels,
)
from hyperspec.steps.common.edge_lines import edge_lines, mean_height
from hyperspec.steps.common.images import compute_small
from hyperspec.steps.common.masks import valid_only
from hyperspec.steps.common.windows import mean_spectrum


@dataclasses.dataclass(frozen=True)
class Edge:
    """What normalises the spectra `signal`: each pixel's polynomials, and where each is evaluated."""

    signal: xr.DataArray
    pre: xr.DataArray
    rise: xr.DataArray
    pre_at: xr.DataArray
    rise_at: xr.DataArray


def edge_of(
    ds: xr.Dataset,
    pre: Window | None,
    post: Window | None,
    mode: Literal["lines", "step", "area"],
    e0: float | None,
    pre_degree: int,
    post_degree: int,
) -> Edge | None:
    """The normalisation that these arguments of a step ask for, or else the one that the cube has had."""
    signal, divisor = signal_of(ds), normalized.divisor(ds)
    if divisor is not None:
        signal = signal.copy(data=signal.data * divisor.data)  # as measured, less the pre-edge
    if pre is None or post is None:
        require(
            (pre, post, mode, e0, pre_degree, post_degree) == (None, None, "lines", None, 1, 1),
            "normalising needs both pre and post. Give both, or leave out all of its arguments.",
        )
        return None if divisor is None else _earlier_edge(ds, signal)
    require((mode == "step") == (e0 is not None), "mode='step' needs e0, and the other modes take none.")
    if e0 is not None:
        window_indices(ds, e0, "e0")
    measured = ds.assign(signal=signal)
    lines = edge_lines(measured, pre, post, pre_degree, post_degree)
    rise = mean_height(measured, lines).expand_dims("term") if mode == "area" else lines.rise
    position = xr.DataArray(axis_values(ds) - lines.origin, dims=spectral_dim(ds))
    return Edge(
        signal, lines.pre, rise, position, position if e0 is None else xr.DataArray(e0 - lines.origin)
    )


def _earlier_edge(ds: xr.Dataset, signal: xr.DataArray) -> Edge:
    rise = xr.DataArray(xr.Variable.concat([term.variable for term in normalized.divisor_terms(ds)], "term"))
    position = normalized.divisor_position(ds)
    return Edge(signal, xr.zeros_like(rise.isel(term=[0])), rise, position, position)


def valid_mean(ds: xr.Dataset, label: str = "averaging spectra") -> xr.Dataset:
    """`mean`, of the valid spectra, in memory. Normalised ones count by what they were divided by."""
    signal, dim = valid_only(ds, signal_of(ds)).reset_coords(drop=True), spectral_dim(ds)
    divisor = normalized.divisor(ds)
    if divisor is None:
        return compute_small({"mean": mean_spectrum(signal, dim)}, label)
    weights = divisor.reset_coords(drop=True).where(xr.ufuncs.isfinite(signal))
    over = [other for other in signal.dims if other != dim]
    weighted = (signal * weights).sum(over, dtype=float)
    sums = compute_small({"weighted": weighted, **normalized.divisor_sums(weights, over)}, label)
    return xr.Dataset({"mean": sums["weighted"] / normalized.mean_divisor(dict(sums.data_vars), ds)[0]})


def whole_spectra(signal: xr.DataArray) -> xr.DataArray:
    """True at the pixels that have as many points as any in their stack.

    A mean must be over the same pixels at each energy, or drifting borders show as spectral features.
    A frame that is blank throughout costs no pixel.
    """
    dim = spectral_dim(signal)
    count = functools.partial(_count_finite, axis=signal.dims.index(dim))
    points = sum_blocks(count, signal, over=(dim,), sizes={})
    whole = map_frames(_is_most, points, outputs={"whole": Output(FRAME_DIMS, bool)})["whole"]
    return checkpoint(whole, "finding whole spectra")


def count_labels(labels: xr.DataArray, dim: str, count: int) -> xr.DataArray:
    """The number of pixels with each of the labels 1 to `count`, along `dim`."""
    func = functools.partial(_count_labels, count=count)
    return map_frames(func, labels, outputs={"pixels": Output((dim,), np.int64)}, sizes={dim: count})[
        "pixels"
    ]


def label_means(
    signal: xr.DataArray, labels: xr.DataArray, dim: str, count: int
) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean of each frame over each of the labels 1 to `count`, along `dim`, and its standard error."""
    found = _label_ratios(signal, labels, dim, count)
    return found["mean"], found["stderr"]


def mean_spectra(
    ds: xr.Dataset, labels: xr.DataArray, dim: str, count: int, edge: Edge | None
) -> dict[str, xr.DataArray]:
    """`<dim>_spectrum` and `<dim>_stderr` of the labels 1 to `count`."""
    signal = signal_of(ds)
    if edge is None:
        mean, stderr = label_means(signal, labels, dim, count)
        units, subject = mean.attrs["units"], signal.attrs.get("long_name", "Signal")
    else:
        found = _label_ratios(edge.signal, labels, dim, count, edge.pre, edge.rise, edge.pre_at, edge.rise_at)
        core = (spectral_dim(ds), dim)
        check = functools.partial(_warn_if_upside_down, dim=dim)
        checked = map_arrays(
            check, found["mean"], found["divisor"], core=core, outputs={"mean": Output(core)}
        )
        mean, stderr, units, subject = checked["mean"], found["stderr"], "1", normalized.LONG_NAME
    order = (..., dim, spectral_dim(ds))
    return {
        f"{dim}_spectrum": with_labels(mean.transpose(*order), units, f"{subject}, mean of the {dim}"),
        f"{dim}_stderr": with_labels(stderr.transpose(*order), units, f"Standard error of {dim}_spectrum"),
    }


def _label_ratios(
    signal: xr.DataArray, labels: xr.DataArray, dim: str, count: int, *edge: xr.DataArray
) -> dict[str, xr.DataArray]:
    outputs = dict.fromkeys(("mean", "stderr", "divisor"), Output((dim,), np.float64))
    func = functools.partial(_label_means, count=count)
    return map_arrays(func, signal, labels, *edge, core=FRAME_DIMS, outputs=outputs, sizes={dim: count})


def _warn_if_upside_down(mean: np.ndarray, divisor: np.ndarray, dim: str) -> np.ndarray:
    if (divisor < 0).any():
        warn_from_task(
            f"A {dim}'s mean spectrum is upside down, wholly or in part: its jump is negative. For an L "
            'edge, whose jump is tiny, use mode="area". For short windows, use degree 0.'
        )
    return mean


def _count_finite(block: np.ndarray, axis: int) -> np.ndarray:
    return np.isfinite(block).sum(axis, dtype=np.int32)


def _is_most(points: np.ndarray) -> np.ndarray:
    return (points == points.max(axis=(1, 2), keepdims=True)) & (points > 0)


def _count_labels(labels: np.ndarray, count: int) -> np.ndarray:
    return np.array([np.bincount(image.astype(np.intp).ravel(), minlength=count + 1)[1:] for image in labels])


def _label_means(
    frames: np.ndarray, labels: np.ndarray, *edge: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    loop = frames.shape[:-2]
    labels, *fits = (np.broadcast_to(a, loop + a.shape[len(loop) :]) for a in (labels, *edge))
    out, bottom = np.empty((*loop, count, 3)), np.ones(frames.shape[-2:])
    for index in np.ndindex(loop):
        top = np.array(frames[index], np.float64, order="C")
        if fits:
            pre, rise, pre_at, rise_at = (fit[index] for fit in fits)
            top -= _evaluate(pre, pre_at)
            bottom = _evaluate(rise, rise_at)
        out[index] = region_ratios(
            top, bottom, np.array(labels[index], np.int32, order="C"), count, bool(fits)
        )
    return out[..., 0], out[..., 1], out[..., 2]


def _evaluate(polynomial: np.ndarray, at: np.ndarray) -> np.ndarray:
    total = np.array(polynomial[..., -1], np.float64, order="C")
    for term in range(polynomial.shape[-1] - 2, -1, -1):
        total *= at
        total += polynomial[..., term]
    return total
