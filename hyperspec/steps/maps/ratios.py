"""The mask of valid pixels and the arctan ratio map."""

import functools
import math
import operator
from collections.abc import Sequence

import numpy as np
import xarray as xr

from hyperspec.engine import Output, warn_if_empty
from hyperspec.errors import require
from hyperspec.model import Window, float_dtype, signal_of, window_indices, with_labels
from hyperspec.steps.arguments import also_accepts
from hyperspec.steps.common.edge_lines import warn_if_raw
from hyperspec.steps.common.error_maps import (
    Response,
    Weigher,
    drop_old_errors,
    standard_errors,
    without_errors,
)
from hyperspec.steps.common.names import require_free_name
from hyperspec.steps.common.windows import describe_window, warn_if_cut, window_image
from hyperspec.steps.registry import step

_SIGMAS_95 = 1.96
_ANY_ANGLE = math.pi / math.sqrt(3)  # the standard deviation of an angle that is drawn at random


@step(per_spectrum=lambda arguments: arguments.get("max_error") is None, keeps_signal=True)
@also_accepts(window="at")
def mask_valid(
    ds: xr.Dataset,
    at: Window,
    limits: tuple[float, float] | None = None,
    *,
    max_error: float | None = None,
    pre_edge: Window | None = None,
    min_rise: float | None = None,
    post: Window | None = None,
) -> xr.Dataset:
    """Add `valid`: true where the absorbance is high enough to be sample and low enough to be trusted.

    Parameters
    ----------
    at
        The energy, or window of energies, at which the absorbance is judged: usually the strongest peak.
    limits
        The lowest and highest valid absorbance, ends included. Nothing is masked: `signal` stays as it is.
    max_error
        The largest tolerated standard error of that absorbance, as a share of it, such as 0.05. The limits
        then follow from the stack's own noise: a thin pixel absorbs too little, and a thick one passes too
        little light. With `limits` as well, a pixel must pass both.
    pre_edge, min_rise
        With a window below the edge, `max_error` judges the rise from there to `at`, which only the element
        causes. `min_rise` is then the least such rise. `limits` still judge the whole absorbance.
    post
        Where that rise is taken, in place of `at`. A window over the peaks of all phases favours none.
    """
    require(
        limits is not None or max_error is not None or min_rise is not None,
        "give limits, the lowest and highest valid absorbance, or max_error, the largest relative error.",
    )
    level = window_image(ds, at, "at").astype(float_dtype(signal_of(ds).dtype))
    require(min_rise is None or pre_edge is not None, "min_rise needs pre_edge, the window to rise from.")
    require(
        pre_edge is None or min_rise is not None or max_error is not None,
        "pre_edge is for min_rise or max_error. Give one of them, or leave it out.",
    )
    require(post is None or pre_edge is not None, "post needs pre_edge, the window to rise from.")
    rise = level if post is None else window_image(ds, post, "post")
    if pre_edge is not None:
        rise = rise - window_image(ds, pre_edge, "pre_edge")
    tests, wanted = [], []
    if min_rise is not None:
        tests.append(rise >= min_rise)
        wanted.append(f"that rises by {min_rise:g}")
    if limits is not None:
        tests.append((level >= min(limits)) & (level <= max(limits)))
        wanted.append(f"of {min(limits):g} to {max(limits):g}")
    if max_error is not None:
        require(0 < max_error < 1, f"max_error is a share of the absorbance, from 0 to 1, not {max_error:g}.")
        windows = [at] if pre_edge is None else [at if post is None else post, pre_edge]
        tests.append(_error_of(ds, windows, _level_response) < max_error * rise)
        wanted.append(f"with a relative error below {max_error:g}")
    valid = warn_if_empty(
        functools.reduce(operator.and_, tests),
        f"mask_valid: the mask is empty{{}}: no pixel has an absorbance {' '.join(wanted)} at "
        f"{describe_window(at)}. Change at or {'limits' if max_error is None else 'max_error'}, "
        "and mask before normalising.",
    )
    return ds.assign(valid=with_labels(valid, "1", "Valid pixel"))


