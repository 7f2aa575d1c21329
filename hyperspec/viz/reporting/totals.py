"""Everything in a report that is counted or averaged over all the data, in one pass."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.curves import normalized
from hyperspec.engine.progress import compute
from hyperspec.viz.contents import is_numeric
from hyperspec.viz.source import Source
from hyperspec.viz.style import categories


@dataclasses.dataclass
class Totals:
    """By variable. Quantities are taken over valid spectra, and counts over all of them."""

    missing: dict[str, xr.DataArray] = dataclasses.field(default_factory=dict)
    flags: dict[str, dict[str, xr.DataArray]] = dataclasses.field(default_factory=dict)
    ranges: dict[str, list[xr.DataArray]] = dataclasses.field(default_factory=dict)
    """The lowest, the mean and the highest value."""
    means: dict[str, xr.DataArray] = dataclasses.field(default_factory=dict)
    """Over the image where there is one. Otherwise of `signal` alone, over all its spectra."""
    divisors: dict[str, xr.DataArray] = dataclasses.field(default_factory=dict)
    """The sums of what a normalised `signal` was divided by."""


def add_up(source: Source) -> Totals:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # all-NaN slices give NaN, which is reported
        totals = _planned(source)
        arrays = [*totals.missing.values(), *totals.means.values(), *totals.divisors.values()]
        arrays += [count for counts in totals.flags.values() for count in counts.values()]
        arrays += [part for parts in totals.ranges.values() for part in parts]
        if lazy := [array for array in arrays if array.chunks is not None]:
            for array, values in zip(lazy, compute([one.data for one in lazy], "summing up"), strict=True):
                array.data = np.asarray(values)
        if totals.divisors:
            scale, labels = normalized.mean_divisor(totals.divisors, source.ds)
            totals.means["signal"] = (totals.means["signal"] / scale).assign_attrs(labels)
    return totals


def _flags(source: Source, array: xr.DataArray, names: dict[Any, str]) -> dict[str, xr.DataArray]:
    """Where each flag is set. Empty background cannot be normalised, and must not count as a failure."""
    flags = {text: array == value for value, text in names.items()}
    if array.name != normalized.STATUS or not source.contents.has_mask:
        return flags
    inside = source.valid_only(array, {}).notnull()
    return {text: flag & inside for text, flag in flags.items()} | {"outside the valid mask": ~inside}


def _planned(source: Source) -> Totals:
    contents, totals = source.contents, Totals()
    for name in map(str, contents.ds.data_vars):
        if not is_numeric(contents.ds[name]):
            continue
        array = source.result(name).reset_coords(drop=True)
        across = [dim for dim in contents.dims if dim in array.dims]
        if names := categories(array):
            summed = [*across, *{contents.spectral} & set(array.dims)]
            totals.flags[name] = {
                text: flag.sum(summed) for text, flag in _flags(source, array, names).items()
            }
            continue
        finite = xr.ufuncs.isfinite(array)
        totals.missing[name] = (~finite).sum()
        if not across or (contents.spectral in array.dims and name != "signal"):
            continue
        over = contents.image or across
        if name == "signal" and (divisor := normalized.divisor(source.ds)) is not None:
            weights = source.valid_only(divisor.reset_coords(drop=True).where(finite), {})
            totals.means[name] = (array * weights).sum(over, dtype=float)  # divided once it is computed
            totals.divisors = normalized.divisor_sums(weights, over)
            continue
        kept = source.masked(array.where(finite), {})
        if name != "signal":
            totals.ranges[name] = [kept.min(across), kept.mean(across, dtype=float), kept.max(across)]
        if set(over) <= set(across) and (name == "signal" or (contents.image and contents.series in across)):
            totals.means[name] = kept.mean(over, dtype=float).assign_attrs(array.attrs)
    return totals
