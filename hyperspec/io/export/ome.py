"""OME-Zarr 0.4 for napari and Fiji. The root also holds the whole dataset, as xarray lays it out."""

import math
import re
import warnings
from pathlib import Path
from typing import Any

import dask.array
import numcodecs
import numpy as np
import xarray as xr
import zarr

from hyperspec.errors import HyperspecError, import_extra, warn
from hyperspec.io.export.cells import units_in_cells
from hyperspec.io.export.planes import Planes, image_names
from hyperspec.io.export.selection import compute_variables
from hyperspec.model import FRAME_DIMS
from hyperspec.provenance import FORMAT_ATTR, with_provenance
from hyperspec.store.destination import Destination
from hyperspec.store.storable import escape_names, make_storable
from hyperspec.units import conversion_factor

_VERSION = "0.4"  # on Zarr 2, which readers have supported the longest
_FORMAT_WITHOUT_CHECKSUMS = 1
_TILE = 1024
_SMALLEST_LEVEL = 256
_UNEVEN = 0.25  # of a step: stages and clocks report with some jitter
_UNITS = {"t": ("s", "second"), "y": ("µm", "micrometer"), "x": ("µm", "micrometer")}
_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
_NESTED_KEYS: Any = {"name": "v2", "separator": "/"}


def find_obstacle(ds: xr.Dataset, destination: Destination) -> str | None:
    """Why this dataset cannot go there as OME-Zarr, if it cannot."""
    if not image_names(ds):
        return "The dataset holds no image on 'y' and 'x'."
    if destination.place.is_remote:
        return "OME-Zarr is written to a disk only. Export it there, and copy it."
    try:
        _library()
    except HyperspecError as error:
        return str(error)
    return None


def save_ome_zarr(ds: xr.Dataset, destination: Destination) -> None:
    """Write a dataset for which `find_obstacle` finds none."""
    names = image_names(ds)
    ds = make_storable(with_provenance(ds))
    lazy_labels = [str(name) for name, coord in ds.coords.items() if coord.chunks]
    computed = compute_variables(ds.reset_coords(lazy_labels), [*map(str, ds), *lazy_labels], destination)
    ready = ds.copy()
    for name in (*ds.data_vars, *lazy_labels):
        ready.variables[name].data = computed.variables[name].data
    ready = make_storable(ready)
    ready.attrs = {key: value for key, value in ds.attrs.items() if key not in ("multiscales", "omero")}
    ready.attrs[FORMAT_ATTR] = _FORMAT_WITHOUT_CHECKSUMS
    planes = Planes.of(ready, names)
    stored, _ = escape_names(ready)
    shared = planes.is_one_variable and names == ["signal"]
    with destination.staged_file() as folder, destination.place.explained("write"):
        paths = _level_paths(planes, stored, shared)
        _describe_image(folder, planes, paths, names[0] if len(names) == 1 else "maps")
        described = _open_root(folder).attrs.asdict()  # xarray replaces the attributes
        _write_variables(folder, stored.drop_vars("signal") if shared else stored)
        levels = [_open_level(folder, path, stored["signal"] if path == "signal" else None) for path in paths]
        ranges = _write_levels(levels, planes)
        omero: Any = {"version": _VERSION, "channels": list(map(_channel_settings, planes.labels, ranges))}
        _open_root(folder).attrs.update({**described, "omero": omero})
        zarr.consolidate_metadata(folder, zarr_format=2)


def _library() -> Any:
    return import_extra("ngff_zarr", "ome", "OME-Zarr")


def _open_root(folder: Path) -> zarr.Group:
    return zarr.open_group(folder, mode="r+", zarr_format=2, use_consolidated=False)


def _compressor() -> Any:
    return numcodecs.Blosc("lz4", 5, numcodecs.Blosc.SHUFFLE)


def _level_paths(planes: Planes, ds: xr.Dataset, shared: bool) -> list[str]:
    """The levels lie in groups, where xarray does not take them for variables."""
    longest = max(planes.sizes[axis] for axis in FRAME_DIMS)
    count = max(2, 1 + math.ceil(math.log2(longest / _SMALLEST_LEVEL)))
    stem = "scale"
    while any(re.fullmatch(rf"{stem}\d+", str(name).lower()) for name in ds.variables):
        stem += "_"
    return ["signal" if shared and not level else f"{stem}{level}/image" for level in range(count)]