@step(per_spectrum=without_errors, keeps_signal=True)
@also_accepts(pre="pre_edge")
def ratio_map(
    ds: xr.Dataset,
    numerator: Window,
    denominator: Window,
    pre_edge: Window | None = None,
    name: str = "ratio",
    *,
    errors: bool = False,
) -> xr.Dataset:
    """Add `arctan2(N - P, D - P)` in radians, from the mean absorbance in three windows.

    It does not depend on thickness and, unlike the plain ratio, has symmetric noise. The map is not masked.

    Parameters
    ----------
    numerator, denominator
        The energies or windows of N and D.
    pre_edge
        The window of P. Without it, P is zero.
    name
        The name of the new variable.
    errors
        Also add `<name>_stderr`, from noise that is learned on the stack. It takes a pass over all frames.
    """
    require_free_name(ds, name)
    warn_if_raw(ds, "ratio_map")
    top, bottom = window_image(ds, numerator, "numerator"), window_image(ds, denominator, "denominator")
    warn_if_cut(ds, numerator, "ratio_map: numerator")
    warn_if_cut(ds, denominator, "ratio_map: denominator")
    if pre_edge is not None:
        level = window_image(ds, pre_edge, "pre_edge")
        top, bottom = top - level, bottom - level
    angle = xr.ufuncs.arctan2(top, bottom).where((top != 0) | (bottom != 0), np.nan)  # 0 / 0 has no angle
    angle = angle.astype(float_dtype(signal_of(ds).dtype))
    label = f"ratio of {describe_window(numerator)} to {describe_window(denominator)}"
    results = {name: with_labels(angle, "rad", f"Arctan {label}")}
    if errors:
        require_free_name(ds, f"{name}_stderr")
        windows = [numerator, denominator, *([] if pre_edge is None else [pre_edge])]
        error = _angle_error(_error_of(ds, windows, _ratio_response)).where(angle.notnull())
        results[f"{name}_stderr"] = with_labels(error, "rad", f"Standard error of the arctan {label}")
    return drop_old_errors(ds, name).assign(results)


def _error_of(ds: xr.Dataset, windows: Sequence[Window], weigh: Weigher) -> xr.DataArray:
    """The standard error of a function of the means in these windows, which may overlap."""
    each = [window_indices(ds, window) for window in windows]
    indices = np.unique(np.concatenate(each))
    weigh = functools.partial(weigh, members=np.array([np.isin(indices, own) for own in each]))
    return standard_errors(ds, indices, weigh, outputs={"error": Output()})["error"]


def _angle_error(first_order: xr.DataArray) -> xr.DataArray:
    """The 95 % interval is the angle under which the noise about (D, N) is seen from the origin.

    Where the origin lies within that noise, as it does in a pixel without the element, any angle will do.
    """
    sine = _SIGMAS_95 * first_order
    return (xr.ufuncs.arcsin(sine.clip(max=1)) / _SIGMAS_95).where(~(sine >= 1), _ANY_ANGLE)


def _mean_weights(spectra: np.ndarray, members: np.ndarray) -> np.ndarray:
    """(window, point, pixel): the weights that give the mean of each window's finite values."""
    counted = members[:, :, None] & np.isfinite(spectra.T)
    return counted / np.maximum(counted.sum(axis=1, keepdims=True), 1)


def _level_response(spectra: np.ndarray, members: np.ndarray) -> list[Response]:
    """Of the first window's mean, less that of the second if there is one."""
    weights = _mean_weights(spectra, members)
    return [Response(weights[0] - weights[1:].sum(axis=0))]


def _ratio_response(spectra: np.ndarray, members: np.ndarray) -> list[Response]:
    weights = _mean_weights(spectra, members)
    if len(weights) == 3:
        weights = weights[:2] - weights[2]
    top, bottom = (weights * np.where(np.isfinite(spectra.T), spectra.T, 0)).sum(axis=1)
    return [Response((bottom * weights[0] - top * weights[1]) / (top**2 + bottom**2))]
