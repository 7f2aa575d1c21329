"""The spectra to decompose: whole in each block, read once for each pass, and seen in float64 tiles."""

import dataclasses
import functools
import importlib
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr

from hyperspec.engine import Output, compute, map_spectra, single_threaded_blas, sum_blocks, with_whole_axes
from hyperspec.errors import require
from hyperspec.model import flag_attrs, signal_of, spectral_dim
from hyperspec.steps.common.masks import usable_masks
from hyperspec.store import learned, scratch_for_passes, settle

OK, MASKED, MISSING_POINTS = 1, 2, 3
STATUS = Output((), np.uint8, "1", "Status", flag_attrs("masked", "missing_points"))

_TILE_VALUES = 2**17  # stays in the cache
_LEAST_TILE_ROWS = 256  # fewer slow down a matrix product


@dataclasses.dataclass(frozen=True)
class Source:
    """Block functions are called as `func(spectra, valid)`, on `(n, points)` and `(n,)`."""

    signal: xr.DataArray
    valid: xr.DataArray

    @classmethod
    def prepared(cls, ds: xr.Dataset, result_dims: Sequence[str] = ()) -> tuple[xr.Dataset, "Source"]:
        """The dataset and its spectra, with the passes that earlier steps need done once."""
        ds = settle(ds)
        return ds, cls.of(ds, result_dims)._settled()

    @classmethod
    def of(cls, ds: xr.Dataset, result_dims: Sequence[str] = ()) -> "Source":
        """Computes nothing. `result_dims` are those that the step will add."""
        signal = signal_of(ds)
        for dim in result_dims:
            require(dim not in signal.dims, f"signal has a dimension {dim!r}, as the result will. Rename it.")
        signal = signal.drop_vars(result_dims, errors="ignore")
        if signal.chunks is not None:
            whole = [signal.dims.index(spectral_dim(ds))]
            signal = signal.copy(data=with_whole_axes(signal.data, whole, False))
        valid = next((mask.variable for mask in usable_masks(ds)), xr.Variable((), True))
        return cls(signal, xr.DataArray(valid))

    @property
    def dim(self) -> str:
        return spectral_dim(self.signal)

    @property
    def points(self) -> int:
        return self.signal.sizes[self.dim]

    @property
    def others(self) -> list[Hashable]:
        """In the order that numbers the spectra, whatever that of the data."""
        return sorted((dim for dim in self.signal.dims if dim != self.dim), key=str)

    def _settled(self) -> "Source":
        ds = settle(xr.Dataset({"signal": self.signal.variable, "valid": self.valid.variable}))
        valid = ds["valid"]
        if valid.chunks is not None and valid.data.npartitions == 1:  # each pass would find it again
            (valid,) = compute([valid], "finding the mask")
        return Source(self.signal.copy(deep=False, data=ds["signal"].data), valid)

    def learn(self, name: str, learn: Callable[["Source"], xr.Dataset]) -> xr.Dataset:
        """`learn(source)`. Frames that it would turn into spectra for each pass are turned once, on disk."""

        def run() -> xr.Dataset:
            importlib.import_module("scipy.linalg")  # first, so that the limit covers its BLAS too
            with single_threaded_blas(), scratch_for_passes(self.signal) as on_disk:
                return learn(self._settled() if on_disk else self)

        return learned(name, run)

    def map(self, func: Any, outputs: Mapping[str, Output], **sizes: int) -> dict[str, xr.DataArray]:
        return map_spectra(func, self.signal, self.valid, outputs=outputs, sizes=sizes, contiguous=False)

    def total(self, func: Callable[..., np.ndarray], rows: int, columns: int, *maps: xr.DataArray) -> Any:
        """The sum over blocks of the tables `func(spectra, valid, *maps)`, lazy if the data is."""
        over, sizes = tuple(self.others), {"table row": rows, "table column": columns}
        flat = functools.partial(_on_rows, func=func)
        return sum_blocks(flat, self.signal, self.valid, *maps, over=over, core=(self.dim,), sizes=sizes).data


def compute_arrays(arrays: Sequence[Any], label: str) -> Sequence[np.ndarray]:
    """The arrays in memory, from one pass over the data."""
    return compute(arrays, label) if any(map(dask.is_dask_collection, arrays)) else arrays


def tiles(
    spectra: np.ndarray, valid: np.ndarray, channels: np.ndarray, origin: Any = None
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Some rows, their `channels` in float64 less `origin`, and which are usable. The others are zero."""
    chosen = slice(None) if channels.all() else np.flatnonzero(channels)
    step, ones = max(_TILE_VALUES // channels.size, _LEAST_TILE_ROWS), np.ones(channels.sum())
    for start in range(0, len(spectra), step):
        rows = slice(start, start + step)
        if valid[rows].any():
            tile = spectra[rows, chosen].astype(np.float64)
            if origin is not None:
                tile -= origin
            usable = valid[rows] & np.isfinite(tile @ ones)
            if not usable.all():
                np.copyto(tile, 0.0, where=~usable[:, None])
            yield rows, tile, usable


def per_spectrum(
    spectra: np.ndarray, valid: np.ndarray, channels: np.ndarray, func: Callable[..., Any], width: int
) -> tuple[np.ndarray, np.ndarray]:
    """The `width` numbers that `func(tile)` gives for each spectrum, NaN if it is left out, and a status."""
    values, status = np.full((len(spectra), width), np.nan, spectra.dtype), np.full(len(spectra), MASKED)
    for rows, tile, usable in tiles(spectra, valid, channels):
        np.copyto(values[rows], func(tile), "same_kind", where=usable[:, None])
        status[rows] = np.where(usable, OK, np.where(valid[rows], MISSING_POINTS, MASKED))
    return values, status


def on_axis(values: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """Spectra on the channels in use, spread over the whole axis with NaN in the others."""
    spread = np.full((*values.shape[:-1], channels.size), np.nan)
    spread[..., channels] = values
    return spread


def labelled_dataset(variables: Mapping[str, tuple[Any, np.ndarray, str, str]]) -> xr.Dataset:
    """A dataset from the dimensions, values, units and long name of each variable."""
    return xr.Dataset({k: (d, v, {"units": u, "long_name": n}) for k, (d, v, u, n) in variables.items()})


def with_results(ds: xr.Dataset, model: xr.Dataset, maps: Mapping[str, xr.DataArray]) -> xr.Dataset:
    """The dataset with these results in place of earlier ones, numbered from 1 along their dimensions."""
    dims = [dim for dim in model.dims if dim != spectral_dim(ds)]
    numbers = {
        dim: (dim, np.arange(1, model.sizes[dim] + 1), {"units": "1", "long_name": f"Number of the {dim}"})
        for dim in dims
    }
    kept = ds.drop_dims(dims, errors="ignore").drop_vars([*dims, *model.coords], errors="ignore")
    return kept.assign(model.data_vars).assign(maps).assign_coords(numbers)


def _on_rows(block: np.ndarray, *maps: np.ndarray, func: Callable[..., np.ndarray]) -> np.ndarray:
    rows = (np.broadcast_to(values, block.shape[:-1]).ravel() for values in maps)
    return func(block.reshape(-1, block.shape[-1]), *rows)