def _describe_image(folder: Path, planes: Planes, paths: list[str], name: str) -> None:
    """Have the library write the metadata and the empty levels. Its own halving would spread NaN."""
    ngff, sizes = _library(), planes.sizes
    grids = {axis: _find_grid(planes, axis) for axis in sizes}
    images, datasets = [], []
    for level, path in enumerate(paths):
        shape, scale, shift = [], {}, {}
        for axis, (start, step, _) in grids.items():
            factor = 2**level if axis in FRAME_DIMS else 1
            shape.append(-(-sizes[axis] // factor))
            scale[axis], shift[axis] = step * factor, start + step * (factor - 1) / 2
        empty = dask.array.empty(shape, dtype=planes.dtype, chunks=(*[1] * (len(shape) - 2), _TILE, _TILE))
        images.append(ngff.NgffImage(empty, list(sizes), scale, shift, name))
        changes = [ngff.Scale(list(scale.values())), ngff.Translation(list(shift.values()))]
        datasets.append(ngff.Dataset(path=path, coordinateTransformations=changes))
    axes = [ngff.Axis(name=axis, type=_TYPES[axis], unit=unit) for axis, (_, _, unit) in grids.items()]
    metadata = ngff.Metadata(axes=axes, datasets=datasets, coordinateTransformations=None, name=name)
    ngff.to_ome_zarr(
        folder,
        ngff.NgffMultiscales(images, metadata),
        version=_VERSION,
        metadata_only=True,
        consolidate_metadata=False,
        compressor=_compressor(),
    )


def _find_grid(planes: Planes, axis: str) -> tuple[float, float, str | None]:
    """The first position, the step and their unit. An axis that has no even step is counted instead."""
    if axis not in _UNITS:
        return 0.0, 1.0, None
    coordinate, (ours, theirs) = planes.arrays[0][planes.dims[axis]], _UNITS[axis]
    values, factor = coordinate.values, conversion_factor(units_in_cells(coordinate), ours)
    if values.dtype.kind in "mM" and axis == "t":
        values, factor = (values - values[0]) / np.timedelta64(1, "s"), 1.0
    if not factor or values.size < 2 or values.dtype.kind not in "iuf":
        return 0.0, 1.0, None
    positions = values.astype(float) * factor
    even, step = np.linspace(positions[0], positions[-1], positions.size, retstep=True)
    if not np.abs(positions - even).max() < _UNEVEN * abs(step):
        if axis in FRAME_DIMS:
            warn(f"The {axis} positions are not evenly spaced, so viewers get no pixel size along {axis}.")
        return 0.0, 1.0, None
    # Viewers expect a positive step, so a falling axis is measured from its first point.
    return float(positions[0]) if step > 0 else 0.0, abs(float(step)), theirs


def _write_variables(folder: Path, ds: xr.Dataset) -> None:
    encoding: dict[Any, Any] = {name: {"compressors": _compressor()} for name in ds.variables}
    lazy = {name: v.chunk(_even_chunks(v)) for name, v in ds.variables.items() if v.chunks}
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "variable .* has data in the form of a dask array with dtype=object"
        )
        pending = ds.assign(lazy).to_zarr(
            folder,
            mode="a",
            zarr_format=2,
            encoding=encoding,
            consolidated=False,
            write_empty_chunks=True,
            compute=False,
        )
    pending.compute(scheduler="synchronous")  # in this process, whose disk holds the scratch store


def _even_chunks(variable: xr.Variable) -> dict[Any, int]:
    return {dim: max(*sizes, 1) for dim, sizes in variable.chunksizes.items()}


def _open_level(folder: Path, path: str, variable: xr.DataArray | None) -> zarr.Array:
    level = zarr.open_array(folder / path, mode="r+", zarr_format=2)
    if variable is not None:
        level = zarr.create_array(
            folder / path,
            shape=level.shape,
            dtype=level.dtype,
            chunks=level.chunks,
            compressors=_compressor(),
            # xarray reads Zarr 2's fill value as missing, and a count of 0 is not.
            fill_value=np.nan if level.dtype.kind == "f" else None,
            attributes={**variable.attrs, "_ARRAY_DIMENSIONS": list(map(str, variable.dims))},
            chunk_key_encoding=_NESTED_KEYS,
            zarr_format=2,
            overwrite=True,
        )
    return level.with_config({"write_empty_chunks": True})


def _write_levels(levels: list[zarr.Array], planes: Planes) -> np.ndarray:
    """Fill the pyramid, and return the lowest and highest finite value of each channel."""
    leading = list(planes.sizes)[:-2]
    ranges = np.tile([np.inf, -np.inf], (len(planes.labels), 1))
    for index, plane in planes:
        finite, known = plane[np.isfinite(plane)], ranges[index["c"]]
        if finite.size:
            known[:] = min(known[0], finite.min()), max(known[1], finite.max())
        for number, level in enumerate(levels):
            plane = _halve(plane) if number else plane
            level[tuple(index[axis] for axis in leading)] = plane
    return ranges


def _halve(plane: np.ndarray) -> np.ndarray:
    """The mean of the finite values in each square of four pixels, and NaN where there is none."""
    padded = np.pad(plane.astype(float), [(0, size % 2) for size in plane.shape], constant_values=np.nan)
    finite = np.isfinite(padded)
    padded[~finite] = 0
    corners = [np.s_[row::2, column::2] for row in (0, 1) for column in (0, 1)]
    with np.errstate(invalid="ignore"):
        mean: Any = sum(padded[c] for c in corners) / sum(finite[c].astype(np.uint8) for c in corners)
    return (mean if plane.dtype.kind == "f" else np.rint(mean)).astype(plane.dtype)


def _channel_settings(label: str, limits: np.ndarray) -> dict[str, Any]:
    low, high = map(float, limits) if np.isfinite(limits).all() else (0.0, 1.0)
    high = high if high > low else low + max(1.0, abs(low))
    window = {"min": low, "max": high, "start": low, "end": high}
    return {"label": label, "color": "FFFFFF", "active": True, "window": window}
