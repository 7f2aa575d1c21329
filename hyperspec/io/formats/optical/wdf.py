"""Renishaw `.wdf`: a chain of blocks, with the spectra in the order of measurement and a list of where."""

import dataclasses
from pathlib import Path

import numpy as np
import xarray as xr

from hyperspec.errors import require, warn
from hyperspec.io.assembly import datasets
from hyperspec.io.containers.parsing import Binary, check, reads

LAZY_FROM_BYTES = 2**27
_CHUNK_BYTES = 2**25
_AXES = {
    1: datasets.RAMAN_SHIFT,
    2: datasets.WAVENUMBER,
    3: datasets.WAVELENGTH,
    4: datasets.ENERGY,
    5: datasets.MICROMETRE_WAVELENGTH,
}
_UNITS = {3: "nm", 5: "µm", 6: "counts", 7: "electrons", 8: "mm", 9: "m", 10: "K", 11: "Pa", 12: "s"}
_UNITS |= {13: "ms", 14: "h", 15: "d", 19: "degree", 20: "rad", 21: "degC", 22: "degF", 26: "V", 27: "A"}
_STAGE = {3: "x", 4: "y", 5: "z"}
_CONDITIONS = {6: "radius", 7: "theta", 8: "phi", 9: "temperature", 10: "pressure", 13: "polarization"}
_CONDITIONS |= {28: "external_signal"}
_TIME, _FILETIME_UNIT, _PRIMARY = 11, 24, 1 << 31
_OWN_AXES_FLAGS = 0b1001
_TICKS_TO_1970 = 116_444_736_000_000_000  # of 100 ns, from 1601

_Blocks = dict[bytes, tuple[int, int]]


@dataclasses.dataclass(frozen=True)
class _Rows:
    """Fetches spectra by their number in the file. A number below zero gives NaN."""

    path: Path
    offset: int
    shape: tuple[int, int]

    def __call__(self, numbers: np.ndarray) -> np.ndarray:
        whole = self.path.is_file() and self.path.stat().st_size >= self.offset + 4 * np.prod(self.shape)
        require(whole, f"{self.path} changed after it was opened. Open it again.")
        stored = np.memmap(self.path, "<f4", "r", self.offset, self.shape)
        rows = np.asarray(stored[np.maximum(numbers, 0).ravel()], np.float32)
        rows[numbers.ravel() < 0] = np.nan
        return rows.reshape(*numbers.shape, -1)


def sniff(path: Path, head: bytes) -> bool:
    return head.startswith(b"WDF1")


@reads("Renishaw WDF")
def read_regions(path: Path) -> dict[str, xr.Dataset]:
    file = Binary(path)
    flags, points, planned, count = file.fields("Q36xIQQ", 16)
    signal_unit, laser = file.fields("If", 152)
    check(0 < count <= planned and points, f"it holds {count} of {planned} spectra of {points} points")
    check(count == 1 or not flags & _OWN_AXES_FLAGS, "each of its spectra has an axis of its own")
    blocks = _blocks(file)
    check(file.number("I", 88) == points, "it holds a detector image, not spectra")
    axis_start = _content(blocks, b"XLST", 8 + 4 * points)
    axis = _AXES.get(file.number("I", axis_start + 4), datasets.CHANNEL)
    rows = _Rows(path, _content(blocks, b"DATA", 4 * points * count), (count, points))
    ds = datasets.spectra(
        rows(np.array(0)),
        file.array("f4", points, axis_start + 8, "the axis"),
        axis,
        datasets.intensity_in(_UNITS.get(signal_unit, "")),
        technique="raman" if axis == datasets.RAMAN_SHIFT else "",
        laser_wavelength=1e7 / datasets.positive_or_nan(laser),
        title=file.text(240, 160),
    )
    layout = _layout(_origins(file, blocks, planned), count)
    numbers = layout["number"].fillna(-1).values.astype(np.int64)
    if count < planned:
        warn(f"{path.name} was interrupted: it holds {count} of {planned} spectra.")
    signal = xr.Variable((*layout["number"].dims, axis.dim), _fetch(rows, numbers), ds["signal"].attrs)
    return {path.stem: ds.assign(signal=signal).assign_coords(layout.coords)}


