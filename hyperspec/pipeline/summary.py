"""A few numbers that sum up a result, for a table with one row a store."""

import os
import uuid
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from hyperspec.io.export.small_files import csv_bytes
from hyperspec.model import SPECTRAL_AXES, find_spectral_dim
from hyperspec.places import Place

SUMMARY_NAME = "summary.csv"

_LARGEST_VARIABLE = 2**24
_MOST_LABELS = 50
_DRIFT = ("shift_y", "shift_x")


def key_figures(ds: xr.Dataset) -> dict[str, float]:
    """Each result's value, share of true, or median over valid pixels; and the largest drift."""
    spectral = {*SPECTRAL_AXES, find_spectral_dim(ds["signal"]) if "signal" in ds else None}
    small = [k for k, v in ds.data_vars.items() if v.dtype.kind in "fb" and v.size <= _LARGEST_VARIABLE]
    ds = ds[[name for name in small if name in _DRIFT or not spectral & set(ds[name].dims)]]
    ds, figures = ds.compute(scheduler="synchronous"), {}
    for name, array in ds.data_vars.items():
        if "valid" in ds and name != "valid" and set(ds["valid"].dims) <= set(array.dims):
            array = array.where(ds["valid"])
        for key, part in _split_by_label(str(name), array):
            values = part.values[np.isfinite(part.values)]
            if name in _DRIFT:
                heading, sum_up = f"largest {key}", lambda shifts: np.abs(shifts).max()
            elif ds[name].dtype.kind == "b":
                heading, sum_up = f"share {key}", np.mean
            else:
                heading, sum_up = f"median {key}" if part.ndim else key, np.median
            figures[heading] = float(sum_up(values)) if values.size else np.nan
    return figures


def _split_by_label(name: str, array: xr.DataArray) -> Iterator[tuple[str, xr.DataArray]]:
    """The parts of an array along peaks, compounds and the like, over which a median would mean nothing."""
    own = [dim for dim in array.dims if dim not in ("spectrum", "time", "y", "x", *SPECTRAL_AXES)]
    if not own:
        yield name, array
    elif len(own) == 1 and array[own[0]].dtype.kind in "OU" and array.sizes[own[0]] <= _MOST_LABELS:
        for number, label in enumerate(array[own[0]].values):
            yield f"{name} {label}", array.isel({own[0]: number})


def write_summary(table: pd.DataFrame, out: Place) -> None:
    content = csv_bytes(list(table.columns), table.to_dict("records"))
    if out.is_remote:
        (out / SUMMARY_NAME).write(content)
        return
    new = out / f".{uuid.uuid4().hex}.csv"  # several jobs may share the folder
    new.write(content)
    os.replace(new.path, (out / SUMMARY_NAME).path)
