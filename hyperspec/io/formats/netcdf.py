"""netCDF files, read block by block and written from a finished result."""

import contextlib
import dataclasses
import json
import mmap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import NetCDF4DataStore
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from hyperspec.errors import HyperspecError, require
from hyperspec.io.assembly.series import Regions
from hyperspec.io.containers import hdf
from hyperspec.io.containers.heaps import check_heaps
from hyperspec.io.formats import netcdf_names
from hyperspec.io.registry import only_file
from hyperspec.provenance import FORMAT_ATTR, check_format, with_provenance
from hyperspec.store.destination import Destination
from hyperspec.store.opening import lazy_variable
from hyperspec.store.storable import make_storable

# The netCDF library is not thread-safe. xarray's lock keeps its readers in other threads out too, and we
# hold it from opening to closing. It is not re-entrant, so nothing under it may read another netCDF file.
_LOCK = NETCDF4_PYTHON_LOCK
_ROOT = "root"
_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_LOADED_BYTES = 2**20


def sniff(path: Path, head: bytes) -> bool:
    if not head.startswith(hdf.SIGNATURE):
        return head.startswith(_CLASSIC)
    if b"_NCProperties" in head or path.suffix.lower() in (".nc", ".nc4"):
        return True
    return hdf.holds(path, head, lambda file: "_NCProperties" in file.attrs)


def read(paths: list[Path], *, region: str | int | None = None, groups: bool = False) -> xr.Dataset | Regions:
    """Open a file lazily. No handle stays open: each block opens the file by its path.

    The groups of a tree are regions. A root with variables of its own stands for the file, unless a `region`
    or all `groups` are asked for.
    """
    path = only_file(paths, "netCDF")
    check_heaps(path)
    with _open_file(path) as file:
        root = _read_group(file, path, "")
        if root.data_vars and region is None and not groups:
            return root
        found = dict(_read_below(file, file, path, root))
    if not found:
        require(root.variables or FORMAT_ATTR in root.attrs, f"{path} is a netCDF file with no variables.")
        return root
    found = {"/" if _ROOT in found else _ROOT: root, **found} if root.data_vars else found
    return {name: ds.copy for name, ds in found.items()}


def _read_below(file: Any, group: Any, path: Path, parent: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    """Each group with data below this one. As in xarray's trees, it inherits the indexes above it."""
    for child in group.groups.values():
        ds = _read_group(file, path, child.path)
        inherited = {
            name: parent.variables[name]
            for name in parent.xindexes
            if name not in ds.variables and ds.sizes.get(name, parent.sizes[name]) == parent.sizes[name]
        }
        ds = ds.assign_coords(inherited)
        if ds.data_vars:
            yield child.path.lstrip("/"), ds
        yield from _read_below(file, child, path, ds)


def _read_group(file: Any, path: Path, group: str) -> xr.Dataset:
    stored = _decode(file, group)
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
        dims, blocks = tuple(map(str, variable.dims)), _Blocks(path, group, str(name))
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
    unused = {name: c.variable.compute() for name, c in ds.coords.items() if name not in ready.coords}
    ready = netcdf_names.demote_spaced_coordinates(make_storable(ready.assign_coords(unused)))
    for variable in ready.variables.values():
        if variable.chunks is None:
            variable.load()  # xarray may have left it in its file, and would wait for the lock
    holders: list[xr.Dataset | xr.Variable] = [ready, *ready.variables.values()]
    for holder in holders:
        holder.attrs = {key: _netcdf_attr(value) for key, value in holder.attrs.items()}
    with destination.staged_file() as file:
        _write(ready, file, destination.path)


def _write(ds: xr.Dataset, file: Path, shown: object) -> None:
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
def _open_file(path: Path) -> Iterator[Any]:
    import netCDF4

    try:
        with _LOCK, _map_hdf5(path) as memory:
            name = str(path) if memory is None else "mapped.nc"
            with netCDF4.Dataset(name, memory=memory) as file:
                yield file
    except HyperspecError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise HyperspecError(f"Cannot read {path} as netCDF: {cause}. Check that it is whole.") from error


def _map_hdf5(path: Path) -> contextlib.AbstractContextManager[Any]:
    """The file as memory, of which only the pages that are read get loaded. None for a classic file.

    HDF5 shares its state among all handles of one file, and closing one leaves the others with dangling
    pointers to text. It shares nothing with a file in memory.
    """
    with open(path, "rb") as file:
        if file.read(4) in _CLASSIC:
            return contextlib.nullcontext()
        # Not closed by hand: after a failed opening, the library keeps its view of the memory.
        return contextlib.nullcontext(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))


def _decode(file: Any, group: str) -> xr.Dataset:
    """A group of an open file. `_open_file` holds the lock and does the closing."""
    return xr.open_dataset(NetCDF4DataStore(file, group=group or "/", mode="r", lock=False), cache=False)


def _check_length(ds: xr.Dataset, path: Path) -> None:
    """The library reads the missing end of a classic file as zeros."""
    with open(path, "rb") as file:
        classic = file.read(4) in _CLASSIC
    needed = sum(v.size * np.dtype(v.encoding.get("dtype", "S1")).itemsize for v in ds.variables.values())
    require(not classic or path.stat().st_size >= needed, f"{path} is cut off. Copy it again.")


@dataclasses.dataclass(frozen=True)
class _Blocks:
    path: Path
    group: str
    name: str

    def __call__(self, region: tuple[slice, ...]) -> np.ndarray:
        with _open_file(self.path) as file:
            return _decode(file, self.group).variables[self.name][region].values
