"""`open_dataset` and `open_datatree`: from any source to datasets that follow the data model."""

import os
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from hyperspec.errors import require, suggest
from hyperspec.io.archives import store_in_zip, unpack_archives
from hyperspec.io.assembly import measurements
from hyperspec.io.assembly.axes import sort_axis_ascending, with_axis
from hyperspec.io.assembly.measurements import node_name
from hyperspec.io.assembly.names import unique_labels
from hyperspec.io.assembly.series import Regions
from hyperspec.io.downloads import download_if_remote
from hyperspec.io.registry import Reader, load_reader
from hyperspec.io.sniffing import choose_reader
from hyperspec.io.sources import list_files
from hyperspec.io.trees import open_regions
from hyperspec.model import as_dataset
from hyperspec.places import Place, without_file_scheme
from hyperspec.provenance import input_paths, is_url, note_input, without_credentials
from hyperspec.store.opening import is_whole_store, root_attributes

_COMMON_OPTIONS = ("format", "axis", "axis_units", "flat", "dark", "energy_tolerance")
_SHARED_WITH_FLATS = ("energies", "skip_bad", "storage_options")
_SAVED_FORMATS = ("zarr", "netcdf", "export")


def open_dataset(
    source: Any,
    *,
    format: str | None = None,
    axis: str | None = None,
    axis_units: str | None = None,
    flat: Any = None,
    dark: Any = None,
    energy_tolerance: float | None = None,
    **options: Any,
) -> xr.Dataset:
    """Open a file, folder, glob, list of files, Zarr store (also zipped, or OME-Zarr) or URL of one.

    Stacks open lazily. Instrument files get an ascending axis, while Zarr, netCDF and exported CSV keep their
    order.

    Parameters
    ----------
    format
        The reader to use. By default the content decides.
    axis
        The name of the spectral dimension, such as "energy", where the file does not give it.
    axis_units
        The units of the axis values, where the file does not give them. "keV" is converted to eV.
        It settles whether a stack's energies, or those of `energies`, are in eV or keV.
    flat, dark
        Flat fields and dark frames: anything that `source` can be, or a dataset.
    energy_tolerance
        How far, in eV, a flat's energy may lie from that of its frame.
    **options
        Options of the format's reader, such as `energies`, `column` or `storage_options`. For spectra,
        `region` picks one region of a file by name or number, `skip_bad=True` leaves a series' bad files
        out, and `resample=True` interpolates files with different axes onto the first one's. Several
        stacks of one field of view open as a series along `time`, and `region` picks one of several fields.
    """
    common = (format, axis, axis_units, flat, dark, energy_tolerance)
    return next(iter(_open(source, options, False, *common).values()))


def open_datatree(
    source: Any,
    *,
    format: str | None = None,
    axis: str | None = None,
    axis_units: str | None = None,
    **options: Any,
) -> xr.DataTree:
    """Open every region or scan of a source, each as a child. The arguments are those of `open_dataset`.

    A source with one measurement has one child. Several files with the same regions give a series in each
    child. A slash in a region's name becomes an underscore.
    """
    regions = open_all(source, format=format, axis=axis, axis_units=axis_units, **options)
    names = unique_labels([node_name(name) for name in regions])
    children = {name: xr.DataTree(ds) for name, ds in zip(names, regions.values(), strict=True)}
    return xr.DataTree(children=children)


def open_all(source: Any, **options: Any) -> dict[str, xr.Dataset]:
    """Every region by its name. The arguments are those of `open_dataset`."""
    common = [options.pop(name, None) for name in _COMMON_OPTIONS]
    return _open(source, options, True, *common)


def _open(source: Any, options: Mapping[str, Any], every_region: bool, *common: Any) -> dict[str, xr.Dataset]:
    format, axis, axis_units, flat, dark, energy_tolerance = common
    source = without_file_scheme(source)
    if format not in (None, "zarr"):
        load_reader(format)
    for name, value in (("axis", axis), ("axis_units", axis_units)):
        require(value is None or (isinstance(value, str) and value), f"{name} must be a name, not {value!r}.")
    # Readers of stacks need these early: they sort frames, and pair them with flats, by their energy in eV.
    offered: dict[str, Any] = {"axis_units": axis_units, "energy_tolerance": energy_tolerance}
    offered["groups"] = every_region or None
    flats, flat_files = _read_reference(flat, "flat", options, axis_units)
    darks, dark_files = _read_reference(dark, "dark", options, axis_units)
    if isinstance(flat, str | os.PathLike | list | tuple):
        offered["flat_files"] = [file for file in flat_files if os.path.isfile(file)]
    regions, used_format, files = _read(
        source, format, options, offered, every_region=every_region, references=[*flat_files, *dark_files]
    )
    reader_took_units = used_format != "zarr" and "axis_units" in load_reader(used_format).options
    files += flat_files + dark_files
    files += [v for v in options.values() if isinstance(v, str | os.PathLike) and os.path.isfile(v)]
    given = dict(zip(_COMMON_OPTIONS, common, strict=True)) | dict(options)
    given = {key: value for key, value in given.items() if value is not None}
    opened = {}
    for name, ds in regions.items():
        units_are_applied = reader_took_units and "energy" in ds.dims
        ds = with_axis(ds, axis, None if units_are_applied else axis_units)
        if flat is not None or dark is not None:
            from hyperspec.io.assembly.flats import PAIRED_ALREADY, attach_references

            paired = ds.attrs.pop(PAIRED_ALREADY, False)
            ds = attach_references(ds, None if paired else flats, darks, energy_tolerance)
        ds = ds if used_format in _SAVED_FORMATS else sort_axis_ascending(ds)
        opened[name] = ds = ds.copy(deep=False)
        note_input(ds, source, given | ({"region": name} if len(regions) > 1 else {}), files)
    return opened


