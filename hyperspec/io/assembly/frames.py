"""Build lazy stacks from single frames: sort them, average repeats, and set flats and darks apart."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, require, suggest, warn
from hyperspec.io.assembly import flats, frame_energies
from hyperspec.io.assembly.energies import Energies, check_axis_units, energy_list
from hyperspec.io.assembly.frame import Frame, cluster_values, values_if_all_known
from hyperspec.io.assembly.labels import (
    angle_coordinate,
    is_tilted,
    pixel_coords,
    signal_attrs,
)
from hyperspec.io.assembly.scans import Scan, flats_of, split_into_scans
from hyperspec.io.assembly.series import Regions, Stack, arrange
from hyperspec.io.assembly.stack_files import read_each
from hyperspec.io.assembly.stack_names import roles_in_names, short_names
from hyperspec.model import axis_coordinate
from hyperspec.store.opening import lazy_variable

ROLES = ("sample", "flat", "dark")

_SAME_ANGLE = 0.05
_ENERGY_JITTER = 1e-4  # relative, of a monochromator that stands still


def read_stack(
    frames_of: Callable[[Path], list[Frame]],
    paths: Sequence[Path],
    *,
    role: str = "sample",
    energies: Energies | None = None,
    axis_units: str | None = None,
    skip_bad: bool = False,
    energy_tolerance: float | None = None,
    repeat_tolerance: float = flats.REPEAT_TOLERANCE,
    quantity: str = "counts",
    one_stack: bool = False,
    flat_files: Sequence[Path] = (),
) -> Regions:
    """Open files as lazy stacks, with the flats and darks that are among them or embedded in them.

    `frames_of` lists a file's frames, and raises `HyperspecError` for a damaged one. `skip_bad` leaves those
    out and lists them in `attrs["skipped_files"]`. `energies` is a file or numbers, one for each frame of the
    sample; where nothing gives any, the dimension is `channel`. `axis_units` says whether energies without
    units are in eV or keV. Frames within `repeat_tolerance` eV are averaged, and a flat may lie
    `energy_tolerance` eV away. `quantity` says that the values are "transmission", "absorbance" or
    "fluorescence". `one_stack` averages all frames at one energy, whatever their names and positions.
    `flat_files` are those of the option `flat`, from which each of several stacks takes its own.
    """
    require(role in ROLES, f"Unknown role {role!r}. {suggest(role, ROLES)}")
    require(
        isinstance(repeat_tolerance, int | float) and repeat_tolerance >= 0,
        f"repeat_tolerance must be a number of eV, zero or more, not {repeat_tolerance!r}.",
    )
    require(one_stack in (True, False), f"one_stack must be True or False, not {one_stack!r}.")
    attrs = signal_attrs(quantity)
    contents, skipped = read_each(paths, frames_of, skip_bad)
    frames = [frame for held in contents.values() for frame in held]
    require(frames, "There are no images to read. Check the path.")
    names = short_names(list(contents))
    sample, flat, dark = _by_role(frame_energies.with_named_energies(frames), names, role)
    sample, flat = _settle_energies(sample, flat, energies, axis_units, role, one_stack)

    whole = one_stack or role != "sample"
    scans = [Scan("", sample)] if whole else _scans(sample, names, repeat_tolerance)
    flat_scans = [Scan("", flat)] if whole or not flat else _scans(flat, names, repeat_tolerance, True)
    given = _given_flats(frames_of, flat_files, axis_units, repeat_tolerance) if len(scans) > 1 else []
    darks = [replace(frame, energy=None) for frame in dark]

    covers = functools.cache(functools.partial(_covers, tolerance=energy_tolerance))

    def with_flats(scan: Scan, ds: xr.Dataset) -> xr.Dataset:
        usable = [offered for offered in given if covers(offered.energies, scan.energies)]
        if usable:
            ds = ds.assign_attrs({flats.PAIRED_ALREADY: True})
        usable = usable or [offered for offered in flat_scans if covers(offered.energies, scan.energies)]
        named = flats_of(scan, scans, usable) if usable else flat
        own = _own_flats(ds, scan.frames, named, energy_tolerance, repeat_tolerance)
        own_dark = _build_stack(darks, repeat_tolerance) if darks else None
        return flats.attach_references(ds, own, own_dark, energy_tolerance)

    stacks = []
    for scan in scans:
        ds = _build_stack(scan.frames, repeat_tolerance, tilts=role == "sample")
        ds["signal"].attrs = attrs
        if skipped:
            ds.attrs["skipped_files"] = skipped
        finish = functools.partial(with_flats, scan) if role == "sample" and quantity == "counts" else None
        stacks.append(Stack(scan.name, ds, scan.started, scan.frames[0].position, finish))
    return arrange(stacks)


def _settle_energies(
    sample: list[Frame],
    flat: list[Frame],
    energies: Energies | None,
    axis_units: str | None,
    role: str,
    one_stack: bool,
) -> tuple[list[Frame], list[Frame]]:
    """The frames of the sample and of its flats, with their final energies in eV."""
    if energies is not None:
        listed = energy_list(energies, axis_units)
        if len(sample) > listed.size:  # several stacks, whose flats follow the same list
            flat = frame_energies.with_listed_energies(flat, listed, "flat")
        sample = frame_energies.with_listed_energies(sample, listed, role)
    elif role == "sample" and not one_stack and frame_energies.has_implausible_names(sample):
        sample, flat = ([replace(frame, energy=None) for frame in group] for group in (sample, flat))
    elif role == "sample" and all(f.energy is not None and not f.energy_lacks_units for f in sample):
        check_axis_units(axis_units, "eV")
    # Sample and flats are settled together, so that one guess, and one warning, serves both.
    settled = frame_energies.in_electronvolts([*sample, *flat], axis_units)
    sample, flat = settled[: len(sample)], settled[len(sample) :]
    return frame_energies.without_encoder_noise(sample), frame_energies.without_encoder_noise(flat)


def _by_role(frames: list[Frame], names: Mapping[Path, str], role: str) -> list[list[Frame]]:
    """The frames of each of `ROLES`. Files that were given as flats or darks are all read as one sample."""
    if role != "sample":
        return [frames, [], []]
    energies = [frame.asked_energy or frame.energy for frame in frames]
    rounded = [energy and float(f"{energy:.5g}") for energy in energies]
    roles = roles_in_names([names[frame.path] for frame in frames], rounded)
    return [[frame for frame, own in zip(frames, roles, strict=True) if own == name] for name in ROLES]


def _scans(
    frames: list[Frame], names: Mapping[Path, str], repeat_tolerance: float, are_flats: bool = False
) -> list[Scan]:
    if values_if_all_known(frames, "energy") is None:  # nothing is averaged then
        return [Scan("", frames)]
    coords, places = _lay_out_frames(frames, repeat_tolerance, tilts=not are_flats)
    places[-1] = frame_energies.merge_near_energies(coords["energy"].values)[places[-1]]
    settings = np.ravel_multi_index(places, [coord.size for coord in coords.values()])
    return split_into_scans(frames, settings.tolist(), names, are_flats=are_flats)


def _given_flats(
    frames_of: Callable[[Path], list[Frame]],
    paths: Sequence[Path],
    axis_units: str | None,
    repeat_tolerance: float,
) -> list[Scan]:
    """The scans among the files of the option `flat`, if they are in the sample's format."""
    try:
        contents, _ = read_each(paths, frames_of, skip_bad=True)
    except HyperspecError:
        return []
    frames = frame_energies.with_named_energies([frame for held in contents.values() for frame in held])
    if not frames:
        return []
    frames = frame_energies.without_encoder_noise(frame_energies.in_electronvolts(frames, axis_units))
    return _scans(frames, short_names(list(contents)), repeat_tolerance, are_flats=True)


