"""What the calibrations of both models share: their mark, their version and their labels."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.engine import is_lazy
from hyperspec.errors import require, warn
from hyperspec.model import spectral_dim
from hyperspec.provenance import history
from hyperspec.steps.registry import record_call

VERSION = 1
MIXTURE = "mixture"

_MAKERS = {"cls": ("calibrate_mixture", "quantify_mixture"), "pls": ("calibrate_pls", "quantify_pls")}

Described = Mapping[str, tuple[tuple[str, ...], Any, str]]
"""Variables without a unit, each as its dimensions, values and long name."""


def described(variables: Described) -> dict[str, xr.Variable]:
    return {
        name: xr.Variable(dims, values, {"units": "1", "long_name": text})
        for name, (dims, values, text) in variables.items()
    }


def marked(calibration: xr.Dataset, ds: xr.Dataset, model: str) -> xr.Dataset:
    """The calibration on the axis of the data, with what `checked_calibration` looks for."""
    dim = spectral_dim(ds)
    calibration["signal"].attrs["spectral_dim"] = dim
    attrs = {"calibration_model": model, "calibration_version": VERSION, "serds": int(_is_serds(ds))}
    return calibration.assign_coords({dim: ds[dim].variable}).assign_attrs(attrs)


def with_origin(calibration: xr.Dataset, ds: xr.Dataset, name: str, parameters: dict[str, Any]) -> xr.Dataset:
    """The calibration with the history and files of its spectra, but none of their other attributes."""
    source = xr.Dataset(attrs={"history": ds.attrs.get("history", "")})
    source.encoding = ds.encoding
    return record_call(calibration, source, name, parameters)


def checked_calibration(
    calibration: xr.Dataset, ds: xr.Dataset, model: str, needed: Iterable[str]
) -> xr.Dataset:
    """The variables in `needed`, in memory."""
    maker, kind = _MAKERS[model][0], calibration.attrs.get("calibration_model", model)
    other_maker, other_step = _MAKERS.get(kind, ("another release", "that release"))
    require(kind == model, f"The calibration is from {other_maker}. Apply it with {other_step}.")
    version = calibration.attrs.get("calibration_version", VERSION)
    require(
        isinstance(version, int | np.integer) and version <= VERSION,
        f"The calibration has format version {version}, and this hyperspec reads up to version {VERSION}. "
        "Upgrade hyperspec.",
    )
    absent = [name for name in needed if name not in calibration]
    require(not absent, f"This is not a calibration: it lacks {', '.join(absent)}. Give a result of {maker}.")
    if bool(calibration.attrs.get("serds", _is_serds(ds))) != _is_serds(ds):
        has, lacks = ("data", "calibration") if _is_serds(ds) else ("calibration", "data")
        warn(f"The {has} went through serds, and the {lacks} did not. Both must be differences, or neither.")
    chosen = calibration[list(needed)]
    return chosen.compute(scheduler="synchronous") if is_lazy(chosen) else chosen  # a cluster may not see it


def _is_serds(ds: xr.Dataset) -> bool:
    return any(entry["use"] == "serds" for entry in history(ds))
