"""What the calibrations of both models share: their labels, their origin and the note of SERDS."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from hyperspec.errors import warn
from hyperspec.model import spectral_dim
from hyperspec.provenance import history
from hyperspec.steps.common.saved_models import Kind, mark_model, read_model
from hyperspec.steps.registry import record_call

MIXTURE = "mixture"

VariableTable = Mapping[str, tuple[tuple[str, ...], Any, str]]
"""Variables without a unit, each as its dimensions, values and long name."""


def label_variables(variables: VariableTable) -> dict[str, xr.Variable]:
    return {
        name: xr.Variable(dims, values, {"units": "1", "long_name": text})
        for name, (dims, values, text) in variables.items()
    }


def finish_calibration(calibration: xr.Dataset, ds: xr.Dataset, kind: Kind) -> xr.Dataset:
    """The calibration on the axis of the data, with what `checked_calibration` looks for."""
    dim = spectral_dim(ds)
    calibration["signal"].attrs["spectral_dim"] = dim
    calibration = calibration.assign_coords({dim: ds[dim].variable})
    return mark_model(calibration, kind).assign_attrs(serds=int(_is_serds(ds)))


def with_origin(calibration: xr.Dataset, ds: xr.Dataset, name: str, parameters: dict[str, Any]) -> xr.Dataset:
    """The calibration with the history and files of its spectra, but none of their other attributes."""
    source = xr.Dataset(attrs={"history": ds.attrs.get("history", "")})
    source.encoding = ds.encoding
    return record_call(calibration, source, name, parameters)


def checked_calibration(
    calibration: xr.Dataset, ds: xr.Dataset, kind: Kind, needed: Sequence[str]
) -> xr.Dataset:
    """The variables in `needed`, in memory, with a warning if only it or only the data had serds."""
    calibration = read_model(calibration, kind, needed)
    if bool(calibration.attrs.get("serds", _is_serds(ds))) != _is_serds(ds):
        has, lacks = ("data", "calibration") if _is_serds(ds) else ("calibration", "data")
        warn(f"The {has} went through serds, and the {lacks} did not. Both must be differences, or neither.")
    return calibration


def _is_serds(ds: xr.Dataset) -> bool:
    return any(entry["use"] == "serds" for entry in history(ds))
