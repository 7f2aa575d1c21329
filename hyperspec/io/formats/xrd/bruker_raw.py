"""Bruker and Siemens `.raw`, in the four layouts that have carried that suffix."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from hyperspec.io.assembly.datasets import CHANNEL, parse_time
from hyperspec.io.containers.parsing import Binary, check, reads
from hyperspec.io.formats.xrd.diffraction import TWO_THETA, Scan, drive_axis, range_start, regions

# In the order of version 3's start positions, from byte 8 of a range.
_DRIVES = ("theta", "2theta", "chi", "phi", "x", "y", "z")
_SCAN_DRIVES = (
    dict.fromkeys((0, 1, 2, 20, 129, 130), "2theta") | {3: "theta"} | dict(enumerate(_DRIVES[2:], 4))
)
_VARYING_DRIVES = ("2theta", "theta", *_DRIVES[2:])
_VARIABLE, _HARDWARE, _DRIVE, _RANGE_KINDS = 10, 30, 50, (0, 160)


def sniff(path: Path, head: bytes) -> bool:
    return head.startswith((b"RAW ", b"RAW2", b"RAW1.01", b"RAW4.00")) and b"\0" in head[:256]


@reads("Bruker RAW")
def read_regions(path: Path, *, correct_dwell: bool = False) -> dict[str, xr.Dataset]:
    file = Binary(path)
    layouts = {b"RAW ": _version_1, b"RAW2": _version_2, b"RAW1": _version_3, b"RAW4": _version_4}
    return regions(path, list(layouts[file.number("4s", 0)](file)), correct_dwell)


def _even_positions(start: float, step: float, count: int) -> np.ndarray:
    return start + step * np.arange(count)


def _as_typed(value: float) -> float:
    """The decimal that a float32 stands for, lest its rounding add up over thousands of steps."""
    return float(str(np.float32(value)))


def _version_1(file: Binary) -> Iterator[Scan]:
    offset, more = 0, True
    while more:
        offset += 4 * (file.number("4s", offset) == b"RAW ")  # the oldest files mark only the first range
        count, dwell, step, start, wavelength, more = file.fields("Iff8xf44xf76xI", offset)
        yield Scan(
            values=file.array("f4", count, offset + 152, "the counts"),
            positions=_even_positions(_as_typed(start), _as_typed(step), count),
            wavelength=_as_typed(wavelength),
            dwell=_as_typed(dwell),
            sample=file.text(offset + 36, 32),
        )
        offset += 152 + 4 * count


def _version_2(file: Binary) -> Iterator[Scan]:
    offset = 256
    for _ in range(file.number("H", 4)):
        length, count, dwell, step, start = file.fields("HH4xfff", offset)
        check(length >= 48, f"the range header at byte {offset} is damaged")
        yield Scan(
            values=file.array("f4", count, offset + length, "the counts"),
            positions=_even_positions(_as_typed(start), _as_typed(step), count),
            wavelength=_as_typed(file.number("f", 190)),
            dwell=_as_typed(dwell),
        )
        offset += length + 4 * count


def _version_3(file: Binary) -> Iterator[Scan]:
    begun = parse_time(f"{file.text(16, 10)} {file.text(26, 10)}", "%m/%d/%y %H:%M:%S")
    offset = 712
    for _ in range(file.number("I", 12)):
        length, count, *starts = file.fields("II7d", offset)
        step, dwell, kind, delay, temperature = file.fields("d8xfI4xf4xf", offset + 176)
        varying, record, extra = file.fields("III", offset + 248)
        check(
            length >= 260 and record == 4 + 8 * varying.bit_count(),
            f"the range header at byte {offset} is damaged",
        )
        layout = [("counts", "f4"), ("measured", "f8", (varying.bit_count(),))]
        records = file.array(layout, count, offset + length + extra, "the counts")
        drive = _SCAN_DRIVES.get(kind)
        if drive is None:
            positions = np.arange(count, dtype=float)
        elif varying & (bit := 1 << _VARYING_DRIVES.index(drive)):
            positions = records["measured"][:, (varying & (bit - 1)).bit_count()]
        else:
            positions = _even_positions(starts[_DRIVES.index(drive)], step, count)
        yield Scan(
            values=records["counts"],
            positions=positions,
            axis=drive_axis(drive) if drive else CHANNEL,
            wavelength=file.number("d", 624),
            dwell=_as_typed(dwell),
            start=range_start(begun, delay),
            temperature=temperature,
            sample=file.text(326, 60),
        )
        offset += length + extra + record * count


def _version_4(file: Binary) -> Iterator[Scan]:
    begun = parse_time(f"{file.text(12, 12)} {file.text(24, 10)}", "%m/%d/%Y %H:%M:%S")
    offset, wavelength, sample = 61, np.nan, ""
    while file.number("I", offset) not in _RANGE_KINDS:
        kind, length = _segment(file, offset)
        if kind == _HARDWARE:
            wavelength = file.number("d", offset + 80)
        elif kind == _VARIABLE and length > 36 and file.text(offset + 12, 24) == "SAMPLEID":
            sample = file.text(offset + 36, length - 36)
        offset += length
    while offset < file.size:
        kind, start, step, count, dwell, record, extra = file.fields("I68xddIf40xII", offset)
        check(
            kind in _RANGE_KINDS and record >= 4 and record % 4 == 0,
            f"the range header at byte {offset} is damaged",
        )
        data = offset + 160 + extra
        values = file.array("f4", count * record // 4, data, "the counts")[:: record // 4]
        axis = drive_axis(file.text(offset + 32, 24))
        if axis != TWO_THETA and (drive := _moving_drive(file, offset + 160, data, start)):
            axis = drive_axis(drive)
        yield Scan(
            values=values,
            positions=_even_positions(start, step, count),
            axis=axis,
            wavelength=wavelength,
            dwell=_as_typed(dwell),
            start=begun,
            sample=sample,
        )
        offset, begun = data + record * count, None  # the date is that of the first range


def _segment(file: Binary, offset: int) -> tuple[int, int]:
    kind, length = file.fields("II", offset)
    check(length >= 8, f"the header at byte {offset} is damaged")
    file.need(offset, length, "the header")
    return kind, length


def _moving_drive(file: Binary, offset: int, end: int, start: float) -> str | None:
    """The drive that is flagged as scanned and stands at the range's start."""
    while offset < end:
        kind, length = _segment(file, offset)
        if kind == _DRIVE and length >= 64:
            flag, position = file.fields("I44xd", offset + 8)
            if flag and abs(position - start) < 1e-6:
                return file.text(offset + 12, 24)
        offset += length
    return None
