"""A cube that `normalize_edge` has made: what each pixel was divided by, and which pixels failed.

A mean of normalised spectra that weighs each by its divisor is the normalised mean of the spectra as they
were measured. Failed pixels belong in such a mean: to leave out the jumps that noise made small biases it.
"""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.engine import Output, map_arrays
from hyperspec.model import MAKER_ATTR, axis_units, axis_values, spectral_dim, units_of
from hyperspec.provenance import history

LONG_NAME = "Normalised absorbance"
STATUS = "normalization_status"
AREA = "edge_area"
JUMP_TERMS = ("edge_jump", "edge_jump_slope", "edge_jump_quadratic", "edge_jump_cubic")
"""The coefficients of `post(E) - pre(E)` in powers of `E - e0`."""
VARIABLES = (*JUMP_TERMS, AREA, "e0", STATUS)

_CLEAR_SIGMAS = 3.0
_LEAST_OF_LARGEST = 0.25  # a mean's divisor that shrinks further along the axis bends its spectrum


def divisor_terms(ds: xr.Dataset) -> list[xr.DataArray]:
    """What each spectrum was divided by, in powers of `E - e0`. Empty if `signal` is not such a quotient."""
    if "signal" not in ds or ds["signal"].attrs.get("long_name") != LONG_NAME:
        return []
    if AREA in ds:
        terms = [ds[AREA] / ds[AREA].attrs.get("width", 1.0)]
    else:
        same_axis = "e0" in ds and units_of(ds["e0"]) == axis_units(ds)
        names = JUMP_TERMS if same_axis and JUMP_TERMS[0] in ds else JUMP_TERMS[:1]
        terms = [ds[name] for name in names if name in ds]
    return terms if all(set(term.dims) <= set(ds["signal"].dims) for term in terms) else []


def divisor_origin(ds: xr.Dataset) -> xr.DataArray:
    """The `e0` of `divisor_terms`. Results that were joined may each have their own."""
    return xr.DataArray(ds["e0"].variable if len(divisor_terms(ds)) > 1 else 0.0)


def divisor_position(ds: xr.Dataset) -> xr.DataArray:
    """`E - e0`, for `divisor_terms`."""
    return xr.DataArray(axis_values(ds), dims=spectral_dim(ds)) - divisor_origin(ds)


def divisor(ds: xr.Dataset) -> xr.DataArray | None:
    """What each point of `signal` was divided by, in the same blocks. None if it is not normalised."""
    if not (terms := divisor_terms(ds)):
        return None
    outputs = {"divisor": Output()}
    return map_arrays(_divisor, ds["signal"], divisor_position(ds), *terms, outputs=outputs)["divisor"]


def succeeded(ds: xr.Dataset, name: Hashable = "signal") -> xr.DataArray | None:
    """True where the normalisation is sound, if the variable `name` rests on one."""
    if name != "signal" and not _is_made_from_normalized(ds, name):
        return None
    if STATUS in ds:
        return ds[STATUS] == 1
    return ds["edge_jump"] > 0 if "edge_jump" in ds else None  # the first release stored no status


def divisor_sums(weights: xr.DataArray, over: Sequence[Hashable]) -> dict[str, xr.DataArray]:
    """What `mean_divisor` needs to know of the `weights` that are not NaN."""
    return {
        "total": weights.sum(over, dtype=float),
        "count": weights.count(over),
        "negative_squares": (weights.clip(max=0) ** 2).sum(over, dtype=float),
    }


def mean_divisor(
    sums: Mapping[Any, xr.DataArray], ds: xr.Dataset
) -> tuple[xr.DataArray, dict[Hashable, Any]]:
    """What a weighted sum of spectra is divided by, and the attributes of the result.

    If even the mean has no clear jump, it is the number of spectra, which leaves the mean above the pre-edge.
    """
    count = sums["count"].where(sums["count"] > 0)
    mean = sums["total"] / count
    stderr = np.sqrt(2 * sums["negative_squares"]) / count  # only noise makes a jump negative
    unclear = (mean <= _CLEAR_SIGMAS * stderr) | (mean < _LEAST_OF_LARGEST * mean.max(spectral_dim(ds)))
    if not unclear.any():
        return mean * count, dict(ds["signal"].attrs)
    units = units_of(ds.get("edge_jump", ds["signal"]))
    return count, ds["signal"].attrs | {"long_name": "Absorbance above the pre-edge", "units": units}


def _is_made_from_normalized(ds: xr.Dataset, name: Hashable) -> bool:
    if name not in ds or name in VARIABLES:
        return False
    later = itertools.dropwhile(lambda entry: entry["use"] != "normalize_edge", history(ds))
    # A step that names its result may have been called both before and after.
    return any(
        entry["use"] == ds[name].attrs.get(MAKER_ATTR) and str(name).startswith(str(entry.get("name", "")))
        for entry in later
    )


def _divisor(block: np.ndarray, position: np.ndarray, *terms: np.ndarray) -> np.ndarray:
    total = terms[-1]
    for term in terms[-2::-1]:
        total = total * position + term
    return np.broadcast_to(total, block.shape).astype(np.result_type(block.dtype, np.float32))
