"""Open arrays in files lazily, in blocks that the planner can choose again."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import xarray as xr
from dask.tokenize import tokenize

from hyperspec.engine.chunks import reading_chunks
from hyperspec.engine.graph import Reader, lazy_array
from hyperspec.errors import HyperspecError, require
from hyperspec.places import Location, Place
from hyperspec.provenance import check_format
from hyperspec.store.storable import restore_names
from hyperspec.store.zarr_arrays import ZarrArray

_LOADED_BYTES = 2**20  # coordinates up to this size are read at once


def lazy_variable(
    read: Reader,
    dims: Sequence[str],
    shape: Sequence[int],
    dtype: Any,
    native: Sequence[int],
    files: Iterable[Place | str | os.PathLike[str]],
    attrs: Mapping[str, Any] | None = None,
) -> xr.Variable:
    """A variable whose blocks `read(tuple of slices)` returns.

    `native` is the smallest piece that can be read without waste, such as `(1, ny, nx)` for a file of frames.
    `files` are those that `read` opens; Dask tells a changed file from its earlier self by them.
    """
    places = tuple(map(Place.at, files))
    stamps = [(place.path, None if place.is_remote else os.stat(place.path).st_mtime_ns) for place in places]
    chunks = reading_chunks(tuple(dims), shape, dtype, tuple(native))
    data = lazy_array(read, tuple(shape), dtype, chunks, tuple(native), tokenize(read, stamps), places)
    return xr.Variable(dims, data, attrs)


def is_whole_store(path: Location) -> bool:
    """Whether a finished Zarr store is here. hyperspec writes a store's root file last."""
    store = Place.at(path)
    return (store / "zarr.json").exists() or (store / ".zgroup").exists()


def open_store(path: Place | str, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """A Zarr store, written by hyperspec or by plain xarray."""
    store = Place.at(path, storage_options)
    try:
        with (
            store.explained("open", "It must be a Zarr store of labelled arrays."),
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
            options = dict(store.options) if store.options else None
            ds = xr.open_zarr(store.path, chunks=None, storage_options=options, decode_timedelta=None)
    except HyperspecError:
        if store.is_remote and not is_whole_store(store):
            require(store.children(), f"{store} does not exist. Check the address and the credentials.")
            raise HyperspecError(
                f"{store} is unfinished, or no Zarr store: it lacks zarr.json, which is written last. "
                "Wait for the run that writes it, or run that command again."
            ) from None
        raise
    check_format(ds, store)
    for name, variable in ds.variables.items():
        if name in ds.xindexes:
            continue
        if variable.dtype.kind not in "iufb" or variable.size <= 1 or _is_small_label(ds, name):
            variable.load()
            continue
        native = variable.encoding["chunks"]
        native = tuple(min(n, size) for n, size in zip(native, variable.shape, strict=True))
        if _is_stored_as_is(variable):
            read, files = ZarrArray(store, str(name)).read, [store if store.is_remote else store / str(name)]
            dims = tuple(map(str, variable.dims))
            variable.data = lazy_variable(read, dims, variable.shape, variable.dtype, native, files).data
        else:
            chunks = reading_chunks(variable.dims, variable.shape, variable.dtype, native)
            variable.data = variable.chunk(dict(zip(variable.dims, chunks, strict=True))).data
    for variable in ds.variables.values():
        variable.encoding = {}
    return restore_names(ds)


def _is_small_label(ds: xr.Dataset, name: Any) -> bool:
    return name in ds.coords and ds.variables[name].nbytes <= _LOADED_BYTES


def _is_stored_as_is(variable: xr.Variable) -> bool:
    """Whether xarray's decoding (scale, offset, fill value) leaves the stored numbers alone."""
    encoding = variable.encoding
    fill = encoding.get("_FillValue")
    decoded = {"scale_factor", "add_offset", "missing_value", "_Unsigned"} & set(encoding)
    return not decoded and encoding.get("dtype") == variable.dtype and (fill is None or fill != fill)
