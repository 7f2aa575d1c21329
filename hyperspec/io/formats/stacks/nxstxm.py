"""NeXus files of scanning transmission X-ray microscopes (NXstxm)."""

import contextlib
import datetime
import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import require, suggest, warn
from hyperspec.io.assembly import cubes
from hyperspec.io.assembly.energies import Energies, energy_list
from hyperspec.io.assembly.labels import stated_quantity
from hyperspec.io.assembly.series import Regions
from hyperspec.io.assembly.stack_files import STARTED, arrange_files, read_each
from hyperspec.io.containers import hdf
from hyperspec.model import FRAME_DIMS
from hyperspec.units import conversion_factor

_DIMS = {
    "energy": "energy",
    "photon_energy": "energy",
    "sample_y": "y",
    "sample_x": "x",
    "line_position": "position",
}
_LONGEST_DWELL = 0.5  # seconds at one pixel of an image: 100 x 100 pixels then take over an hour


def sniff(path: Path, head: bytes) -> bool:
    return hdf.holds(path, head, _entries)


def read_regions(
    path: Path,
    *,
    channel: str | None = None,
    energies: Energies | None = None,
    axis_units: str | None = None,
    skip_bad: bool = False,
    quantity: str | None = None,
    dwell_units: str | None = None,
) -> dict[str, xr.Dataset]:
    """Open each entry lazily: an image stack, a line scan along `position`, or a point spectrum.

    `channel` names the detector, by default the first. `energies` replaces the stored ones, and `skip_bad`
    leaves out frames that were never written. `quantity` says what the values are, where the detector's name
    does not. `dwell_units` is "s" or "ms", for a dwell time that the file gives no units for.
    """
    require(dwell_units in (None, "s", "ms"), f"dwell_units must be 's' or 'ms', not {dwell_units!r}.")
    given = None if energies is None else energy_list(energies, axis_units)
    with hdf.open_file(path) as file:
        return {
            name: _scan(file[name], path, channel, given, axis_units, skip_bad, quantity, dwell_units)
            for name in _entries(file)
        }


def read_stacks(paths: list[Path], **options: Any) -> Regions | None:
    """Series and regions from several files. None if all hold single spectra, which join as spectra do."""
    if not any(hdf.holds(path, hdf.SIGNATURE, _has_images) for path in paths):
        return None
    skip_bad = options.get("skip_bad", False)
    return arrange_files(*read_each(paths, lambda path: read_regions(path, **options), skip_bad))


def _has_images(file: Any) -> bool:
    return any(_signal(_detector(file[name], None)).ndim > 1 for name in _entries(file))


def _entries(file: Any) -> list[str]:
    return [n for n, entry in _groups(file).items() if hdf.text(hdf.find(entry, "definition")) == "NXstxm"]


def _groups(parent: Any) -> dict[str, Any]:
    names = sorted(map(str, parent), key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(9), name.lower()))
    return {name: found for name in names if hasattr(found := parent.get(name), "keys")}


def _signal(group: Any) -> Any:
    return hdf.find(group, hdf.text(group.attrs.get("signal")) or "data", "data")


def _detector(entry: Any, wanted: str | None) -> Any:
    groups = {
        name: group
        for name, group in _groups(entry).items()
        if hdf.text(group.attrs.get("NX_class")) in ("NXdata", "") and _signal(group) is not None
    }
    default = hdf.text(entry.attrs.get("default")) or "default"
    names = sorted(groups, key=lambda name: (name != default, "counter" not in name.lower()))
    names = [name for name in names if name != "control"]
    require(names, f"{entry.name} holds no detector data. Check that the scan was saved.")
    matches = [name for name in names if wanted is None or name.lower() == str(wanted).lower()]
    require(matches, f"it has no channel {wanted!r}. {suggest(wanted, names)}")
    return groups[matches[0]]


