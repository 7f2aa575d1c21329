"""Build a lazy stack from single frames: sort them, average repeats, and set flats and darks apart."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, require, suggest, warn
from hyperspec.io.assembly import flats
from hyperspec.io.assembly.energies import (
    Energies,
    check_axis_units,
    energy_list,
    guess_energy_units,
    to_electronvolts,
)
from hyperspec.io.assembly.labels import (
    angle_coordinate,
    is_tilted,
    pixel_coords,
    signal_attrs,
)
from hyperspec.model import axis_coordinate
from hyperspec.store.opening import lazy_variable

ROLES = ("sample", "flat", "dark")

_ROLE_IN_NAME = {
    "dark": re.compile(r"(?<![a-z])dark(s|field)?(?![a-z])", re.IGNORECASE),
    "flat": re.compile(r"(?<![a-z])(ref|flat)(s|field)?(?![a-z])", re.IGNORECASE),
}
_SAME_ANGLE = 0.05
_ENERGY_JITTER = 1e-4  # relative, of a monochromator that stands still


@dataclass(frozen=True)
class Frame:
    """One stored image. `load` is picklable and holds no open file; None means unknown."""

    load: Callable[[], np.ndarray]
    path: Path
    shape: tuple[int, int]
    dtype: str
    energy: float | None = None
    exposure: float | None = None
    current: float | None = None
    angle: float | None = None
    pixel_size: float | None = None
    embedded_flat: "Frame | None" = None
    pixel_height: float | None = None
    """In µm, where pixels are not square. `pixel_size` is then their width."""
    energy_lacks_units: bool = False
    """Whether `energy` is the file's bare number, which may be in keV. Otherwise it is in eV."""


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
) -> xr.Dataset:
    """Open files as one lazy stack, with the flats and darks that are among them or embedded in them.

    `frames_of` lists a file's frames, and raises `HyperspecError` for a damaged one. `skip_bad` leaves those
    out and lists them in `attrs["skipped_files"]`. `energies` is a file or numbers, one for each frame of the
    sample; where nothing gives any, the dimension is `channel`. `axis_units` says whether energies without
    units are in eV or keV. Frames within `repeat_tolerance` eV are averaged, and a flat may lie
    `energy_tolerance` eV away. `quantity` says that the values are "transmission" or "absorbance" already.
    """
    require(role in ROLES, f"Unknown role {role!r}. {suggest(role, ROLES)}")
    require(
        isinstance(repeat_tolerance, int | float) and repeat_tolerance >= 0,
        f"repeat_tolerance must be a number of eV, zero or more, not {repeat_tolerance!r}.",
    )
    attrs = signal_attrs(quantity)
    frames, skipped = _whole_frames(paths, frames_of, skip_bad)
    roles = [_role_in_name(frame.path) for frame in frames]
    if role != "sample" or "sample" not in roles:
        roles = ["sample"] * len(frames)
    by_role = {name: [f for f, own in zip(frames, roles, strict=True) if own == name] for name in ROLES}
    sample = by_role["sample"]
    if energies is not None:
        sample = _with_energies(sample, energy_list(energies, axis_units), role)
    elif role == "sample" and all(f.energy is not None and not f.energy_lacks_units for f in sample):
        check_axis_units(axis_units, "eV")
    # Sample and flats are settled together, so that one guess, and one warning, serves both.
    settled = _settle_energy_units([*sample, *by_role["flat"]], axis_units)
    sample, by_role["flat"] = settled[: len(sample)], settled[len(sample) :]
    ds = _build_stack(sample, repeat_tolerance, tilts=role == "sample")
    ds["signal"].attrs = attrs
    if skipped:
        ds.attrs["skipped_files"] = skipped
    if role != "sample" or quantity != "counts":
        return ds
    flat = _own_flats(ds, sample, by_role["flat"], energy_tolerance, repeat_tolerance)
    darks = [replace(frame, energy=None) for frame in by_role["dark"]]
    dark = _build_stack(darks, repeat_tolerance) if darks else None
    return flats.attach_references(ds, flat, dark, energy_tolerance)


def _role_in_name(path: Path) -> str:
    return next((role for role, pattern in _ROLE_IN_NAME.items() if pattern.search(path.stem)), "sample")


