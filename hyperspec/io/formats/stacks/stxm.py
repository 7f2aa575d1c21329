"""STXM stacks: a `.hdr` file, and one `.xim` text matrix for each frame and channel."""

import dataclasses
import re
import string
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, require, suggest, warn
from hyperspec.io.assembly.labels import signal_attrs, stated_quantity
from hyperspec.io.assembly.stack_files import stack_per_file
from hyperspec.io.formats.stacks.stxm_header import parse_header
from hyperspec.io.text.decoding import decode, read_text
from hyperspec.model import axis_coordinate
from hyperspec.store.opening import lazy_variable

_ENERGY_MISMATCH_EV = 1.0


def sniff(path: Path, head: bytes) -> bool:
    return re.match(r"\s*ScanDefinition\s*=", decode(head)) is not None


@stack_per_file
def read(
    path: Path, *, channel: str | None = None, quantity: str | None = None, skip_bad: bool = False
) -> xr.Dataset:
    """Open a stack lazily.

    `channel` is a detector's name or letter, by default the first. `skip_bad` leaves out missing and cut-off
    frames. `quantity` says what the values are, where the detector's name does not.
    """
    try:
        header = parse_header(read_text(path))
        coords = _coordinates(header, path)
        letter, detector = _channel(header["ScanDefinition"], channel)
        attrs = {"units": detector.get("Unit") or "counts", "long_name": detector.get("Name") or "Intensity"}
        quantity = quantity or stated_quantity(attrs["long_name"])
    except HyperspecError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, RecursionError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise HyperspecError(f"{path} is cut off or damaged: {cause}. Copy it again.") from error
    if quantity != "counts":
        attrs = signal_attrs(quantity)
    ds = xr.Dataset(coords=coords)
    shape = ds.sizes["y"], ds.sizes["x"]
    files = _frame_files(path, letter, ds.sizes["energy"])
    kept = _whole_frames(path, files, shape, skip_bad)
    frames = _Frames(tuple(files[index] for index in kept), shape)
    ds = ds.isel(energy=kept)
    ds["signal"] = lazy_variable(
        frames, ("energy", "y", "x"), (len(kept), *shape), np.float32, (1, *shape), frames.files, attrs
    )
    ds.encoding["files"] = [path, *frames.files]
    return ds


def _coordinates(header: dict[str, Any], path: Path) -> dict[str, xr.Variable]:
    scan = header["ScanDefinition"]
    regions = scan["Regions"]
    require(
        len(regions) == 1,
        f"{path} holds {len(regions)} regions, and only scans of one are read. Export each as a TIFF stack.",
    )
    require(
        "QAxis" in regions[0] and all(regions[0][key].get("Unit") != "eV" for key in ("PAxis", "QAxis")),
        f"{path} is a point or line scan, and only image scans are read. Export its spectra as text.",
    )
    stack = scan["StackAxis"]
    require(
        stack.get("Unit", "eV") == "eV",
        f"{path} is a stack along {stack.get('Name')}, not along energy. Export it as a TIFF stack.",
    )
    energies = np.array(stack["Points"], float)
    coords = {"energy": axis_coordinate("energy", energies)}
    for dim, key in (("y", "QAxis"), ("x", "PAxis")):
        axis = regions[0][key]
        attrs = {"units": axis.get("Unit", "um"), "long_name": axis.get("Name", dim)}
        coords[dim] = xr.Variable(dim, np.array(axis["Points"], float), attrs)
    dwell = _dwell(header, energies.size, path)
    coords["exposure"] = xr.Variable("energy", dwell, {"units": "ms", "long_name": "Dwell time"})
    records = _frame_records(header, energies.size)
    current = _current(header, records, energies.size)
    if current is not None:
        coords["current"] = xr.Variable("energy", current, {"units": "mA", "long_name": "Ring current"})
    for index, record in records.items():
        if abs(float(record.get("Energy", "nan")) - energies[index]) > _ENERGY_MISMATCH_EV:
            warn(
                f"{path.name} puts frame {index} at {energies[index]:g} eV on its axis, but at "
                f"{record['Energy']} eV in the frame's record. The axis is used."
            )
            break
    return coords


def _dwell(header: dict[str, Any], count: int, path: Path) -> np.ndarray:
    """Each frame's dwell time: `Dwell` gives one only, and energy regions may each have their own."""
    regions = header.get("ImageScan", {}).get("EnergyRegions", [])
    times = [float(region["DwellTime"]) for region in regions if "DwellTime" in region]
    if len(set(times)) <= 1:
        return np.full(count, float(header["ScanDefinition"]["Dwell"]))
    points = [int(region["Points"]) for region in regions]
    require(
        sum(points) == count,
        f"{path} has dwell times for {sum(points)} frames, but {count} energies. Correct its EnergyRegions.",
    )
    return np.repeat(times, points)


