"""What the HDF5 formats share: opening a file, its small values, and its arrays read block by block."""

import contextlib
import dataclasses
import importlib
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, require
from hyperspec.io.containers.heaps import check_heaps
from hyperspec.store.opening import lazy_variable
from hyperspec.units import conversion_factor

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SMALLEST_USER_BLOCK = 512
_MOST_LABELS = 10**7
_MOST_EXPANSION = 10**4  # of an array over its file; deflate reaches 1032
_ALWAYS_ALLOWED_BYTES = 2**26


def is_hdf5(path: Path, head: bytes) -> bool:
    """A block of the user's own may come before the signature. Its size is a power of two."""
    if head.startswith((SIGNATURE, b"MATLAB")):
        return head.startswith(SIGNATURE)
    with contextlib.suppress(OSError), open(path, "rb", buffering=0) as file:
        offset, size = _SMALLEST_USER_BLOCK, path.stat().st_size
        while offset < size:
            file.seek(offset)
            if file.read(len(SIGNATURE)) == SIGNATURE:
                return True
            offset *= 2
    return False


def holds(path: Path, head: bytes, test: Callable[[Any], object]) -> bool:
    """Whether a file is HDF5 and passes the test. A damaged one is left for the plain reader to report."""
    if is_hdf5(path, head):
        with contextlib.suppress(HyperspecError), open_file(path) as file:
            return bool(test(file))
    return False


@contextlib.contextmanager
def open_file(path: Path, reads_text: bool = True) -> Iterator[Any]:
    """An open file. Whatever goes wrong with it becomes a `HyperspecError` that has its name."""
    import h5py

    if reads_text:
        check_heaps(path)
    try:
        with h5py.File(path, "r") as file:
            yield file
    except HyperspecError as error:
        raise HyperspecError(f"{path}: {error}") from error
    except (OSError, RuntimeError, KeyError, ValueError, TypeError, IndexError, OverflowError) as error:
        raise HyperspecError(
            f"Cannot read {path} as HDF5: {error}. Check that it is whole, and no longer being written."
        ) from error


def find(group: Any, *names: str) -> Any:
    """The first of these datasets that exists, or None."""
    return next((found for name in names if hasattr(found := group.get(name), "shape")), None)


def texts(value: Any) -> list[str]:
    """An attribute or a small dataset as text, whether it is bytes or str, alone or in an array."""
    if hasattr(value, "id"):
        value = value[()] if value.shape is not None and value.size <= 100 else None
    if value is None or getattr(value, "shape", ()) is None:
        return []
    items = np.ravel(value).tolist()
    return [(i.decode(errors="replace") if isinstance(i, bytes) else str(i)).strip("\0 ") for i in items]


def text(value: Any) -> str:
    return next(iter(texts(value)), "")


def units(dataset: Any) -> str:
    return text(dataset.attrs.get("units", dataset.attrs.get("unit")))


def numbers(dataset: Any) -> np.ndarray:
    """A list of labels as float64."""
    require(
        dataset.shape is not None and dataset.dtype.kind in "iuf" and 0 < dataset.size <= _MOST_LABELS,
        f"{dataset.name} is not a list of numbers. Check the file.",
    )
    _check_storage(dataset)
    values = np.ravel(dataset[()])
    # By the shortest decimal: 529.1, not 529.0999755859375.
    return (values.astype(str) if values.dtype.itemsize < 8 else values).astype(np.float64)


def factor_to_seconds(dataset: Any) -> float:
    """The factor that turns a time into seconds, and 1 for anything else."""
    return conversion_factor(units(dataset), "s") or 1.0


def per_frame(dataset: Any, count: int) -> np.ndarray | None:
    """An exposure in seconds or a current for each frame. None where the instrument left zeros for all."""
    if dataset is None or not dataset.size:
        return None
    values = numbers(dataset) * factor_to_seconds(dataset)
    require(
        values.size in (1, count),
        f"{dataset.name} holds {values.size} values for {count} frames. Check that the scan was finished.",
    )
    if not (values > 0).any():
        return None
    return np.broadcast_to(np.where(values > 0, values, np.nan), count).copy()


def pixel_size(dataset: Any) -> float | None:
    """In µm, which is also what a size without units is in."""
    if dataset is None or not dataset.size:
        return None
    size = numbers(dataset)[0] * (conversion_factor(units(dataset) or "µm", "µm") or math.nan)
    return float(size) if 0 < size < math.inf else None


