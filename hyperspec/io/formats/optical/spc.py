"""Galactic (Thermo GRAMS) `.spc`, in the new layout of either byte order and in the old one."""

import contextlib
import datetime
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from hyperspec.io.assembly import datasets
from hyperspec.io.assembly.datasets import Quantity
from hyperspec.io.containers.parsing import Binary, check, reads

_NEW, _NEW_BIG_ENDIAN, _OLD = 0x4B, 0x4C, 0x4D
_SHORT, _MULTIPLE, _OWN_Z, _OWN_AXES, _LISTED_AXIS = 0x01, 0x04, 0x18, 0x40, 0x80
_FLOATS = -128
_AXES = {
    1: datasets.WAVENUMBER,
    2: datasets.MICROMETRE_WAVELENGTH,
    3: datasets.WAVELENGTH,
    13: datasets.RAMAN_SHIFT,
    14: datasets.ENERGY,
}
_TIMES = {4: "s", 5: "min", 11: "d", 23: "ms", 24: "µs", 25: "ns", 30: "h"}
_LENGTHS = {2: "µm", 3: "nm", 27: "cm", 28: "m", 29: "mm"}
_QUANTITIES = {
    1: datasets.INTERFEROGRAM,
    2: datasets.ABSORBANCE,
    3: datasets.KUBELKA_MUNK,
    4: datasets.COUNTS,
    5: Quantity("Intensity", "V"),
    10: datasets.LOG_REFLECTANCE,
    11: Quantity("Intensity", "%"),
    128: datasets.TRANSMITTANCE,
    129: datasets.REFLECTANCE,
    130: datasets.SINGLE_BEAM,
}
_TECHNIQUES = {4: "ir", 5: "nir", 7: "uv-vis", 8: "xrd", 11: "raman", 12: "fluorescence"}
_DEGREES = 18


class _Subfile(NamedTuple):
    positions: np.ndarray
    values: np.ndarray
    z: float
    next_z: float
    w: float


def sniff(path: Path, head: bytes) -> bool:
    """There is no signature, only a version byte, so the rest of the header has to make sense."""
    if len(head) < 32 or head[1] not in (_NEW, _NEW_BIG_ENDIAN, _OLD):
        return False
    if head[1] == _OLD:
        count, first, last, x_code, y_code = struct.unpack_from("<fffBB", head, 4)
        sound = 1 <= count < 2**31 and count.is_integer()
    else:
        layout = "<>"[head[1] == _NEW_BIG_ENDIAN] + "Idd4xBB"
        count, first, last, x_code, y_code = struct.unpack_from(layout, head, 4)
        sound = head[2] <= 20 and (bool(head[0] & _LISTED_AXIS) if head[0] & _OWN_AXES else count > 0)
    ends = all(end == 0 or 1e-30 < abs(end) < 1e30 for end in (first, last))
    return sound and ends and (x_code <= 30 or x_code == 255) and (y_code <= 26 or y_code >= 128)


@reads("Galactic SPC")
def read_regions(path: Path) -> dict[str, xr.Dataset]:
    version = Binary(path).number("B", 1)
    file = Binary(path, ">" if version == _NEW_BIG_ENDIAN else "<")
    old = version == _OLD
    subfiles = _old_subfiles(file) if old else _new_subfiles(file)
    x_code, y_code = file.fields("BB", 16 if old else 28)
    technique = "raman" if x_code == 13 else "" if old else _TECHNIQUES.get(file.number("B", 2), "")
    axis = _AXES.get(x_code, datasets.CHANNEL)
    if (technique, x_code) == ("xrd", _DEGREES):
        axis = datasets.Axis("two_theta")
    elif (technique, x_code) == ("raman", 1):
        axis = datasets.RAMAN_SHIFT

    def dataset(values: np.ndarray, positions: np.ndarray) -> xr.Dataset:
        quantity = datasets.percent_if_large(_QUANTITIES.get(y_code, datasets.INTENSITY), values)
        ds = datasets.spectra(values, positions, axis, quantity, technique=technique)
        return datasets.with_start(ds, _date(file, old))

    first = subfiles[0].positions
    if not all(one.positions is first or np.array_equal(one.positions, first) for one in subfiles):
        return datasets.name_regions(("", dataset(one.values, one.positions)) for one in subfiles)
    ds = dataset(np.array([one.values for one in subfiles]), first)
    return {
        path.stem: datasets.arrange_spectra(ds, _coordinates(file, subfiles, old) if subfiles[1:] else {})
    }


