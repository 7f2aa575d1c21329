"""aXis2000 stacks: binary frames in a `.ncb` file, described by the `.dat` file beside it."""

import dataclasses
import math
from pathlib import Path

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, require
from hyperspec.io.assembly.labels import signal_attrs
from hyperspec.io.assembly.series import Regions
from hyperspec.io.assembly.stack_files import stack_per_file
from hyperspec.io.containers.raw import RawImage
from hyperspec.io.text.decoding import read_text
from hyperspec.model import axis_coordinate
from hyperspec.store.opening import lazy_variable

_LINES_ABOVE_ENERGIES = 4


def sniff(path: Path, head: bytes) -> bool:
    """The frames have no signature, so the names decide."""
    suffix = path.suffix.lower()
    return suffix == ".ncb" or (suffix == ".dat" and _beside(path, ".ncb").is_file())


def read(paths: list[Path], *, quantity: str = "counts", skip_bad: bool = False) -> xr.Dataset | Regions:
    """Open stacks lazily, by either file. `quantity="absorbance"` marks those that hold optical density."""
    stacks = list(dict.fromkeys(_beside(path, ".ncb").absolute() for path in paths))
    return stack_per_file(lambda path, skip_bad: _read_file(path, quantity))(stacks, skip_bad=skip_bad)


def _read_file(path: Path, quantity: str) -> xr.Dataset:
    description = _beside(path, ".dat")
    require(description.is_file(), f"{path} needs {description.name} beside it, which gives its size.")
    header = _Header(description)
    nx, ny, scale = header.numbers(0, 3, "the width, height and scale")
    (count,) = header.numbers(3, 1, "the number of energies")
    require(
        scale != 0 and all(n >= 1 and n.is_integer() for n in (nx, ny, count)),
        f"{description} gives {count:g} frames of {ny:g} x {nx:g} at scale {scale:g}. Copy it again.",
    )
    shape, dtype = (int(count), int(ny), int(nx)), np.dtype("<f4" if scale < 0 else "<i2")
    needed, held = math.prod(shape) * dtype.itemsize, path.stat().st_size
    require(
        held == needed,
        f"{path} holds {held} bytes, and the {shape[0]} frames of {shape[1]} x {shape[2]} in "
        f"{description.name} need {needed}. One of them is cut off or from another stack: copy both again.",
    )
    energies = [header.numbers(_LINES_ABOVE_ENERGIES + k, 1, "an energy")[0] for k in range(shape[0])]
    coords = {"energy": axis_coordinate("energy", np.array(energies))}
    for line, dim, size in ((2, "y", shape[1]), (1, "x", shape[2])):
        first, last = header.numbers(line, 2, f"the {dim} range")
        values, units = (
            (np.arange(size), "pixel") if first == last else (np.linspace(first, last, size), "µm")
        )
        coords[dim] = xr.Variable(dim, values, {"units": units, "long_name": dim})
    if dwell := header.dwell_times(shape[0]):
        coords["exposure"] = xr.Variable("energy", dwell, {"units": "ms", "long_name": "Dwell time"})
    frames = _Frames(RawImage(path, 0, shape[1:], dtype.str), shape[0], scale if scale > 0 else 1.0)
    attrs = signal_attrs(quantity)
    signal = lazy_variable(frames, ("energy", "y", "x"), shape, np.float32, (1, *shape[1:]), [path], attrs)
    ds = xr.Dataset({"signal": signal}, coords)
    ds.encoding["files"] = [path, description]
    return ds


def _beside(path: Path, suffix: str) -> Path:
    names = (
        [path] if path.suffix.lower() == suffix else [path.with_suffix(s) for s in (suffix, suffix.upper())]
    )
    return next((name for name in names if name.is_file()), names[0])


class _Header:
    def __init__(self, path: Path) -> None:
        text = read_text(path)
        lines = enumerate(text.split("\n"), 1)
        self.path, self.lines = path, [(number, line.split()) for number, line in lines if line.strip()]
        # Without a line end, a last number that has fewer decimals than all above it was cut short.
        ends = [cells[-1] for _, cells in self.lines[_LINES_ABOVE_ENERGIES:]]
        decimals = [len(end.partition(".")[2]) for end in ends]
        require(
            text[-1:].isspace() or len(ends) < 2 or decimals[-1] >= min(decimals[:-1]),
            f"{path} is cut off in its last line. Copy it again.",
        )

    def numbers(self, index: int, count: int, meaning: str, end: bool = False) -> list[float]:
        """The first numbers of a line, or the last with `end`."""
        require(index < len(self.lines), f"{self.path} is cut off before {meaning}. Copy it again.")
        number, cells = self.lines[index]
        try:
            values = [float(cell) for cell in (cells[-count:] if end else cells[:count])]
        except ValueError:
            values = []
        if len(values) < count or not np.isfinite(values).all():
            raise HyperspecError(f"{self.path}, line {number} must give {meaning}. Copy the file again.")
        return values

    def dwell_times(self, count: int) -> list[float]:
        """Empty where the file has none. A frame's name may hold spaces, so its line is read from the end."""
        start = _LINES_ABOVE_ENERGIES + count
        if all(len(cells) < 3 for _, cells in self.lines[start:]):
            return []
        times = []
        for index in range(start, start + count):
            meaning = "a frame's name, energy and dwell time"
            times.append(self.numbers(index, 2, meaning, end=True)[1])
        return times if min(times) > 0 else []


@dataclasses.dataclass(frozen=True)
class _Frames:
    first: RawImage
    count: int
    scale: float

    def __call__(self, region: tuple[slice, ...]) -> np.ndarray:
        step = math.prod(self.first.shape) * np.dtype(self.first.dtype).itemsize
        images = (dataclasses.replace(self.first, offset=k * step) for k in range(self.count)[region[0]])
        return np.stack([(image()[region[1:]] / self.scale).astype(np.float32) for image in images])
