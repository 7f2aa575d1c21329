"""The table of readers, and the choice of one by a file's content."""

import dataclasses
import importlib
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path

import xarray as xr

from hyperspec.errors import HyperspecError, require, suggest, warn
from hyperspec.io import stacks, vendor

# Format name to module. The first that recognises a file wins, so stacks come before what lies beside them.
READERS = {
    "stxm": "hyperspec.io.stxm",
    "xradia": "hyperspec.io.xradia",
    "tiff": "hyperspec.io.tiff",
    **stacks.READERS,
    "netcdf": "hyperspec.io.netcdf",
    **vendor.READERS,
    "xdi": "hyperspec.io.xdi",
    "xsp": "hyperspec.io.xsp",
    "text": "hyperspec.io.columns",
}
FORMATS = ("zarr", *READERS)

_HEAD_BYTES = 16384


@dataclasses.dataclass(frozen=True)
class Reader:
    """The two functions of a reader module."""

    name: str
    sniff: Callable[[Path, bytes], bool]
    read: Callable[..., xr.Dataset]

    @property
    def options(self) -> list[str]:
        parameters = inspect.signature(self.read).parameters.values()
        return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


def load_reader(name: str) -> Reader:
    require(name in READERS, f"There is no format {name!r}. {suggest(name, FORMATS)}")
    module = importlib.import_module(READERS[name])
    return Reader(name, module.sniff, module.read)


def choose_reader(files: Sequence[Path], format: str | None, shown: str) -> tuple[Reader, list[Path]]:
    """The reader for these files, and those of them that it reads. `shown` names the source in messages."""
    heads = {file: _head(file) for file in files}
    require(any(heads.values()), f"{shown} is empty. Copy or export it again.")
    for name in [format] if format else READERS:
        reader = load_reader(name)
        chosen = [file for file, head in heads.items() if head and reader.sniff(file, head)]
        if chosen:
            _warn_of_lookalikes(files, chosen, name)
            return reader, chosen
    if format in ("text", "xsp") and len(files) == 1:  # no signature marks these, so the user's word counts
        return load_reader(format), list(files)
    if format:
        raise HyperspecError(f"{shown} holds no {format} data. Leave out format= to choose by content.")
    hint = " Open the .hdr file beside it." if files[0].suffix.lower() == ".xim" else ""
    raise HyperspecError(
        f"{shown} is in no format that hyperspec reads ({', '.join(FORMATS)})."
        + (hint or " Check that it is whole, or export it in one of these.")
    )


def only_file(paths: Sequence[Path], kind: str) -> Path:
    """The one file of a format whose files do not combine."""
    names = ", ".join(path.name for path in paths[:5])
    require(len(paths) == 1, f"Found {len(paths)} {kind} files ({names}). Open one of them.")
    return paths[0]


def _head(file: Path) -> bytes:
    try:
        with open(file, "rb") as stream:
            return stream.read(_HEAD_BYTES)
    except OSError as error:
        raise HyperspecError(f"Cannot read {file}: {error.strerror}. Check the file.") from error


def _warn_of_lookalikes(files: Sequence[Path], chosen: Sequence[Path], name: str) -> None:
    """A file that is named like the others but is not recognised is more likely damaged than unrelated."""
    suffixes, taken = {file.suffix.lower() for file in chosen}, set(chosen)
    left = [file.name for file in files if file not in taken and file.suffix.lower() in suffixes]
    if left:
        warn(f"Left out {', '.join(left)}: empty, damaged or not in the {name} format.")
