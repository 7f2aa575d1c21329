"""Bring a result onto the disk before it gets its name, so that a power cut leaves no hollow store."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

import dask

from hyperspec.places import Place

_AT_ONCE = 16  # a file system commits the flushes that wait together in one go
_CANNOT_FLUSH = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)  # some network and user-space file systems


def is_flushing() -> bool:
    return bool(dask.config.get("hyperspec.flush", True))


def start_flushing(paths: Iterable[str]) -> None:
    """Have the system write these files while the run goes on, so that `flush_all` finds little to do."""
    if sys.platform != "linux":
        return
    for path in paths:
        with contextlib.suppress(OSError), open(path, "rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def flush_all(path: str) -> None:
    """Wait until a file, or a folder with all that is in it, is on the disk."""
    if not is_flushing():
        return
    paths = [path]
    for folder, subfolders, files in os.walk(path):
        paths += [os.path.join(folder, name) for name in (*files, *subfolders)]
    with Place(path).explained("flush"), ThreadPoolExecutor(min(_AT_ONCE, len(paths))) as pool:
        list(pool.map(_flush, paths))


def flush_names(folder: str) -> None:
    """Make a renaming in this folder last. The result is whole without it, so a refusal is no error."""
    if is_flushing():
        with contextlib.suppress(OSError):
            _flush(folder)


def _flush(path: str) -> None:
    on_windows = sys.platform == "win32"  # which flushes no folders, and only files that are open for writing
    if on_windows and os.path.isdir(path):
        return
    descriptor = os.open(path, os.O_RDWR if on_windows else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_FLUSH:
            raise
    finally:
        os.close(descriptor)
