"""OME-Zarr (NGFF 0.1 to 0.5): the full resolution of each image, with its positions."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
import zarr

from hyperspec.errors import HyperspecError, require
from hyperspec.io.assembly.energies import in_standard_units
from hyperspec.io.assembly.names import unique_labels
from hyperspec.model import FRAME_DIMS, axis_coordinate
from hyperspec.places import Place
from hyperspec.provenance import FORMAT_ATTR
from hyperspec.store.opening import lazy_variable, open_store
from hyperspec.store.zarr_arrays import ZarrArray, open_group
from hyperspec.units import conversion_factor

_LAYOUTS = ("multiscales", "plate", "well", "bioformats2raw.layout")
_LISTS = {"plate": "wells", "well": "images"}
_KINDS = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
_ENERGY_LABEL = re.compile(r"\s*(?:(?:E|energy)\s*[=:]?\s*)?(\d+(?:\.\d*)?)\s*(k?eV)\s*", re.IGNORECASE)


class _Axis(NamedTuple):
    name: str
    kind: str | None
    unit: str | None
    positions: np.ndarray


def is_ome(attrs: Mapping[str, Any]) -> bool:
    """Whether these attributes of a root group are those of OME-Zarr."""
    nested = attrs.get("ome")
    if isinstance(nested, Mapping):
        return any(key in nested for key in ("version", *_LAYOUTS))
    # A table of results may well have a note called "plate" or "well".
    return (
        "multiscales" in attrs
        or "bioformats2raw.layout" in attrs
        or any(isinstance(attrs.get(k), Mapping) and v in attrs[k] for k, v in _LISTS.items())
    )


def open_images(store: Place) -> dict[str, xr.Dataset]:
    """Each image as a lazy dataset, by its name. The fields of a plate are named as in "A/1/0"."""
    root = open_group(store)
    if FORMAT_ATTR in root.attrs and any(True for _ in root.array_keys()):
        return {"data": _open_export(store, root)}
    with _explained(store):
        found = list(_find_images(root, ""))
        require(found, f"{store} is OME-Zarr, but holds no image.")
        names = unique_labels([name for name, *_ in found])
        return {name: _open_image(store, root, *image[1:]) for name, image in zip(names, found, strict=True)}


def _open_export(store: Place, root: zarr.Group) -> xr.Dataset:
    """hyperspec's export holds the whole dataset beside the image, and leaves no chunk unwritten."""
    with _explained(store):
        if root.metadata.zarr_format == 2 and any(True for _ in root.group_keys()):
            for name, array in root.arrays():
                whole = array.size == 0 or array.nchunks_initialized == array.nchunks
                require(whole, f"{store} has lost files of {name!r}. Copy it again.")
    ds = open_store(store)
    ds.attrs = {key: value for key, value in ds.attrs.items() if key not in ("multiscales", "omero")}
    return ds


@contextlib.contextmanager
def _explained(store: Place) -> Iterator[None]:
    """The metadata is free JSON, in which any entry may be missing or of another type."""
    with store.explained("open", "Check that this OME-Zarr store is whole."):
        try:
            yield
        except HyperspecError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
            raise HyperspecError(
                f"{store} is damaged OME-Zarr: {cause}. Copy it again, or export it again."
            ) from error


def _ome_attrs(group: Any) -> Mapping[str, Any]:
    return group.attrs.get("ome", group.attrs)


def _find_images(root: zarr.Group, path: str) -> Iterator[tuple[str, str, Mapping[str, Any], Any]]:
    """The name, group, entry of `multiscales` and channel settings of each image at or below a group."""
    attrs = _ome_attrs(root[path] if path else root)
    if "multiscales" in attrs:
        several = len(attrs["multiscales"]) > 1
        for number, image in enumerate(attrs["multiscales"]):
            own_name = str(image.get("name") or number)
            name = _join(path, own_name) if several else path or "data"
            yield name, path, image, attrs.get("omero")
        return
    if "plate" in attrs:
        below = [well["path"] for well in attrs["plate"]["wells"]]
    elif "well" in attrs:
        below = [field["path"] for field in attrs["well"]["images"]]
    elif "bioformats2raw.layout" in attrs and not path:
        below = _list_series(root)
    else:
        raise KeyError(_join(path, "multiscales"))
    for name in below:
        yield from _find_images(root, _join(path, _checked_path(name)))


