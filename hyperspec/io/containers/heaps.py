"""A check of the heaps in which HDF5 keeps text. The library loops for ever on some damaged ones."""

import re
import struct
from pathlib import Path

from hyperspec.errors import require
from hyperspec.io.sniffing import head_of

_COLLECTION = re.compile(rb"GCOL\x01")
_HEADER_BYTES = 16  # of a collection, and of each object in it
_SEARCHED_BYTES = 2**22  # at each end of the file, where writers put their metadata


def check_heaps(path: Path) -> None:
    start = head_of(path, _SEARCHED_BYTES)
    superblock = start.find(b"\x89HDF\r\n\x1a\n")
    if superblock < 0 or len(start) < superblock + 16:
        return
    if start[superblock + (14 if start[superblock + 8] < 2 else 10)] != 8:  # lengths of another width
        return
    with open(path, "rb") as file:
        file.seek(max(path.stat().st_size - _SEARCHED_BYTES, len(start)))
        ends = (start, file.read())
    whole = all(
        _can_be_walked(piece, found.start()) for piece in ends for found in _COLLECTION.finditer(piece)
    )
    require(whole, f"{path} is damaged where it keeps its text. Copy it again.")


def _can_be_walked(piece: bytes, start: int) -> bool:
    end = start + int.from_bytes(piece[start + 8 : start + _HEADER_BYTES], "little")
    if end - start > 2**32:  # pixels that happen to spell the signature, or a size that the library refuses
        return True
    position = start + _HEADER_BYTES
    while position + _HEADER_BYTES <= min(end, len(piece)):
        index, size = struct.unpack_from("<H6xQ", piece, position)
        step = _HEADER_BYTES + -(-size // 8) * 8 if index else size  # object 0 is the free space
        if not 0 < step <= end - position:
            return False
        position += step
    return True
