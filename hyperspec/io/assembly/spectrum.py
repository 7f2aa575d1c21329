"""One spectrum as plain arrays: a dataset for each of ten thousand files costs more than reading them."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import require
from hyperspec.model import find_spectral_dim

Labelled = tuple[np.ndarray, dict[str, Any]]
"""Values and their attributes."""


@dataclasses.dataclass
class Spectrum:
    """`variables` are scalars or lie along the axis. `coords` are scalars or lie along it too."""

    dim: str
    axis: np.ndarray
    axis_attrs: dict[str, Any]
    variables: dict[str, Labelled]
    coords: dict[str, Labelled] = dataclasses.field(default_factory=dict)
    attrs: dict[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def from_dataset(cls, ds: xr.Dataset, shown: object) -> "Spectrum":
        require("signal" in ds, f"{shown} holds results and no spectra. Open it by itself.")
        dim = str(find_spectral_dim(ds["signal"]))
        count = ds["signal"].size // max(ds.sizes.get(dim, 1), 1)
        require(count == 1, f"{shown} holds {count} spectra, not one. Open it by itself.")
        ds = ds.squeeze([other for other in ds["signal"].dims if other != dim])
        kept = {str(n): (v.values, v.attrs) for n, v in ds.variables.items() if v.dims in ((), (dim,))}
        axis, axis_attrs = kept.pop(dim, (np.arange(ds.sizes[dim]), {}))
        coords = {name: kept.pop(name) for name in list(kept) if name in ds.coords}
        coords.pop("spectrum", None)
        return cls(dim, axis, axis_attrs, kept, coords, ds.attrs)

    def to_dataset(self) -> xr.Dataset:
        def variables(items: dict[str, Labelled]) -> dict[str, xr.Variable]:
            return {n: xr.Variable((self.dim,) * v.ndim, v, attrs) for n, (v, attrs) in items.items()}

        coords = variables({self.dim: (self.axis, self.axis_attrs), **self.coords})
        return xr.Dataset(variables(self.variables), coords, self.attrs)
