"""Reads and computes no more of a dataset than the picture in hand needs."""

from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from hyperspec.curves import normalized
from hyperspec.engine.graph import source_of
from hyperspec.errors import HyperspecError
from hyperspec.provenance import history
from hyperspec.store.stages import settle
from hyperspec.viz.contents import Contents, Layer
from hyperspec.viz.fits import UNMIXING_VARIABLES, fit_variables, has_compounds, has_model, spectrum_parts
from hyperspec.viz.style import categories

Place = Mapping[Hashable, Any]

_KEPT_BYTES = 256 * 2**20


class Source:
    """A dataset, with what has been computed of it so far."""

    def __init__(self, contents: Contents) -> None:
        self.contents = contents
        self.ds = settle(contents.ds).copy(deep=False)
        self._fit = self._fit_settings()
        status = [normalized.STATUS] * (normalized.STATUS in self.ds)
        for name in ["valid"] * contents.has_mask + status + contents.conditions():
            self.keep([name])

    def is_pending(self, name: str) -> bool:
        """Whether showing all of a variable means running a step on all the data."""
        variable = self.ds.variables[name]
        return variable.chunks is not None and source_of(variable.data) is None

    def result(self, name: str) -> xr.DataArray:
        """A variable. One that is still to be computed is kept, along with the rest of its fit."""
        if self.is_pending(name) and self.contents.spectral not in self.ds[name].dims:
            together = fit_variables(self.ds)
            self.keep(together if name in together else [name])
        return self.ds[name]

    def layer(self, layer: Layer, place: Place, masked: bool) -> xr.DataArray:
        """A layer at a place, loaded. If `masked`, quantities are NaN outside `valid`."""
        array = self.result(layer.name).isel({**place, **layer.index}, missing_dims="ignore")
        if masked or not self.contents.has_mask:  # without a mask, there is no switch to hide failed pixels
            return self.masked(array.compute(), place).compute()
        return array.compute()

    def error(self, layer: Layer, place: Place) -> xr.DataArray | None:
        """The standard error of a layer, if it has one."""
        name = f"{layer.name}_stderr"
        return self.layer(Layer(name, name, layer.index), place, False) if name in self.ds else None

    def masked(self, array: xr.DataArray, place: Place) -> xr.DataArray:
        """A quantity taken at `place`, with NaN outside `valid` and where its normalisation has failed.

        Flags stay whole: they say why.
        """
        if categories(array):
            return array
        return _kept(self.valid_only(array, place), normalized.succeeded(self.ds, array.name), place)

    def valid_only(self, array: xr.DataArray, place: Place) -> xr.DataArray:
        """A quantity taken at `place`, with NaN outside `valid`."""
        return _kept(array, self.ds["valid"] if self.contents.has_mask else None, place)

    def valid(self, place: Place) -> xr.DataArray:
        return self.ds["valid"].isel(place, missing_dims="ignore").reset_coords(drop=True).compute()

    def spectrum(self, place: Place) -> xr.Dataset:
        """One spectrum with its baseline and fit, loaded."""
        return self._cut(place, load=True)

    def mean(self, place: Place, inside: xr.DataArray) -> xr.Dataset:
        """The mean of `spectrum_parts` over the spectra at `place` where `inside` is true.

        Normalised spectra are weighed by their jumps, which averages first and normalises after.
        """
        parts = spectrum_parts(self._cut(place, load=False))
        # Every curve must be a mean over the same spectra, or the fit would not belong to the data.
        counted = parts.where(inside & parts.get("residual", parts["data"]).notnull())
        divisor = normalized.divisor(self.ds.isel(place))
        if divisor is None:
            return counted.astype(float).mean(inside.dims, keep_attrs=True).compute()
        weights = divisor.where(counted["data"].notnull())
        sums = xr.Dataset(normalized.divisor_sums(weights, inside.dims)).compute()
        total = (counted.astype(float) * weights).sum(inside.dims).compute()
        scale, labels = normalized.mean_divisor(dict(sums.data_vars), self.ds)
        mean = total / scale
        mean["data"].attrs = labels
        return mean

    def _cut(self, place: Place, load: bool) -> xr.Dataset:
        refit = self._fit is not None and self.is_pending("fit_parameters")
        names = ["signal", "baseline", *([self._fit.get("sigma")] if refit else fit_variables(self.ds))]
        names += UNMIXING_VARIABLES if has_compounds(self.ds) else ()
        cut = self.ds[[name for name in names if name in self.ds.data_vars]].isel(place)
        cut = cut.compute() if load else cut
        return cut.hs.fit_peaks(**self._fit) if refit else cut

    def _fit_settings(self) -> Any:
        """The arguments of a lazy fit, with which one spectrum can be fitted without its whole block.

        They count only if they give the very same Dask array, so no later change to the data goes unseen.
        """
        fits = [entry for entry in history(self.ds) if entry.pop("use") == "fit_peaks"]
        if not (fits and has_model(self.ds) and self.is_pending("fit_parameters")):
            return None
        try:
            again = self.ds.hs.fit_peaks(**fits[-1])["fit_parameters"]
        except HyperspecError:
            return None
        same = again.chunks is not None and again.data.name == self.ds["fit_parameters"].data.name
        return fits[-1] if same else None

    def keep(self, names: list[str]) -> None:
        """Load these variables, unless they are large."""
        wanted = self.ds[names]
        if wanted.nbytes <= _KEPT_BYTES:
            loaded = wanted.compute()
            for name in names:
                self.ds[name] = loaded.variables[name]


def _kept(array: xr.DataArray, mask: xr.DataArray | None, place: Place) -> xr.DataArray:
    if mask is None:
        return array
    here = mask.variable.isel(place, missing_dims="ignore")
    return array.where(here).assign_attrs(array.attrs) if set(here.dims) <= set(array.dims) else array
