"""netCDF files, read block by block and written from a finished result."""

import contextlib
import dataclasses
import json
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, require
from hyperspec.io.containers import hdf
from hyperspec.io.containers.heaps import check_heaps
from hyperspec.io.formats import netcdf_names
from hyperspec.io.registry import only_file
from hyperspec.provenance import check_format, with_provenance
from hyperspec.store.destination import Destination
from hyperspec.store.opening import lazy_variable
from hyperspec.store.storable import make_storable

# The netCDF library is not thread-safe, and xarray's own lock does not cover all of opening and closing.
_LOCK = threading.RLock()
_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_LOADED_BYTES = 2**20


def sniff(path: Path, head: bytes) -> bool:
    if not head.startswith(hdf.SIGNATURE):
        return head.startswith(_CLASSIC)
    if b"_NCProperties" in head or path.suffix.lower() in (".nc", ".nc4"):
        return True
    return hdf.holds(path, head, lambda file: "_NCProperties" in file.attrs)


def read(paths: list[Path]) -> xr.Dataset:
    """Open a file lazily. No handle stays open: each block opens the file by its path."""
    path = only_file(paths, "netCDF")
    check_heaps(path)
    with _open_file(path) as stored:
        check_format(stored, path)
        _check_length(stored, path)
        variables = {}
        for name, variable in stored.variables.items():
            label = name in stored.xindexes or (name in stored.coords and variable.nbytes <= _LOADED_BYTES)
            if label or variable.dtype.kind not in "iufb" or variable.size <= 1:
                variables[name] = xr.Variable(variable.dims, variable.values, variable.attrs)
                continue
            chunks = variable.encoding.get("chunksizes") or (*[1] * (variable.ndim - 1), variable.shape[-1])
            native = [min(chunk, size) for chunk, size in zip(chunks, variable.shape, strict=True)]
            dims, blocks = tuple(map(str, variable.dims)), _Blocks(path, str(name))
            variables[name] = lazy_variable(
                blocks, dims, variable.shape, variable.dtype, native, [path], variable.attrs
            )
        ds = xr.Dataset(variables, attrs=stored.attrs).set_coords(list(stored.coords))
        return netcdf_names.restore_spaced_coordinates(ds)


def save_netcdf(ds: xr.Dataset, destination: Destination) -> None:
    """Compute a dataset into a netCDF-4 file, in bounded memory."""
    ds = make_storable(with_provenance(ds))
    netcdf_names.check_names(ds, destination.path)
    ready = destination.compute_once(ds)
    unused = {name: coord.variable for name, coord in ds.coords.items() if name not in ready.coords}
    ready = netcdf_names.demote_spaced_coordinates(make_storable(ready.assign_coords(unused)))
    holders: list[xr.Dataset | xr.Variable] = [ready, *ready.variables.values()]
    for holder in holders:
        holder.attrs = {key: _netcdf_attr(value) for key, value in holder.attrs.items()}
    with destination.staged_file() as file:
        _write(ready, file, destination.path)


def _write(ds: xr.Dataset, file: Path, shown: object) -> None:
    from xarray.backends import NetCDF4DataStore

    try:
        # A store of our own keeps the writing in this thread, whatever Dask scheduler is active.
        with _LOCK, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "endian-ness")  # Zarr spells out the native byte order
            with contextlib.closing(NetCDF4DataStore.open(file, mode="w", lock=False)) as store:
                ds.dump_to_store(store, writer=_BlockWriter())
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise HyperspecError(f"Cannot write {shown} as netCDF: {error}. Save it as .zarr instead.") from error


class _BlockWriter:
    def add(self, source: Any, target: Any) -> None:
        if hasattr(source, "dask"):
            source.store(target, lock=False, scheduler="synchronous")
        else:
            target[...] = source


def _netcdf_attr(value: Any) -> Any:
    """netCDF attributes hold text, numbers and flat lists of one of these. All else becomes JSON text."""
    kinds = {type(item) for item in value} if isinstance(value, list) else {type(value)}
    fits = kinds and (kinds <= {int, float} or kinds == {str})
    return value if fits or isinstance(value, str) else json.dumps(value)


@contextlib.contextmanager
def _open_file(path: Path) -> Iterator[xr.Dataset]:
    try:
        with _LOCK, xr.open_dataset(path, engine="netcdf4", cache=False) as ds:
            yield ds
    except HyperspecError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        raise HyperspecError(f"Cannot read {path} as netCDF: {error}. Check that it is whole.") from error


def _check_length(ds: xr.Dataset, path: Path) -> None:
    """The library reads the missing end of a classic file as zeros."""
    with open(path, "rb") as file:
        classic = file.read(4) in _CLASSIC
    needed = sum(v.size * np.dtype(v.encoding.get("dtype", "S1")).itemsize for v in ds.variables.values())
    require(not classic or path.stat().st_size >= needed, f"{path} is cut off. Copy it again.")


@dataclasses.dataclass(frozen=True)
class _Blocks:
    path: Path
    name: str

    def __call__(self, region: tuple[slice, ...]) -> np.ndarray:
        with _open_file(self.path) as ds:
            return ds.variables[self.name][region].values