def _new_subfiles(file: Binary) -> list[_Subfile]:
    flags, exponent, points, first, last, count = file.fields("B2xbIddI", 0)
    count, offset = count if flags & _MULTIPLE else 1, 512
    check(count, "it holds no spectra")
    file.need(offset, 32 * count, "the spectra")
    places = None
    if flags & _OWN_AXES:
        if points and flags & _MULTIPLE:  # here the place of a directory
            places = file.array("u4", 3 * count, points, "the directory")[::3].tolist()
    elif flags & _LISTED_AXIS:
        positions = file.array("f4", points, offset, "the axis")
        offset += 4 * points
    else:
        file.need(offset, 2 * points, "the spectra")
        positions = np.linspace(first, last, points)
    subfiles, total = [], 0
    for index in range(count):
        offset = places[index] if places else offset
        own_exponent, z, next_z, own_points, w = file.fields("xb2xff4xI4xf4x", offset, "a spectrum's header")
        offset += 32
        if flags & _OWN_AXES:
            points, total = own_points, total + own_points
            check(total <= file.size, "its spectra overlap")
            positions = file.array("f4", points, offset, "an axis")
            offset += 4 * points
        scale = own_exponent if flags & _MULTIPLE and exponent != _FLOATS else exponent
        stored = file.array(
            "f4" if scale == _FLOATS else "i2" if flags & _SHORT else "i4", points, offset, "a spectrum"
        )
        offset += stored.nbytes
        subfiles.append(
            _Subfile(positions, stored if scale == _FLOATS else _scaled(stored, scale), z, next_z, w)
        )
    return subfiles


def _old_subfiles(file: Binary) -> list[_Subfile]:
    flags, exponent, points, first, last = file.fields("Bxhfff", 0)
    check(not flags & (_OWN_AXES | _LISTED_AXIS), "it lists its axis, which the old layout does not define")
    points, width = int(points), 2 if flags & _SHORT else 4
    file.need(256, width * points, "a spectrum")
    positions, subfiles = np.linspace(first, last, points), []
    # The number of spectra is not stored: they run to the end of the file.
    for offset in range(224, file.size if flags & _MULTIPLE else 256, 32 + width * points):
        own_exponent, z, next_z = file.fields("xb2xff20x", offset, "a spectrum's header")
        stored = file.array("i2", points * width // 2, offset + 32, "a spectrum")
        if width == 4:  # the high word comes first
            stored = stored[::2].astype(np.int32) << 16 | stored[1::2].view(np.uint16)
        values = _scaled(stored, own_exponent if flags & _MULTIPLE else exponent)
        subfiles.append(_Subfile(positions, values, z, next_z, 0))
    return subfiles


def _scaled(integers: np.ndarray, exponent: int) -> np.ndarray:
    return np.ldexp(integers.astype(np.float64), exponent - 8 * integers.itemsize)


def _coordinates(file: Binary, subfiles: list[_Subfile], old: bool) -> dict[str, xr.Variable]:
    """The format's `z` and `w`, under the names of what they measure where the file says."""
    z_code, z_step, planes, w_step, w_code = (
        (file.number("H", 18) >> 12, 0, 0, 0, 0) if old else file.fields("B281xfIfB", 30)
    )
    planes = planes if planes and len(subfiles) % planes == 0 else 1
    plane, index = np.divmod(np.arange(len(subfiles)), len(subfiles) // planes)
    first = subfiles[0]
    z = first.z + index * (z_step or first.next_z - first.z)
    if file.number("B", 0) & _OWN_Z:
        z = np.array([one.z for one in subfiles])
    if not np.isfinite(z).all():
        return {}
    if planes == 1 and z_code in _TIMES:
        return {"time": datasets.time_coordinate(z, _TIMES[z_code])}
    z_units = _LENGTHS.get(z_code) or _TIMES.get(z_code, "")
    if planes == 1:
        return {
            "z" if z_code in _LENGTHS else "step": datasets.position_coordinate("z of the file", z, z_units)
        }
    w = (
        first.w + plane * w_step
        if w_step
        else np.array([one.w for one in subfiles])[plane * (index.max() + 1)]
    )
    names = ("x", "y") if z_code in _LENGTHS and w_code in _LENGTHS else ("step", "plane")
    return {
        names[0]: datasets.position_coordinate("z of the file", z, z_units),
        names[1]: datasets.position_coordinate(
            "w of the file", w, _LENGTHS.get(w_code) or _TIMES.get(w_code, "")
        ),
    }


def _date(file: Binary, old: bool) -> datetime.datetime | None:
    if old:
        year, month, day, hour, minute = file.fields("H4B", 18)
    else:
        bits = file.number("I", 32)
        year, month, day, hour, minute = (
            bits >> 20,
            bits >> 16 & 15,
            bits >> 11 & 31,
            bits >> 6 & 31,
            bits & 63,
        )
    with contextlib.suppress(ValueError):
        return datetime.datetime(year & 0xFFF, month, day, hour, minute)
    return None
