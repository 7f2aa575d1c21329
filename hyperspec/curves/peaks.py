"""The curves of a peak fit, rebuilt from its parameters."""

import functools
import json

import numpy as np
import xarray as xr

from hyperspec.curves.shapes import BACKGROUND_TERMS, shape_code
from hyperspec.engine import Output, map_spectra
from hyperspec.errors import require
from hyperspec.kernels.peak_shapes import SLOTS, components
from hyperspec.model import axis_values, signal_of, spectral_dim


def with_fitted_curves(ds: xr.Dataset) -> xr.Dataset:
    """A result of `fit_peaks`, with `model`, `residual`, `fit_background` and each `component`."""
    require("fit_parameters" in ds and "peak" in ds.dims, "There is no fit to rebuild. Run fit_peaks first.")
    dim, table = spectral_dim(ds), ds["fit_parameters"]
    shapes, kind = json.loads(table.attrs["shapes"]), table.attrs["background"]
    rebuild = functools.partial(
        _rebuild_block,
        axis=axis_values(ds),
        shapes=np.array([shape_code(shapes[name], dim) for name in ds["peak"].values], np.int64),
        background=int(kind == "exponential"),
        origin=float(table.attrs["background_origin"]),
    )
    outputs = {
        "model": Output((dim,), long_name="Fitted model"),
        "residual": Output((dim,), long_name="Signal minus fitted model"),
        "fit_background": Output((dim,), long_name="Fitted background"),
        "component": Output(("peak", dim), long_name="Fitted peak"),
    }
    extras = [table.transpose(..., "peak", "peak_parameter"), *(ds[name] for name in BACKGROUND_TERMS[kind])]
    return ds.assign(
        map_spectra(rebuild, signal_of(ds), *extras, outputs=outputs, sizes={"peak": ds.sizes["peak"]})
    )


def _rebuild_block(
    spectra: np.ndarray,
    table: np.ndarray,
    *terms: np.ndarray,
    axis: np.ndarray,
    shapes: np.ndarray,
    background: int,
    origin: float,
) -> tuple[np.ndarray, ...]:
    values = np.zeros((len(spectra), shapes.size * SLOTS + 2))
    values[:, :-2] = table.reshape(len(spectra), -1)
    for slot, term in enumerate(terms):
        values[:, slot - 2] = term
    parts = components(axis, values, shapes, background, origin)
    model = parts.sum(axis=1)
    return model, spectra - model, parts[:, -1], parts[:, :-1]
