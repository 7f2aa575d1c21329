"""The mask of valid pixels and the arctan ratio map."""

import numpy as np
import xarray as xr

from hyperspec.engine import warn_if_empty
from hyperspec.model import Window, float_dtype, signal_of, with_labels
from hyperspec.steps.arguments import also_accepts
from hyperspec.steps.common.edge_lines import warn_if_raw
from hyperspec.steps.common.names import require_free_name
from hyperspec.steps.common.windows import describe_window, warn_if_cut, window_image
from hyperspec.steps.registry import step


@step(per_spectrum=True, keeps_signal=True)
@also_accepts(window="at")
def mask_valid(ds: xr.Dataset, at: Window, limits: tuple[float, float]) -> xr.Dataset:
    """Add `valid`: true where the absorbance is high enough to be sample and low enough to be trusted.

    Parameters
    ----------
    at
        The energy, or window of energies, at which the absorbance is judged: usually the strongest peak.
    limits
        The lowest and highest valid absorbance, ends included. Nothing is masked: `signal` stays as it is.
    """
    level = window_image(ds, at, "at").astype(float_dtype(signal_of(ds).dtype))
    valid = (level >= min(limits)) & (level <= max(limits))
    valid = warn_if_empty(
        valid,
        f"mask_valid: the mask is empty{{}}: no pixel has an absorbance of {min(limits):g} to "
        f"{max(limits):g} at {describe_window(at)}. Change at or limits, and mask before normalising.",
    )
    return ds.assign(valid=with_labels(valid, "1", "Valid pixel"))


@step(per_spectrum=True, keeps_signal=True)
@also_accepts(pre="pre_edge")
def ratio_map(
    ds: xr.Dataset,
    numerator: Window,
    denominator: Window,
    pre_edge: Window | None = None,
    name: str = "ratio",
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
    return ds.assign(
        {
            name: with_labels(
                angle,
                "rad",
                f"Arctan ratio of {describe_window(numerator)} to {describe_window(denominator)}",
            )
        }
    )