def _whole_frames(
    paths: Sequence[Path], frames_of: Callable[[Path], list[Frame]], skip_bad: bool
) -> tuple[list[Frame], list[str]]:
    frames: list[Frame] = []
    bad: list[tuple[str, str]] = []
    for path in paths:
        try:
            frames += frames_of(Path(path).absolute())
        except HyperspecError as error:
            bad.append((Path(path).name, str(error)))
    if bad and not (skip_bad and frames):
        listed = "".join(f"\n  {name}: {reason}" for name, reason in bad)
        remedy = "Copy or export the data again"
        if frames:
            remedy += ", or leave these files out with skip_bad=True (--set input.skip_bad=true)"
        raise HyperspecError(f"Cannot read {len(bad)} of {len(paths)} files:{listed}\n{remedy}.")
    require(frames, "There are no images to read. Check the path.")
    return frames, [name for name, _ in bad]


def _with_energies(frames: list[Frame], energies: np.ndarray, role: str) -> list[Frame]:
    # The list is the sample's. It serves flats only if they are as many and have no energies of their own.
    have_their_own = _values_if_all_known(frames, "energy") is not None
    if role != "sample" and (energies.size != len(frames) or have_their_own):
        return frames
    require(
        energies.size == len(frames),
        f"There are {energies.size} energies for {len(frames)} frames. "
        "Give one for each frame, in file order.",
    )
    return [
        replace(frame, energy=float(energy), energy_lacks_units=False)
        for frame, energy in zip(frames, energies, strict=True)
    ]


def _settle_energy_units(frames: list[Frame], axis_units: str | None) -> list[Frame]:
    """The frames with every energy in eV."""
    bare = np.array([frame.energy for frame in frames if frame.energy_lacks_units])
    if not bare.size:
        return frames
    converted = iter(to_electronvolts(bare, axis_units or guess_energy_units(bare, "stack")).tolist())
    return [
        replace(frame, energy=next(converted), energy_lacks_units=False)
        if frame.energy_lacks_units
        else frame
        for frame in frames
    ]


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


def _values_if_all_known(frames: Sequence[Frame], name: str) -> np.ndarray | None:
    values = [getattr(frame, name) for frame in frames]
    return None if None in values else np.array(values, dtype=np.float64)


def _cluster_values(values: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The ascending centres of groups no wider than `width`, and the group of each value."""
    labels = np.empty(values.size, dtype=int)
    starts: list[float] = []
    for index in np.argsort(values):
        if not starts or values[index] - starts[-1] > width:
            starts.append(values[index])
        labels[index] = len(starts) - 1
    offsets = values - np.array(starts)[labels]  # so that equal values keep every digit
    return starts + np.bincount(labels, offsets) / np.bincount(labels), labels


def _lay_out_frames(
    frames: list[Frame], repeat_tolerance: float, tilts: bool
) -> tuple[dict[str, xr.Variable], list[np.ndarray]]:
    """The leading coordinates of the stack, and each frame's index along them."""
    energies, angles = _values_if_all_known(frames, "energy"), _values_if_all_known(frames, "angle")
    if energies is None and any(frame.energy is not None for frame in frames):
        lacking = next(frame.path.name for frame in frames if frame.energy is None)
        raise HyperspecError(
            f"{lacking} has no energy, while other files have one. Leave it out with a pattern such as "
            "'folder/*eV*', or give energies=."
        )
    coords, places = {}, []
    if tilts and angles is not None and is_tilted(angles):
        centres, labels = _cluster_values(angles, _SAME_ANGLE)
        coords["angle"] = angle_coordinate(centres)
        places.append(labels)
        if energies is not None and centres.size == len(frames):
            repeat_tolerance = max(repeat_tolerance, _ENERGY_JITTER * energies.max())
    if energies is None:
        labels = np.zeros(len(frames), dtype=int) if coords else np.arange(len(frames))
        coords["channel"] = axis_coordinate("channel", np.arange(labels.max() + 1))
    else:
        centres, labels = _cluster_values(energies, repeat_tolerance)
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
        flats.mean_dose(_values_if_all_known(group, "exposure"), _values_if_all_known(group, "current"))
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
