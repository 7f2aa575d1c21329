"""The arrays, texts, cells and structures of a MATLAB 5 file.

`scipy.io.loadmat` allocates what a damaged header declares, and some damage crashes the interpreter in it.
"""

import math
import struct
import zlib
from typing import Any

import numpy as np

from hyperspec.io.archives import FREE_BYTES, MAX_RATIO
from hyperspec.io.containers.parsing import MAX_NESTING, check
from hyperspec.io.text.decoding import decode

HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OBJECT, _TEXT, _NUMERIC = 1, 2, 3, 4, range(6, 16)
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_ENCODINGS = {4: "utf-16-le", 17: "utf-16-le", 18: "utf-32-le"}


class _Elements:
    """A cursor over tagged elements."""

    def __init__(self, raw: bytes, offset: int = 0) -> None:
        self.raw, self.offset = raw, offset

    def tag(self) -> tuple[int, int]:
        check(self.offset + 8 <= len(self.raw), f"it is cut off at byte {len(self.raw)}")
        kind, length = struct.unpack_from("<II", self.raw, self.offset)
        small = kind >> 16  # up to four bytes share their tag's eight
        self.offset += 4 if small else 8
        return (kind & 0xFFFF, small) if small else (kind, length)

    def take(self) -> tuple[int, bytes]:
        first = self.offset
        kind, length = self.tag()
        start, self.offset = self.offset, self.offset + length
        check(self.offset <= len(self.raw), f"{length} bytes are declared at byte {start}, past its end")
        self.offset += 0 if kind == _COMPRESSED else (first - self.offset) % 8
        return kind, self.raw[start : start + length]


def read_variables(raw: bytes) -> dict[str, Any]:
    """Variables by name. A cell array is a list in column order, a structure a dict of its first element."""
    check(raw[126:HEADER_BYTES] == b"IM", "its header is cut off or big-endian")
    file, variables, allowance = _Elements(raw, HEADER_BYTES), [], FREE_BYTES + MAX_RATIO * len(raw)
    while file.offset < len(raw):
        source = file
        if raw[file.offset] == _COMPRESSED:
            stream = zlib.decompressobj()
            source = _Elements(stream.decompress(file.take()[1], allowance + 1))
            allowance -= len(source.raw)
            check(allowance >= 0, f"it expands past the limit of {MAX_RATIO} times its size")
            check(stream.eof, "a compressed variable is cut off")
        variables.append(_matrix(source, 1))
    return dict(variables)


def _matrix(source: _Elements, depth: int) -> tuple[str, Any]:
    """Cells are followed by their count and not by their length, which WITec gets wrong."""
    check(depth <= MAX_NESTING, f"its variables are nested more than {MAX_NESTING} deep")
    kind, length = source.tag()
    check(kind == _MATRIX, f"the variable at byte {source.offset} is damaged")
    if not length:
        return "", np.empty(0)
    end, flags = source.offset + length, source.take()[1]
    array_class, is_complex = flags[0], flags[1] & 8
    if is_complex or array_class not in (_CELL, _STRUCT, _OBJECT, _TEXT, *_NUMERIC):
        source.offset = end
        return "", None
    shape, name = np.frombuffer(source.take()[1], "<i4").tolist(), decode(source.take()[1])
    check(len(shape) <= 32, f"variable {name!r} is damaged")
    count = math.prod(shape)
    if array_class == _CELL:
        return name, [_matrix(source, depth + 1)[1] for _ in range(count)]
    if array_class in (_STRUCT, _OBJECT):
        if array_class == _OBJECT:
            source.take()  # the name of its class
        width, names = int.from_bytes(source.take()[1], "little"), source.take()[1]
        keys = [decode(names[at : at + width].partition(b"\0")[0]) for at in range(0, len(names), width or 1)]
        values = [_matrix(source, depth + 1)[1] for _ in range(count * len(keys))]
        return name, dict(zip(keys, values, strict=False))
    kind, content = source.take()
    if array_class == _TEXT:
        return name, content.decode(_ENCODINGS[kind]) if kind in _ENCODINGS else decode(content)
    numbers = np.frombuffer(content, "<" + _TYPES[kind])
    check(count == numbers.size, f"an array of shape {shape} holds {numbers.size} values")
    return name, numbers.reshape(shape, order="F")
