"""Open arrays in files lazily, in blocks that the planner can choose again."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import xarray as xr
from dask.tokenize import tokenize
from zarr.errors import ContainsArrayError

from hyperspec.engine.chunks import reading_chunks
from hyperspec.engine.graph import Reader, lazy_array
from hyperspec.errors import HyperspecError, require
from hyperspec.places import Location, Place
from hyperspec.provenance import check_format
from hyperspec.store.checksums import DamagedStoreError
from hyperspec.store.seal import read_seal
from hyperspec.store.storable import restore_names
from hyperspec.store.zarr_arrays import ZarrArray, open_group, reading_store

_BARE_ARRAY = "{} is a single Zarr array, with no labels. Open the Zarr store that holds it."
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
    places = tuple(Place.at(file).on_disk for file in files)
    stamps = [(place.path, None if place.is_remote else os.stat(place.path).st_mtime_ns) for place in places]
    chunks = reading_chunks(tuple(dims), shape, dtype, tuple(native))
    data = lazy_array(read, tuple(shape), dtype, chunks, tuple(native), tokenize(read, stamps), places)
    return xr.Variable(dims, data, attrs)


def is_whole_store(path: Location) -> bool:
    """Whether a finished Zarr store is here. hyperspec writes a store's root file last."""
    store = Place.at(path)
    return (store / "zarr.json").exists() or (store / ".zgroup").exists()


def _require_whole(store: Place) -> None:
    """Say so if a store is absent, or still being written."""
    if not is_whole_store(store):
        require(
            not store.name.lower().endswith(".zip"), f"{store} is a zip file. Download it, and open that."
        )
        require(not (store / ".zarray").exists(), _BARE_ARRAY.format(store))
        require(store.children(), f"The Zarr store {store} does not exist, or is empty. Check the address.")
        raise HyperspecError(
            f"{store} is unfinished, or no Zarr store: it lacks zarr.json (.zgroup in Zarr 2), which is "
            "written last. Wait for the run that writes it, repeat that with --overwrite, or copy it again."
        )


def root_attributes(store: Place) -> dict[str, Any]:
    """What a store says of itself, which tells how it is to be opened."""
    if (seal := read_seal(store)) is not None:
        return seal.attrs
    try:
        return dict(open_group(store).attrs)
    except HyperspecError as error:
        _require_whole(store)
        require(not isinstance(error.__cause__, ContainsArrayError), _BARE_ARRAY.format(store))
        raise


def open_store(
    path: Place | str, storage_options: Mapping[str, Any] | None = None, group: str = ""
) -> xr.Dataset:
    """A Zarr store, or a group in one, written by hyperspec or by plain xarray."""
    root = Place.at(path, storage_options)
    store = root / group if group else root
    seal = read_seal(store)
    if seal is not None:
        # Blocks are decoded by each array's own metadata. The attributes are taken from the root's copy.
        if faults := seal.metadata_faults(ignoring=("attributes",)):
            raise DamagedStoreError.about(faults)
        root, group = store, ""  # a sealed group is a whole store of its own
    try:
        with (
            store.explained("open", "It must be a Zarr store of labelled arrays."),
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
            readable = reading_store(root, seal is not None)
            ds = xr.open_zarr(readable, group or None, chunks=None, decode_timedelta=None)
            check_format(ds, store)
            for name in ds.variables.keys() - ds.xindexes.keys():
                _load_or_chunk(ds, name, ZarrArray(store, str(name), seal is not None))
    except HyperspecError:
        _require_whole(store)
        raise
    for variable in ds.variables.values():
        variable.encoding = {}
    return restore_names(_in_native_byte_order(ds))


def _load_or_chunk(ds: xr.Dataset, name: Any, array: ZarrArray) -> None:
    variable = ds.variables[name]
    if variable.dtype.kind not in "iufb" or variable.size <= 1 or _is_small_label(ds, name):
        variable.load()
        return
    native = tuple(min(n, size) for n, size in zip(variable.encoding["chunks"], variable.shape, strict=True))
    if _is_stored_as_is(variable):
        files = [array.store if array.store.is_remote else array.store / array.name]
        dims, dtype = tuple(map(str, variable.dims)), variable.dtype.newbyteorder("=")
        variable.data = lazy_variable(array.read, dims, variable.shape, dtype, native, files).data
    else:
        chunks = reading_chunks(variable.dims, variable.shape, variable.dtype, native)
        variable.data = variable.chunk(dict(zip(variable.dims, chunks, strict=True))).data


def _in_native_byte_order(ds: xr.Dataset) -> xr.Dataset:
    """Neither Numba nor pandas takes any other."""
    foreign = {name: v for name, v in ds.variables.items() if not getattr(v.dtype, "isnative", True)}
    turned = {name: v.astype(v.dtype.newbyteorder("=")) for name, v in foreign.items()}
    labels = {name: variable for name, variable in turned.items() if name in ds.coords}
    return ds.assign_coords(labels).assign({name: turned[name] for name in turned.keys() - labels})


def _is_small_label(ds: xr.Dataset, name: Any) -> bool:
    return name in ds.coords and ds.variables[name].nbytes <= _LOADED_BYTES


def _is_stored_as_is(variable: xr.Variable) -> bool:
    """Whether xarray's decoding (scale, offset, fill value) leaves the stored numbers alone."""
    encoding = variable.encoding
    fill = encoding.get("_FillValue")
    decoded = {"scale_factor", "add_offset", "missing_value", "_Unsigned"} & set(encoding)
    return not decoded and encoding.get("dtype") == variable.dtype and (fill is None or fill != fill)