def _covers(offered: tuple[float, ...], wanted: tuple[float, ...], tolerance: float | None) -> bool:
    """Whether flats at the offered energies serve all the wanted ones."""
    if offered and wanted:
        with contextlib.suppress(HyperspecError):
            centres, _ = cluster_values(np.array(wanted), flats.REPEAT_TOLERANCE)
            return bool(flats.match_energies(centres, np.array(offered), tolerance, "flat"))
    return False


def _own_flats(
    ds: xr.Dataset, sample: list[Frame], named: list[Frame], tolerance: float | None, repeat_tolerance: float
) -> xr.Dataset | None:
    """The flats that lie among the sample's files, or else those embedded in them."""
    if named:
        flat = _build_stack(named, repeat_tolerance)
        if "energy" in flat.dims and "energy" in ds.dims:
            # Flats at one energy would serve all, but in a scan's own folder they mean that some are missing.
            flats.match_energies(ds["energy"].values, flat["energy"].values, tolerance, "flat")
        return flat
    embedded = [replace(f.embedded_flat, energy=f.energy) for f in sample if f.embedded_flat]
    if len(embedded) < len(sample):
        if embedded:
            warn("Only some of the files hold an embedded flat, so none is used. Give flat=.")
        return None
    if len({frame.path for frame in embedded}) == 1:
        return _build_stack(embedded[:1], repeat_tolerance)
    if "energy" in ds.dims:
        axis = ds["energy"].values
        snapped = [replace(f, energy=float(axis[np.abs(axis - f.energy).argmin()])) for f in embedded]
        embedded = list({(frame.path, frame.energy): frame for frame in snapped}.values())
    return _build_stack(embedded, repeat_tolerance)


