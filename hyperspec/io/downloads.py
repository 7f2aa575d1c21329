"""Instrument files in object storage. Their readers need a disk, so they are fetched first."""

import atexit
import contextlib
import contextvars
import glob
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from hyperspec.errors import require
from hyperspec.places import DOWNLOADS, Place
from hyperspec.store.opening import is_whole_store

_removals: contextvars.ContextVar[contextlib.ExitStack | None] = contextvars.ContextVar(
    "removals", default=None
)


@contextlib.contextmanager
def temporary_downloads() -> Iterator[None]:
    """What is fetched in this context is deleted at its end, and not only at that of the process."""
    with contextlib.ExitStack() as stack:
        stack.callback(_removals.reset, _removals.set(stack))
        yield


def download_if_remote(source: Any, storage_options: Mapping[str, Any] | None) -> Path | None:
    """A local copy of an s3:// file, folder or glob. None for a store or a path."""
    if not isinstance(source, str) or not source.startswith("s3://"):
        return None
    place = Place.at(source, storage_options)
    is_pattern = glob.has_magic(source)
    if not is_pattern and (place.name.lower().endswith(".zarr") or is_whole_store(place)):
        return None
    names = [name for name in ([] if is_pattern else place.sizes()) if "/" not in name]
    files = [place / name if name else place for name in names]
    files += [Place(match, place.options) for match in (place.matches() if is_pattern else ())]
    require(files, f"{place} does not exist, or holds no files. Check the address and the credentials.")
    require(len({file.name for file in files}) == len(files), f"{place} matches several files of one name.")
    folder = Path(tempfile.mkdtemp(prefix=DOWNLOADS))
    at_the_end: Any = stack.callback if (stack := _removals.get()) else atexit.register
    at_the_end(shutil.rmtree, folder, ignore_errors=True)
    for file in files:
        file.download(folder / file.name)
    return folder / place.name if names == [""] else folder
