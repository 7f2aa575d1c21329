"""Mean spectra of labelled pixels: average first, then normalise."""

import dataclasses
import functools
from typing import Literal

import numpy as np
import xarray as xr

from hyperspec.engine import Output, checkpoint, map_arrays, map_frames, sum_blocks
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
from hyperspec.steps.common.edge_lines import edge_polynomials, edge_windows


@dataclasses.dataclass(frozen=True)
class Edge:
    """What normalises the spectra: each pixel's polynomials, and where on the axis each is evaluated."""

    pre: xr.DataArray
    rise: xr.DataArray
    pre_at: xr.DataArray
    rise_at: xr.DataArray


def edge_of(
    ds: xr.Dataset,
    pre: Window | None,
    post: Window | None,
    mode: Literal["lines", "step"],
    e0: float | None,
    pre_degree: int,
    post_degree: int,
) -> Edge | None:
    """The normalisation that these arguments of a step ask for, if any."""
    if pre is None or post is None:
        require(
            (pre, post, mode, e0, pre_degree, post_degree) == (None, None, "lines", None, 1, 1),
            "normalising needs both pre and post. Give both, or leave out all of its arguments.",
        )
        return None
    require((mode == "step") == (e0 is not None), "mode='step' needs e0, and mode='lines' takes none.")
    if e0 is not None:
        window_indices(ds, e0, "e0")
    below, above = edge_windows(ds, pre, post, pre_degree, post_degree)
    origin, pre_fit, rise = edge_polynomials(ds, below, above, pre_degree, post_degree)
    position = xr.DataArray(axis_values(ds) - origin, dims=spectral_dim(ds))
    return Edge(pre_fit, rise, position, position if e0 is None else xr.DataArray(e0 - origin))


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
    signal: xr.DataArray, labels: xr.DataArray, dim: str, count: int, edge: Edge | None = None
) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean of each frame over each of the labels 1 to `count`, along `dim`, and its standard error."""
    extras = () if edge is None else (edge.pre, edge.rise, edge.pre_at, edge.rise_at)
    outputs = {"mean": Output((dim,), np.float64), "stderr": Output((dim,), np.float64)}
    func = functools.partial(_label_means, count=count)
    found = map_arrays(func, signal, labels, *extras, core=FRAME_DIMS, outputs=outputs, sizes={dim: count})
    return found["mean"], found["stderr"]


def mean_spectra(
    ds: xr.Dataset, labels: xr.DataArray, dim: str, count: int, edge: Edge | None
) -> dict[str, xr.DataArray]:
    """`<dim>_spectrum` and `<dim>_stderr` of the labels 1 to `count`."""
    signal = signal_of(ds)
    mean, stderr = label_means(signal, labels, dim, count, edge)
    units = mean.attrs["units"] if edge is None else "1"
    subject = signal.attrs.get("long_name", "Signal") if edge is None else "Normalised absorbance"
    order = (..., dim, spectral_dim(ds))
    return {
        f"{dim}_spectrum": with_labels(mean.transpose(*order), units, f"{subject}, mean of the {dim}"),
        f"{dim}_stderr": with_labels(stderr.transpose(*order), units, f"Standard error of {dim}_spectrum"),
    }


def _count_finite(block: np.ndarray, axis: int) -> np.ndarray:
    return np.isfinite(block).sum(axis, dtype=np.int32)


def _is_most(points: np.ndarray) -> np.ndarray:
    return (points == points.max(axis=(1, 2), keepdims=True)) & (points > 0)


def _count_labels(labels: np.ndarray, count: int) -> np.ndarray:
    return np.array([np.bincount(image.astype(np.intp).ravel(), minlength=count + 1)[1:] for image in labels])


def _label_means(
    frames: np.ndarray, labels: np.ndarray, *edge: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    loop = frames.shape[:-2]
    labels, *fits = (np.broadcast_to(a, loop + a.shape[len(loop) :]) for a in (labels, *edge))
    out, bottom = np.empty((*loop, count, 2)), np.ones(frames.shape[-2:])
    for index in np.ndindex(loop):
        top = np.array(frames[index], np.float64, order="C")
        if fits:
            pre, rise, pre_at, rise_at = (fit[index] for fit in fits)
            top -= _evaluate(pre, pre_at)
            bottom = _evaluate(rise, rise_at)
        out[index] = region_ratios(
            top, bottom, np.array(labels[index], np.int32, order="C"), count, bool(fits)
        )
    return out[..., 0], out[..., 1]


def _evaluate(polynomial: np.ndarray, at: np.ndarray) -> np.ndarray:
    total = np.array(polynomial[..., -1], np.float64, order="C")
    for term in range(polynomial.shape[-1] - 2, -1, -1):
        total *= at
        total += polynomial[..., term]
    return total