def _lay_out_frames(
    frames: list[Frame], repeat_tolerance: float, tilts: bool
) -> tuple[dict[str, xr.Variable], list[np.ndarray]]:
    """The leading coordinates of the stack, and each frame's index along them."""
    energies, angles = values_if_all_known(frames, "energy"), values_if_all_known(frames, "angle")
    if energies is None and any(frame.energy is not None for frame in frames):
        lacking = next(frame.path.name for frame in frames if frame.energy is None)
        raise HyperspecError(
            f"{lacking} has no energy, while other files have one. Leave it out with a pattern such as "
            "'folder/*eV*', or give energies=."
        )
    coords, places = {}, []
    if tilts and angles is not None and is_tilted(angles):
        centres, labels = cluster_values(angles, _SAME_ANGLE)
        coords["angle"] = angle_coordinate(centres)
        places.append(labels)
        if energies is not None and centres.size == len(frames):
            repeat_tolerance = max(repeat_tolerance, _ENERGY_JITTER * energies.max())
    if energies is None:
        labels = np.zeros(len(frames), dtype=int) if coords else np.arange(len(frames))
        coords["channel"] = axis_coordinate("channel", np.arange(labels.max() + 1))
    else:
        centres, labels = cluster_values(energies, repeat_tolerance)
        coords["energy"] = axis_coordinate("energy", centres)
    return coords, [*places, labels]


def _build_stack(frames: list[Frame], repeat_tolerance: float, tilts: bool = False) -> xr.Dataset:
    first = frames[0]
    for frame in frames:
        require(
            frame.shape == first.shape,
            f"{frame.path.name} holds {frame.shape[0]} x {frame.shape[1]} pixels, but {first.path.name} "
            f"holds {first.shape[0]} x {first.shape[1]}. Open only files of one size together.",
        )
    coords, places = _lay_out_frames(frames, repeat_tolerance, tilts)
    dims, grid = tuple(coords), tuple(coord.size for coord in coords.values())
    cells = np.ravel_multi_index(places, grid)
    require(
        np.unique(cells).size == np.prod(grid),
        f"The frames lie at {grid[0]} angles and {grid[-1]} energies, but not at every pair of them. "
        "Open one tilt series or one energy scan at a time.",
    )
    groups: list[list[Frame]] = [[] for _ in range(int(np.prod(grid)))]
    for cell, frame in zip(cells, frames, strict=True):
        groups[cell].append(frame)
    coords |= _dose_coords(frames, groups, dims, grid)
    lowest = groups[0][0]  # a zone plate's magnification changes with the energy
    coords |= pixel_coords(first.shape, (lowest.pixel_height or lowest.pixel_size, lowest.pixel_size))

    averaged = len(groups) < len(frames)
    dtype = np.dtype(np.float32) if averaged else np.result_type(*{frame.dtype for frame in frames})
    read = _StackReader(
        tuple(tuple(f.load for f in group) for group in groups), grid, first.shape, dtype.name
    )
    signal = lazy_variable(
        read,
        (*dims, "y", "x"),
        (*grid, *first.shape),
        dtype,
        (*[1] * len(grid), *first.shape),
        dict.fromkeys(frame.path for frame in frames),
        signal_attrs("counts"),
    )
    attrs: dict[str, Any] = {}
    if dims == ("energy",) and not np.array_equal(cells, np.arange(len(frames))):
        attrs[flats.STORED_ENERGIES] = coords["energy"].values[cells].tolist()
    return xr.Dataset({"signal": signal}, coords, attrs)


def _dose_coords(
    frames: list[Frame], groups: list[list[Frame]], dims: tuple[str, ...], grid: tuple[int, ...]
) -> dict[str, xr.Variable]:
    doses = [
        flats.mean_dose(values_if_all_known(group, "exposure"), values_if_all_known(group, "current"))
        for group in groups
    ]
    coords = {}
    for name, (units, long_name) in flats.DOSE_LABELS.items():
        if all(name in dose for dose in doses):
            values = np.reshape([dose[name] for dose in doses], grid)
            coords[name] = xr.Variable(dims, values, {"units": units, "long_name": long_name})
        elif any(getattr(frame, name) is not None for frame in frames):
            warn(f"Only some frames record their {name}, so none is corrected for it.")
    return coords


@dataclass(frozen=True)
class _StackReader:
    """Reads blocks of a stack, each image of which is the mean of its repeats."""

    repeats: tuple[tuple[Callable[[], np.ndarray], ...], ...]
    grid: tuple[int, ...]
    shape: tuple[int, int]
    dtype: str

    def __call__(self, key: tuple[slice, ...]) -> np.ndarray:
        cells = np.arange(len(self.repeats)).reshape(self.grid)[key[:-2]]
        area = key[-2:]
        size = np.broadcast_to(0, self.shape)[area].shape
        block = np.empty((*cells.shape, *size), self.dtype)
        for place, cell in np.ndenumerate(cells):
            loads = self.repeats[cell]
            if len(loads) == 1:
                block[place] = loads[0]()[area]
                continue
            total = np.zeros(size)
            for load in loads:
                total += load()[area]
            block[place] = total / len(loads)
        return block
