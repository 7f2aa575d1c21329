"""MRC stacks (MRC2014, and the older files of IMOD and its kin)."""

import functools
import math
import struct
from pathlib import Path

import numpy as np

from hyperspec.errors import require
from hyperspec.io.assembly.frame import Frame
from hyperspec.io.assembly.frames import read_stack
from hyperspec.io.containers.raw import RawImage

_HEADER_BYTES = 1024
_SUFFIXES = (".mrc", ".mrcs", ".st", ".ali")
_MODES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}
_IMOD_STAMP = 1146047817
_MOST_SECTIONS = 10**6


def sniff(path: Path, head: bytes) -> bool:
    """Old files have no signature, and a damaged one should be reported: both count by their suffix."""
    signed = head[208:211] == b"MAP" and b"\0" in head[:16]
    return signed or (path.suffix.lower() in _SUFFIXES and b"\0" in head[:16].ljust(16, b"\0"))


def _frames(path: Path) -> list[Frame]:
    with open(path, "rb") as file:
        header = file.read(_HEADER_BYTES)
    require(len(header) == _HEADER_BYTES, "its header is cut off")
    order = _byte_order(header)

    def field(offset: int, code: str) -> tuple:
        return struct.unpack_from(order + code, header, offset)

    nx, ny, count, mode = field(0, "4i")
    (extended,) = field(92, "i")
    require(min(nx, ny, count) > 0 and extended >= 0 and count <= _MOST_SECTIONS, "its header is damaged")
    require(mode in _MODES, f"its mode is {mode}, and only real grey values (0, 1, 2, 6, 12) are read")
    require(field(64, "3i") in ((1, 2, 3), (0, 0, 0)), "its axes are not in the order x, y, frame")
    stamp, flags = field(152, "2i")
    # Bytes are signed in MRC2014. IMOD, and files from before that standard, mean them unsigned.
    signed = flags & 1 if stamp == _IMOD_STAMP else field(108, "i")[0] >= 20140 or field(76, "f")[0] < 0
    dtype = np.dtype("u1" if mode == 0 and not signed else order + _MODES[mode])
    start, step = _HEADER_BYTES + extended, nx * ny * dtype.itemsize
    needed, held = start + count * step, path.stat().st_size
    require(needed <= held, f"it is cut off: {count} frames of {ny} x {nx} need {needed} bytes, not {held}")
    width, height = _pixel_sizes(field(28, "2i"), field(40, "2f"))
    name = "float32" if mode == 12 else dtype.name
    images = (RawImage(path, offset, (ny, nx), dtype.str) for offset in range(start, needed, step))
    return [
        Frame(
            image,
            path,
            (ny, nx),
            name,
            pixel_size=width,
            pixel_height=height,
            takes_energy_from_name=count == 1,
        )
        for image in images
    ]


def _byte_order(header: bytes) -> str:
    """By the machine stamp, or where there is none by the order in which the sizes are the smaller."""
    if header[212] in (0x44, 0x11):
        return "<" if header[212] == 0x44 else ">"
    return min("<>", key=lambda order: sum(struct.unpack_from(f"{order}4I", header)))


def _pixel_sizes(samples: tuple[int, int], cell: tuple[float, float]) -> tuple[float | None, float | None]:
    """A pixel's width and height in µm, from the cell in Å. Writers that know no size put 0 or 1 Å."""
    if min(samples) <= 0:
        return None, None
    sizes = [length / count for length, count in zip(cell, samples, strict=True)]
    if not all(0 < size < math.inf and size != 1 for size in sizes):
        return None, None
    width, height = (float(f"{size / 1e4:.6g}") for size in sizes)  # the digits that float32 holds
    return width, height


read = functools.partial(read_stack, _frames)