def _list_series(root: zarr.Group) -> list[str]:
    if "OME" in root and "series" in _ome_attrs(root["OME"]):
        return list(_ome_attrs(root["OME"])["series"])
    count = 0
    while str(count) in root:  # a web server gives no listing
        count += 1
    return [str(number) for number in range(count)]


def _join(group: str, name: str) -> str:
    return f"{group}/{name}" if group else name


def _checked_path(path: str) -> str:
    parts = [part for part in path.replace("\\", "/").split("/") if part not in ("", ".")]
    if not parts or ".." in parts:
        raise ValueError(f"the path {path!r} does not lead into the store")
    return "/".join(parts)


def _open_image(store: Place, root: zarr.Group, group: str, image: Any, omero: Any) -> xr.Dataset:
    require(
        "coordinateSystems" not in image,
        f"{store} is OME-Zarr 0.6 or later, and hyperspec reads up to 0.5. Export it as 0.4 or 0.5.",
    )
    if not image["datasets"]:
        raise ValueError("an image lists no resolution")
    level = image["datasets"][0]  # the specification puts the largest first
    path = _join(group, _checked_path(level["path"]))
    array = root[path]
    if not isinstance(array, zarr.Array) or array.dtype.kind not in "iufb" or not array.size:
        raise ValueError(f"{path!r} is no array of real numbers")
    axes = _read_axes(image, level, array.shape)
    labels = _channel_labels(omero, axes)
    dims = _name_dims(axes, labels)
    files = [store if store.is_remote else store / path]
    native = [min(chunk, size) for chunk, size in zip(array.chunks, array.shape, strict=True)]
    attrs = {"units": "1", "long_name": "Intensity"}
    dtype = array.dtype.newbyteorder("=")
    signal = lazy_variable(ZarrArray(store, path).read, dims, array.shape, dtype, native, files, attrs)
    ds = xr.Dataset({"signal": signal})
    for dim, axis in zip(dims, axes, strict=True):
        ds = ds.assign_coords(_coordinates(dim, axis, labels))
    # Many writers pad every image to five axes. Only a position with a unit says something.
    for dim, axis in zip(dims, axes, strict=True):
        if axis.positions.size == 1 and dim not in (*FRAME_DIMS, "energy", "channel"):
            ds = ds.isel({dim: 0}, drop=axis.unit is None)
    return ds


def _read_axes(image: Mapping[str, Any], level: Mapping[str, Any], shape: tuple[int, ...]) -> list[_Axis]:
    # Versions before 0.3 have no axes, and 0.3 has their names alone.
    listed = image.get("axes", list("tczyx")[-len(shape) :])
    entries = [{"name": entry} if isinstance(entry, str) else entry for entry in listed]
    names = [str(entry["name"]) for entry in entries]
    if not len(set(names)) == len(names) == len(shape) >= 2:
        raise ValueError(f"the axes {names} do not fit an image of shape {shape}")
    scale, shift = np.ones(len(shape)), np.zeros(len(shape))
    for holder in (level, image):  # in the order in which they apply
        for change in holder.get("coordinateTransformations") or ():
            if change["type"] == "scale":
                factors = _vector(change, len(shape))
                scale, shift = scale * factors, shift * factors
            elif change["type"] == "translation":
                shift = shift + _vector(change, len(shape))
            elif change["type"] != "identity":
                raise ValueError(f"the transformation {change['type']!r} is not a scale or a translation")
    axes = []
    for name, entry, size, step, start in zip(names, entries, shape, scale, shift, strict=True):
        kind, unit = entry.get("type") or _KINDS.get(name.lower()), entry.get("unit")
        if step == 0 and size > 1 and kind != "channel":
            # That is what some writers put for an unknown step.
            step, start, unit = np.float64(1), np.float64(0), None
        axes.append(_Axis(name, kind, str(unit) if unit else None, start + step * np.arange(float(size))))
    return axes