def positions(dataset: Any, dim: str, count: int) -> xr.Variable:
    values = numbers(dataset)
    require(values.size == count, f"{dataset.name} holds {values.size} positions for {count} pixels.")
    name = dataset.name.rpartition("/")[2]
    return xr.Variable(dim, values, {"units": units(dataset) or "1", "long_name": name})


def shape_of(dataset: Any) -> tuple[int, ...]:
    require(
        dataset.shape and dataset.size and dataset.dtype.kind in "iuf",
        f"{dataset.name} is empty or holds no array of real numbers. Check that the scan was saved.",
    )
    return tuple(dataset.shape)


def lazy_array(dataset: Any, path: Path, stored: Sequence[str], dims: Sequence[str]) -> xr.Variable:
    """A dataset whose axes are `stored`, as a variable on `dims`. No handle stays open."""
    shape = shape_of(dataset)
    _check_storage(dataset)
    whole_rows = (1, *shape[1:]) if 1 < len(shape) < 4 else (*[1] * (len(shape) - 2), *shape[-2:])
    native = [min(chunk, size) for chunk, size in zip(dataset.chunks or whole_rows, shape, strict=True)]
    order = tuple(stored.index(dim) for dim in dims)
    # Behind an external link, the dataset's name holds in its own file.
    linked = Path(dataset.file.filename)
    path = path.absolute() if linked == path else linked.absolute()
    dtype = dataset.dtype.newbyteorder("=")
    read = _Blocks(path, dataset.name, order, dtype.name)
    return lazy_variable(read, dims, [shape[i] for i in order], dtype, [native[i] for i in order], [path])


def unwritten(dataset: Any, axis: int) -> np.ndarray:
    """Which indices along an axis lack some of their data, for which HDF5 would make up zeros."""
    shape, chunks = dataset.shape, dataset.chunks
    if dataset.is_virtual or np.isnan(dataset.fillvalue):
        return np.zeros(shape[axis], bool)
    if chunks is None:
        return np.full(shape[axis], dataset.id.get_storage_size() == 0)
    grid = [-(-size // chunk) for size, chunk in zip(shape, chunks, strict=True)]
    if dataset.id.get_num_chunks() >= math.prod(grid):
        return np.zeros(shape[axis], bool)
    found: list[int] = []
    dataset.id.chunk_iter(
        lambda chunk: found.append(min(chunk.chunk_offset[axis], shape[axis]) // chunks[axis])
    )
    counts = np.bincount(np.array(found, int), minlength=grid[axis])
    return np.repeat(counts < math.prod(grid) // grid[axis], chunks[axis])[: shape[axis]]


def _check_storage(dataset: Any) -> None:
    """Refuse, before anything is allocated, what the file cannot supply."""
    import h5py

    name, file = dataset.name, Path(dataset.file.filename)
    require(not dataset.external, f"{name} is kept in raw files outside it. Pack it with h5repack.")
    held = file.stat().st_size
    if dataset.is_virtual:
        for source in {file.parent / s.file_name for s in dataset.virtual_sources() if s.file_name != "."}:
            source = source if source.is_file() else file.with_name(source.name)  # HDF5 looks there too
            require(source.is_file(), f"{name} is made from {source.name}, which is missing. Put it beside.")
            held += source.stat().st_size
    require(
        max(math.prod(dataset.shape), math.prod(dataset.chunks or ())) * dataset.dtype.itemsize
        <= max(_MOST_EXPANSION * held, _ALWAYS_ALLOWED_BYTES),
        f"{name} claims the shape {dataset.shape}, more than the file can hold. Copy it again.",
    )
    pipeline = dataset.id.get_create_plist()
    for code in (pipeline.get_filter(index)[0] for index in range(pipeline.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            _load_codecs()
        require(h5py.h5z.filter_avail(code), f"{name} needs codec {code}. Try: pip install hdf5plugin")


def _load_codecs() -> None:
    with contextlib.suppress(ImportError):
        importlib.import_module("hdf5plugin")


@dataclasses.dataclass(frozen=True)
class _Blocks:
    path: Path
    name: str
    order: tuple[int, ...]
    dtype: str

    def __call__(self, region: tuple[slice, ...]) -> np.ndarray:
        stored = tuple(region[self.order.index(axis)] for axis in range(len(region)))
        with open_file(self.path, reads_text=False) as file:
            _check_storage(file[self.name])  # a worker loads its codecs here
            block = file[self.name][stored]
        return np.ascontiguousarray(block.transpose(self.order), self.dtype)