def _frame_records(header: dict[str, Any], count: int) -> dict[int, dict[str, Any]]:
    records = {}
    for key, record in header.items():
        if match := re.fullmatch(r"Image(\d+)(_0)?", key):
            records[int(match[1]) - (0 if match[2] else 1)] = record  # old files count from 1
    return {index: record for index, record in records.items() if 0 <= index < count}


def _current(header: dict[str, Any], records: dict[int, dict[str, Any]], count: int) -> np.ndarray | None:
    """The ring current, interpolated where a frame has no record. The header's own is that at the start."""
    key = "StorageRingCurrent"
    known = {index: float(r[key]) for index, r in sorted({0: header, **records}.items()) if key in r}
    if not records or not any(value > 0 for value in known.values()):
        return None
    return np.interp(np.arange(count), list(known), list(known.values()))


def _channel(scan: dict[str, Any], wanted: str | None) -> tuple[str, dict[str, Any]]:
    channels = dict(zip(string.ascii_lowercase, scan.get("Channels") or [{}], strict=False))
    names = {detector.get("Name", letter): letter for letter, detector in channels.items()}
    letter = "a" if wanted is None else names.get(wanted, wanted)
    require(letter in channels, f"The scan has no channel {wanted!r}. {suggest(wanted, names)}")
    return letter, channels[letter]


def _frame_files(path: Path, letter: str, count: int) -> list[Path]:
    single = path.with_name(f"{path.stem}_{letter}.xim")
    if count == 1 and single.exists():
        return [single]
    return [path.with_name(f"{path.stem}_{letter}{index:03d}.xim") for index in range(count)]


def _whole_frames(path: Path, files: list[Path], shape: tuple[int, int], skip_bad: bool) -> list[int]:
    present = [index for index, file in enumerate(files) if file.exists()]
    require(
        present,
        f"{path} has no frames beside it: {files[0].name} is missing. Keep the .hdr and its .xim files "
        "together, under the same name.",
    )
    measured = files[: present[-1] + 1]
    terminated = any(read_text(files[index])[-1:].isspace() for index in (present[0], present[-1]))
    faults = {i: fault for i, file in enumerate(measured) if (fault := _fault(file, shape, terminated))}
    listed = ", ".join(f"{files[index].name} is {fault}" for index, fault in list(faults.items())[:8])
    listed += f" (and {len(faults) - 8} more)" if len(faults) > 8 else ""
    require(len(faults) < len(measured), f"No frame of {path} is whole: {listed}. Copy the scan again.")
    require(
        skip_bad or not faults,
        f"In the stack {path}, {listed}. Copy the scan again, or leave such frames out with skip_bad=True.",
    )
    if faults:
        warn(f"Left out frames of {path.name}: {listed}.")
    if len(measured) < len(files):
        warn(
            f"{path.name} lists {len(files)} energies, but its frames end after {len(measured)}: "
            f"the scan was aborted, or {files[len(measured)].name} and any later ones are missing."
        )
    return [index for index in range(len(measured)) if index not in faults]


def _fault(file: Path, shape: tuple[int, int], terminated: bool) -> str | None:
    """What is wrong with a frame, as far as counting shows without parsing its numbers.

    Where the scan's frames are `terminated` by a line end, one without it was cut inside its last number.
    """
    if not file.exists():
        return "missing"
    text = read_text(file)
    rows = [row for row in text.split("\n") if row.strip()]
    if len(rows) != shape[0] or len(rows[-1].split()) != shape[1] or (terminated and not text[-1].isspace()):
        return f"cut off or not {shape[0]} x {shape[1]} pixels"
    return None


@dataclasses.dataclass(frozen=True)
class _Frames:
    files: tuple[Path, ...]
    shape: tuple[int, int]

    def __call__(self, region: tuple[slice, ...]) -> np.ndarray:
        return np.stack([self._frame(file)[region[1:]] for file in self.files[region[0]]])

    def _frame(self, file: Path) -> np.ndarray:
        lines = read_text(file).split("\n")
        try:
            return np.loadtxt(lines, np.float32).reshape(self.shape)
        except ValueError as error:
            raise HyperspecError(
                f"{file} is not a matrix of {self.shape[0]} x {self.shape[1]} numbers. "
                "Copy it again, or remove it and open the stack with skip_bad=True."
            ) from error