def _blocks(file: Binary) -> _Blocks:
    """The start and length of the content of each kind's first block."""
    blocks: _Blocks = {}
    offset = 0
    while offset < file.size:
        name, length = file.fields("4s4xQ", offset, "a block")
        if length < 16 and {b"DATA", b"XLST", b"ORGN"} <= blocks.keys():
            break  # padding
        check(length >= 16, f"the block at byte {offset} is damaged")
        file.need(offset, length, f"block {name.decode('ascii', 'replace')!r}")
        blocks.setdefault(name, (offset + 16, length - 16))
        offset += length
    check(b"ORGN" in blocks or not file.number("I", 92), "it is cut off before the positions and times")
    return blocks


def _content(blocks: _Blocks, name: bytes, needed: int) -> int:
    start, length = blocks.get(name, (0, 0))
    check(length >= needed, f"block {name.decode()} holds {length} bytes, and the header declares {needed}")
    return start


def _origins(file: Binary, blocks: _Blocks, planned: int) -> dict[str, xr.Variable]:
    """The values that go with each planned spectrum. Those that the measurement stepped come first."""
    if b"ORGN" not in blocks:
        return {}
    lists, stride = file.number("I", _content(blocks, b"ORGN", 4)), 24 + 8 * planned
    first = _content(blocks, b"ORGN", 4 + lists * stride) + 4
    starts = sorted(
        range(first, first + lists * stride, stride), key=lambda at: file.number("I", at) < _PRIMARY
    )
    origins = {}
    for start in starts:
        kind, unit = file.fields("II", start)
        kind, values = kind & ~_PRIMARY, file.array("f8", planned, start + 24, "the positions")
        if kind in _STAGE:
            origins[_STAGE[kind]] = datasets.position_coordinate(_STAGE[kind], values, _UNITS.get(unit, ""))
        elif kind in _CONDITIONS:
            name = _CONDITIONS[kind]
            origins[name] = datasets.coordinate(values, _UNITS.get(unit, "1"), name.capitalize(), "spectrum")
        elif (kind, unit) == (_TIME, _FILETIME_UNIT):
            ticks = values.view(np.int64) - _TICKS_TO_1970
            known = (ticks > 0) & (ticks < 2**56)
            origins["time"] = datasets.time_coordinate(np.where(known, (ticks - ticks[0]) / 1e7, np.nan))
            times = np.where(known, (100 * ticks).view("datetime64[ns]"), np.datetime64("NaT", "ns"))
            origins["timestamp"] = datasets.timestamp(times, utc=True)
        elif kind == _TIME:
            origins["time"] = datasets.time_coordinate(values, _UNITS.get(unit, ""))
    return origins


def _layout(origins: dict[str, xr.Variable], count: int) -> xr.Dataset:
    """The `number` of the spectrum at each place. An interrupted map keeps its planned grid."""
    if "x" in origins and "y" in origins:
        ahead = (origins["x"].values + 1j * origins["y"].values)[count:]
        if ahead.size and np.isfinite(ahead).all() and np.count_nonzero(ahead) >= max(ahead.size - 1, 1):
            numbers = np.arange(count + ahead.size)
            layout = _arrange_spectra(np.where(numbers < count, numbers, -1), origins)
            if "spectrum" not in layout.dims:
                return layout
    return _arrange_spectra(np.arange(count), {name: values[:count] for name, values in origins.items()})


def _arrange_spectra(numbers: np.ndarray, origins: dict[str, xr.Variable]) -> xr.Dataset:
    layout = datasets.arrange_spectra(
        xr.Dataset({"number": ("spectrum", numbers.astype(np.float64))}), origins
    )
    # Where time is not what was stepped, the timestamps say all.
    return layout.drop_vars("time") if "timestamp" in origins and "time" not in layout.dims else layout


def _fetch(rows: _Rows, numbers: np.ndarray) -> np.ndarray:
    points = rows.shape[1]
    if 4 * points * numbers.size < LAZY_FROM_BYTES or not numbers.ndim:
        return rows(numbers)
    import dask.array

    chunks = dask.array.core.normalize_chunks(
        "auto", numbers.shape, limit=max(_CHUNK_BYTES // points, 4), dtype=np.float32
    )
    places = dask.array.from_array(numbers, chunks, name=False)
    return places.map_blocks(
        rows,
        chunks=(*chunks, (points,)),
        new_axis=numbers.ndim,
        meta=np.empty((0,) * (numbers.ndim + 1), "f4"),
    )