def _vector(change: Mapping[str, Any], length: int) -> np.ndarray:
    values = np.asarray(change[change["type"]], float)
    if values.shape != (length,) or not np.isfinite(values).all():
        raise ValueError(f"the {change['type']} {change[change['type']]} is not {length} numbers")
    return values


def _channel_labels(omero: Any, axes: list[_Axis]) -> list[str]:
    """A label for each channel, or none. Display settings that do not fit are no reason to refuse."""
    size = next((axis.positions.size for axis in axes if axis.kind == "channel"), None)
    channels = omero.get("channels") if isinstance(omero, Mapping) else None
    if not isinstance(channels, list) or len(channels) != size:
        return []
    labels = [channel.get("label") if isinstance(channel, Mapping) else None for channel in channels]
    return [str(label) for label in labels] if all(labels) else []


def _energies(axis: _Axis, labels: list[str]) -> np.ndarray | None:
    """In eV, where the axis or every channel's label states an energy with its unit."""
    if factor := conversion_factor(axis.unit or "", "eV"):
        return axis.positions * factor
    matches = [match for match in map(_ENERGY_LABEL.fullmatch, labels) if match]
    if axis.kind != "channel" or len(matches) != axis.positions.size:
        return None
    return np.array([in_standard_units(np.array([float(m[1])]), m[2])[0][0] for m in matches])


def _name_dims(axes: list[_Axis], labels: list[str]) -> list[str]:
    """hyperspec's name for each axis. The stack runs along the channels, else a custom axis, else z."""
    names = ["time" if axis.kind == "time" else axis.name for axis in axes]
    spaces = [n for n, axis in enumerate(axes) if axis.kind == "space"]
    plane = [n for dim in FRAME_DIMS for n, name in enumerate(names) if name.lower() == dim]
    if len(plane) != 2:
        plane = spaces[-2:] if len(spaces) >= 2 else [len(axes) - 2, len(axes) - 1]
    names[plane[0]], names[plane[1]] = FRAME_DIMS
    others = [n for n, axis in enumerate(axes) if n not in plane and axis.kind != "time"]
    has_energies = {n: _energies(axes[n], labels) is not None for n in others}
    others.sort(key=lambda n: (axes[n].positions.size == 1, not has_energies[n], n in spaces))
    for n in others:
        if names[n] in ("channel", "energy"):
            names[n] = "c"
    if others and (has_energies[others[0]] or axes[others[0]].positions.size > 1):
        names[others[0]] = "energy" if has_energies[others[0]] else "channel"
    if len(set(names)) < len(names):
        raise ValueError(f"the axes {[axis.name for axis in axes]} repeat a kind")
    return names


def _coordinates(dim: str, axis: _Axis, labels: list[str]) -> dict[str, xr.Variable]:
    if dim == "energy":
        return {dim: axis_coordinate(dim, _energies(axis, labels))}
    coords = {}
    if dim == "channel":
        coords[dim] = axis_coordinate(dim, np.arange(axis.positions.size))
    if axis.kind == "channel":
        if labels:
            attrs = {"units": "1", "long_name": "Channel name"}
            coords["channel_name"] = xr.Variable(dim, np.array(labels, object), attrs)
    elif dim != "channel":
        coords[dim] = _positions(dim, axis, "Time" if dim == "time" else dim)
    elif axis.unit:
        coords["channel_position" if axis.name in ("channel", "energy") else axis.name] = _positions(
            dim, axis, axis.name
        )
    return coords


def _is_count(axis: _Axis) -> bool:
    return np.array_equal(axis.positions, np.arange(axis.positions.size))


def _positions(dim: str, axis: _Axis, long_name: str) -> xr.Variable:
    """Lengths in micrometres and times in seconds, as from every reader."""
    standard = "s" if axis.kind == "time" else "µm"
    factor = conversion_factor(axis.unit or "", standard)
    units = standard if factor else axis.unit or ("pixel" if dim in FRAME_DIMS and _is_count(axis) else "1")
    return xr.Variable(dim, axis.positions * (factor or 1), {"units": units, "long_name": long_name})
