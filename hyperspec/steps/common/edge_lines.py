"""The polynomials below and above an absorption edge."""

import functools

import numpy as np
import xarray as xr

from hyperspec.engine import Output, checkpoint_for_cube, map_arrays
from hyperspec.errors import require, warn
from hyperspec.model import (
    Window,
    axis_values,
    signal_of,
    window_indices,
)
from hyperspec.steps.common.polynomials import scale_window
from hyperspec.steps.common.windows import fit_window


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


def edge_polynomials(
    ds: xr.Dataset, below: np.ndarray, above: np.ndarray, pre_degree: int, post_degree: int
) -> tuple[float, xr.DataArray, xr.DataArray]:
    """An origin, and each spectrum's `pre(E)` and `post(E) - pre(E)` in powers of `E - origin`."""
    origin = float(axis_values(ds)[below].mean())
    pre_fit = _fit_polynomial(ds, below, pre_degree, origin)
    post_fit = _fit_polynomial(ds, above, post_degree, origin)
    terms = max(pre_degree, post_degree) + 1
    rise = _pad_terms(post_fit, terms) - _pad_terms(pre_fit, terms)
    pre_fit, rise = (checkpoint_for_cube(fit, ds["signal"], "fitting the edge") for fit in (pre_fit, rise))
    return origin, pre_fit, rise


def _fit_polynomial(ds: xr.Dataset, indices: np.ndarray, degree: int, origin: float) -> xr.DataArray:
    """Coefficients of `(E - origin)**term`."""
    window = scale_window(axis_values(ds)[indices], degree, origin)
    fit = fit_window(ds, indices, window.position, degree)
    outputs = {"fit": Output(("term",))}
    to_axis = functools.partial(_change_basis, change=window.to_axis)
    return map_arrays(to_axis, fit, core=("term",), outputs=outputs)["fit"]


def _change_basis(fit: np.ndarray, change: np.ndarray) -> np.ndarray:
    return np.moveaxis(np.einsum("ij,j...->i...", change, np.moveaxis(fit, -1, 0)), 0, -1)


def _pad_terms(fit: xr.DataArray, terms: int) -> xr.DataArray:
    missing = terms - fit.sizes["term"]
    return fit.pad(term=(0, missing), constant_values=0.0) if missing else fit