def _scan(
    entry: Any,
    path: Path,
    channel: str | None,
    energies: np.ndarray | None,
    axis_units: str | None,
    skip_bad: bool,
    quantity: str | None,
    dwell_units: str | None,
) -> xr.Dataset:
    group = _detector(entry, channel)
    data = _signal(group)
    if energies is None:
        energies = cubes.energies_in(hdf.find(group, "energy", "photon_energy"), axis_units)
    stored = _axes(group, hdf.shape_of(data), energies)
    quantity = quantity or stated_quantity(
        group.name.rpartition("/")[2], hdf.text(data.attrs.get("long_name"))
    )
    ds = cubes.label_cube(data, path, stored, energies, quantity=quantity)
    for name, dim in (("sample_y", "y"), ("sample_x", "x"), ("line_position", "position")):
        found, along = hdf.find(group, name), dim if dim in stored else "position"
        if found is not None and along in stored and (along == dim or found.size == ds.sizes[along]):
            ds = ds.assign_coords({dim: hdf.positions(found, along, ds.sizes[along])})
        elif found is not None and found.size == 1:
            ds = ds.assign_coords({dim: hdf.positions(found, dim, 1)[0]})
    dim = "energy" if "energy" in ds.dims else "channel"
    dwell = hdf.find(group, "count_time")
    exposure = _by_energy(dwell, data, stored)
    if exposure is not None and not conversion_factor(hdf.units(dwell), "s"):
        units = dwell_units or _guess_dwell_units(entry, exposure, stored)
        exposure = exposure / 1000 if units == "ms" else exposure
    current = _by_energy(hdf.find(entry, "control/data", "instrument/control/data"), data, stored)
    ds = cubes.keep_written_frames(cubes.with_doses(ds, dim, exposure, current), data, stored, skip_bad)
    with contextlib.suppress(ValueError):  # a scan without a date is placed by its name
        ds.encoding[STARTED] = datetime.datetime.fromisoformat(
            hdf.text(hdf.find(entry, "start_time"))
        ).timestamp()
    return ds


def _guess_dwell_units(entry: Any, dwell: np.ndarray, stored: list[str]) -> str:
    """The standard says seconds. ALS's pystxmcontrol, known by these names in its entry, writes ms."""
    if "default" in _groups(entry) or "experimenters" in entry:
        return "ms"
    if not set(FRAME_DIMS) <= set(stored) or np.nanmedian(dwell) < _LONGEST_DWELL:
        return "s"
    warn(
        f"The dwell time, {np.nanmedian(dwell):g}, has no units and is taken as ms. "
        "Pass dwell_units='s' if that is wrong, or dwell_units='ms' to confirm."
    )
    return "ms"


def _axes(group: Any, shape: tuple[int, ...], energies: np.ndarray | None) -> list[str]:
    """The array's axes: from `axes`, from the older `axis` numbers, or else in the standard's order."""
    names = re.findall(r"[\w.]+", " ".join(hdf.texts(group.attrs.get("axes"))))
    if len(names) != len(shape):
        found = {name: hdf.find(group, name) for name in _DIMS}
        numbered = {hdf.text(d.attrs.get("axis")): name for name, d in found.items() if d is not None}
        names = [numbered.get(str(axis + 1), ".") for axis in range(len(shape))]
    axes = [_DIMS.get(name, name) for name in names]
    if "." in axes:
        single_image = cubes.is_one_energy(energies) and shape[0] > 1
        axes = {1: ["energy"], 2: ["y", "x"] if single_image else ["energy", "position"]}.get(
            len(shape), list(cubes.FRAMES)
        )
    if len(axes) == 2 and "energy" in axes:  # a line may run in any direction
        return [axis if axis == "energy" else "position" for axis in axes]
    return axes


def _by_energy(dataset: Any, data: Any, stored: list[str]) -> np.ndarray | None:
    """A value for each energy. One that was recorded at every pixel becomes the mean of its frame."""
    count = data.shape[stored.index("energy")] if "energy" in stored else 1
    if dataset is None or dataset.size != data.size or dataset.size == count:
        return hdf.per_frame(dataset, count)
    axis = stored.index("energy") if "energy" in stored and dataset.shape == data.shape else None
    size, means = data.size // count, np.full(count, np.nan)
    for index in range(count):
        if axis is not None:
            frame = dataset[(*[slice(None)] * axis, index)]
        else:
            frame = dataset[index * size : (index + 1) * size] if dataset.ndim == 1 else dataset[()]
        measured = frame[frame > 0]
        if measured.size:
            means[index] = measured.mean(dtype=np.float64) * hdf.factor_to_seconds(dataset)
    return means if np.isfinite(means).any() else None
