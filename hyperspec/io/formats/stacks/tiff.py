"""TIFF stacks: files of many pages, or folders of single images."""

import functools
import json
import math
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hyperspec.errors import HyperspecError, require
from hyperspec.io.assembly.frame import Frame
from hyperspec.io.assembly.frames import read_stack
from hyperspec.io.containers.raw import RawImage
from hyperspec.units import conversion_factor

_MAGICS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_MOST_PIXELS = 2**30  # of one page


def sniff(path: Path, head: bytes) -> bool:
    """Whether a file is a TIFF. An empty one counts by its suffix, so that it is reported, not ignored."""
    return head[:4] in _MAGICS or (len(head) < 4 and path.suffix.lower() in (".tif", ".tiff"))


@dataclass(frozen=True)
class _EncodedImage:
    """A compressed or tiled page, or one plane of it."""

    path: Path
    page: int
    plane: int
    shape: tuple[int, int]

    def __call__(self) -> np.ndarray:
        import tifffile

        try:
            with tifffile.TiffFile(self.path) as file:
                pixels = file.pages[self.page].asarray(maxworkers=1)
            image: np.ndarray = pixels.reshape(-1, *self.shape)[self.plane]
        except Exception as error:  # each codec has its own errors
            raise HyperspecError(
                f"Cannot decode page {self.page + 1} of {self.path}: {error}. Copy or export it again."
            ) from error
        return image


def _frames(path: Path) -> list[Frame]:
    import tifffile

    try:
        with tifffile.TiffFile(path) as file:
            size = path.stat().st_size
            count = _page_count(file, size)
            pages = [file.pages[index].aspage() for index in range(count)]
            pages = [page for page in pages if not page.is_reduced]  # thumbnails
            require(pages, "it holds no image")
            images = [image for page in pages for image in _images(path, page, size)]
            images = _with_unlisted_images(file, images, size)
            pixel_size = _pixel_size(file)
    except HyperspecError:
        raise
    except Exception as error:  # tifffile raises many kinds on damaged tables
        raise HyperspecError(f"it is cut off or damaged ({error})") from error
    # One energy in the name of a stack is where it starts, or its edge: averaging the pages would lose it.
    single = len(images) == 1
    return [
        Frame(load, path, load.shape, dtype, pixel_size=pixel_size, takes_energy_from_name=single)
        for load, dtype in images
    ]


_Image = tuple[RawImage | _EncodedImage, str]


def _page_count(file: Any, size: int) -> int:
    """Follow the chain of pages to its end. tifffile stops silently where a file is cut off."""
    layout, handle = file.tiff, file.filehandle

    def number(offset: int, code: str) -> int:
        width = struct.calcsize(code)
        require(offset + width <= size, "it is cut off: its list of pages runs past its end")
        handle.seek(offset)
        return int(struct.unpack(code, handle.read(width))[0])

    seen: set[int] = set()
    offset = number(8 if file.is_bigtiff else 4, layout.offsetformat)
    while offset:
        require(offset not in seen, "its list of pages is damaged")
        seen.add(offset)
        tags = number(offset, layout.tagnoformat)
        offset = number(offset + layout.tagnosize + tags * layout.tagsize, layout.offsetformat)
    return len(seen)


def _images(path: Path, page: Any, size: int) -> list[_Image]:
    import tifffile

    planes, depth, height, width, colours = page.shaped
    require(colours == 1, "it holds colour images, and a stack needs grey values")
    require(page.dtype is not None and page.dtype.kind in "iuf", "its pixels are not real numbers")
    require(height > 0 and width > 0 and depth == 1, "its image size is damaged or not two-dimensional")
    require(
        page.compression in tifffile.TIFF.DECOMPRESSORS,
        "its compression needs another package (pip install imagecodecs)",
    )
    pieces = list(zip(page.dataoffsets, page.databytecounts, strict=True))
    require(
        len(pieces) == np.prod(page.chunked)
        and all(start > 0 and 0 < n <= size - start for start, n in pieces),
        f"page {page.index + 1} is cut off",
    )
    require(planes * height * width <= _MOST_PIXELS, "its image size is damaged")
    shape, dtype = (height, width), page.dtype.newbyteorder(page.parent.byteorder)
    if page.compression == 1:
        needed = planes * height * width * page.bitspersample // 8
        require(sum(page.databytecounts) >= needed, f"page {page.index + 1} is cut off")
    if not page.is_final:
        return [(_EncodedImage(path, page.index, plane, shape), dtype.name) for plane in range(planes)]
    return _raw_images(RawImage(path, page.dataoffsets[0], shape, dtype.str), planes, size)


def _raw_images(first: RawImage, count: int, size: int) -> list[_Image]:
    dtype = np.dtype(first.dtype)
    step = first.shape[0] * first.shape[1] * dtype.itemsize
    require(first.offset + count * step <= size, "its images are cut off")
    offsets = range(first.offset, first.offset + count * step, step)
    return [(RawImage(first.path, offset, first.shape, first.dtype), dtype.name) for offset in offsets]


def _with_unlisted_images(file: Any, images: list[_Image], size: int) -> list[_Image]:
    """ImageJ and tifffile may list only the first page of a large stack, and the others follow it."""
    claimed = int((file.imagej_metadata or {}).get("images", 0))
    first_page = file.pages.first
    if '"truncated": true' in first_page.description:
        claimed = math.prod(json.loads(first_page.description)["shape"]) // math.prod(images[0][0].shape)
    if claimed <= len(images):
        return images
    first = images[0][0]
    if len(images) > 1 or not isinstance(first, RawImage):
        raise HyperspecError(f"it is cut off: it holds {len(images)} of {claimed} images")
    return _raw_images(first, claimed, size)


def _pixel_size(file: Any) -> float | None:
    """In µm, from ImageJ's calibration. Plain TIFF resolutions are mostly a printer's 72 dots an inch."""
    scale = conversion_factor(str((file.imagej_metadata or {}).get("unit", "")), "µm")
    across, down = file.pages.first.resolution
    return scale / across if scale and across > 0 and across == down else None


read = functools.partial(read_stack, _frames)