def _read(
    source: Any,
    format: str | None,
    options: Mapping[str, Any],
    offered: Mapping[str, Any],
    *,
    role: str | None = None,
    every_region: bool = False,
    references: Collection[Any] = (),
) -> tuple[dict[str, xr.Dataset], str, list[Any]]:
    """The datasets, their format and files.

    The reader gets those of `offered` that it takes. With a `role`, the same holds for `options`.
    Files among the `references`, which were given as flats or darks, are no part of the sample.
    """
    if isinstance(source, list | tuple) and len(source) == 1:
        source = source[0]
    source = without_file_scheme(source)
    if format != "zarr" and (local := download_if_remote(source, options.get("storage_options"))):
        source, options = local, {key: value for key, value in options.items() if key != "storage_options"}
    if (store := _store_of(source, format, options.get("storage_options"))) is not None:
        if role is None:
            _check_options(options, ["storage_options", "region"], "zarr")
        return _read_store(store, options.get("region"), every_region), "zarr", [store.on_disk.path]
    shown = str(source) if isinstance(source, str | os.PathLike) else "The list of files"
    found, taken_already = list_files(source), set(references)
    with unpack_archives([file for file in found if file not in taken_already] or found, format) as content:
        reader, paths = choose_reader(content.files, format, shown)
        known = [*reader.options, *(measurements.OPTIONS if reader.by_file else ["region"])]
        if role is None:
            _check_options(options, known, reader.name)
        else:
            options = {key: value for key, value in {**options, "role": role}.items() if key in known}
        taken = {key: value for key, value in offered.items() if key in known and value is not None}
        options = {**options, **taken}
        stacks = _read_stacks(reader, paths, options)
        if stacks is None:
            listed = isinstance(source, list | tuple) and all(map(os.path.isfile, source))
            regions = measurements.read_measurements(
                reader, paths, content, options, listed=listed, format=format, every_region=every_region
            )
        else:
            for error in content.damaged.values():
                raise error
            measurements.warn_of_lookalikes(content.files, paths, reader.name)
            region = options.get("region")
            if not every_region or region is not None:
                stacks = measurements.select(stacks, region, shown)
            regions = {name: open_it() for name, open_it in stacks.items()}
        files = [*paths, *(file for ds in regions.values() for file in ds.encoding.get("files", ()))]
        if content.origins:  # nothing can stay lazy, as the expanded files are about to go
            regions = {name: ds.load() for name, ds in regions.items()}
            files = [content.origins.get(Path(file), file) for file in files]
    return regions, reader.name, files


def _read_stacks(reader: Reader, paths: list[Path], options: Mapping[str, Any]) -> Regions | None:
    """The regions of a reader that combines these files itself, or None where each is read alone."""
    own = {key: value for key, value in options.items() if key in reader.options}
    if not reader.by_file:
        return measurements.as_regions(reader.read(paths, **own))
    return reader.read_stacks(paths, **own) if reader.read_stacks and len(paths) > 1 else None


def _read_store(store: Place, region: Any, every_region: bool) -> dict[str, xr.Dataset]:
    from hyperspec.io.formats import ome_zarr

    if ome_zarr.is_ome(root_attributes(store)):
        regions = ome_zarr.open_images(store)
    else:
        regions = open_regions(store, root_will_do=region is None and not every_region)
    return regions if every_region and region is None else measurements.select(regions, region, store)


def _store_of(source: Any, format: str | None, storage_options: Mapping[str, Any] | None) -> Place | None:
    """The Zarr store, or None if the source is something else or is to be read as something else."""
    if format not in (None, "zarr"):
        shown = without_credentials(str(source))
        require(not is_url(source), f"Outside S3, only Zarr stores open from a URL. Download {shown} first.")
        return None
    store = store_at(source, storage_options)
    require(store or format is None, f"{source} is not a Zarr store. Check the path, or leave out format=.")
    return store


def store_at(source: Any, storage_options: Mapping[str, Any] | None) -> Place | None:
    """The Zarr store that a path or a URL names, if it names one."""
    if not isinstance(source, str | os.PathLike):
        return None
    place = Place.at(source, storage_options)
    if place.is_remote:
        return place
    if os.path.isdir(place.path):
        return place if is_whole_store(place) or place.name.endswith(".zarr") else None
    is_zip = place.name.lower().endswith((".zip", ".zarr", ".ozx")) and os.path.isfile(place.path)
    return store_in_zip(Path(place.path)) if is_zip else None


def _check_options(options: Iterable[str], known: list[str], format: str) -> None:
    for name in options:
        require(
            name in known,
            f"The {format} reader has no option {name!r}. {suggest(name, [*known, *_COMMON_OPTIONS])}",
        )


def _read_reference(
    source: Any, role: str, options: Mapping[str, Any], axis_units: str | None
) -> tuple[xr.Dataset | None, list[Any]]:
    if source is None:
        return None, []
    if isinstance(source, xr.Dataset | xr.DataArray):
        return as_dataset(source), input_paths(source)
    shared = {key: value for key, value in options.items() if key in _SHARED_WITH_FLATS}
    regions, _, files = _read(source, None, shared, {"axis_units": axis_units}, role=role)
    return next(iter(regions.values())), files
