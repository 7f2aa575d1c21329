"""The chunks of a store: each has one writer, and both a frame and a spectrum are quick to read."""

import itertools
import math
from collections.abc import Iterator, Sequence

import dask.array as da
import xarray as xr

from hyperspec.engine.chunks import (
    SMALLEST_STORE_CHUNK_BYTES,
    Chunks,
    block_elements,
    grouped_chunks,
    rechunk,
)
from hyperspec.engine.memory import block_bytes
from hyperspec.model import FRAME_DIMS, find_spectral_dim

_STORE_CHUNK_BYTES = 2**21  # larger chunks are no faster to write, and slower to look into
_LEAFED_BYTES = 2**27  # a smaller cube is read whole in the time that a slider allows
_MOST_BANDS = 16
_LEAST_BAND_POINTS = 64  # shorter runs along the last axis are slow to copy


def _is_good_size(array: da.Array) -> bool:
    target = block_elements(array.shape, array.dtype)
    return target // 4 <= math.prod(array.chunksize) <= 2 * target


def plan_store(variable: xr.Variable, dim: str | None = None) -> tuple[da.Array, Chunks]:
    """A lazy variable in regular blocks, and Zarr chunks that divide them, so that each has one writer.

    A group of frames is cut into bands of rows. The store then gives a frame, or a spectrum, by reading a
    small share of it, and later steps get whole spectra by merging chunks. For the same reason, blocks of
    whole spectra in a large map are cut along the spectral axis.
    """
    array = variable.data
    blocks = array.chunksize if _is_good_size(array) else grouped_chunks(array)
    array = rechunk(array, blocks)
    dim = find_spectral_dim(variable) or dim
    spectral = variable.dims.index(dim) if dim in variable.dims else None
    chunks = list(blocks)
    allowed = _STORE_CHUNK_BYTES
    if spectral is not None and _hides_frames(variable, spectral, blocks):
        bands = min(math.ceil(math.prod(blocks) * array.dtype.itemsize / allowed), _MOST_BANDS)
        chunks[spectral] = max(
            math.ceil(blocks[spectral] / bands), _LEAST_BAND_POINTS if spectral == array.ndim - 1 else 1
        )
    elif spectral is not None:
        tile_allowed = block_bytes() * 1.5 * blocks[spectral] / array.shape[spectral]
        allowed = int(min(allowed, max(tile_allowed, SMALLEST_STORE_CHUNK_BYTES)))
    for axis in range(array.ndim):
        excess = math.prod(chunks) * array.dtype.itemsize / allowed
        if axis != spectral and excess > 1:
            wanted = math.ceil(chunks[axis] / math.ceil(excess))
            chunks[axis] = divisor_near(chunks[axis], wanted, exact=array.numblocks[axis] > 1)
    return array, tuple(chunks)


def _hides_frames(variable: xr.Variable, spectral: int, blocks: Chunks) -> bool:
    """Whether chunks of whole spectra would make a large cube slow to leaf through."""
    has_frames = all(dim in variable.dims for dim in FRAME_DIMS)
    whole_spectra = blocks[spectral] == variable.shape[spectral] > _LEAST_BAND_POINTS
    return has_frames and whole_spectra and variable.nbytes > _LEAFED_BYTES


def divisor_near(size: int, wanted: int, exact: bool) -> int:
    """A chunk length near `wanted`; with `exact`, one that divides `size`."""
    if not exact:
        return wanted
    divisors = [n for low in range(1, math.isqrt(size) + 1) if size % low == 0 for n in (low, size // low)]
    return min((n for n in divisors if 2 * n > wanted), key=lambda n: abs(math.log(n / wanted)))


def chunk_indices(region: tuple[slice, ...], chunks: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """The chunks that a region touches."""
    if not all(chunks):  # an empty array
        return iter(())
    spans = [range(s.start // n, math.ceil(s.stop / n)) for s, n in zip(region, chunks, strict=True)]
    return itertools.product(*spans)


def chunk_files(region: tuple[slice, ...], chunks: Sequence[int]) -> list[str]:
    """Their files, as Zarr 3 names them."""
    return ["/".join(["c", *map(str, index)]) for index in chunk_indices(region, chunks)]
