"""The table of readers, which other packages can add to.

A reader is a module, or any object, with `sniff(path, head) -> bool` and one of:

- `read_regions(path, **options) -> dict[str, xr.Dataset]`, where one file is one measurement. Regions,
  series of files and archives are then handled for it.
- `read(paths, **options) -> xr.Dataset`, where the reader combines files itself, as for stacks. The built-in
  ones may return `Regions`.

Its options are the keyword-only parameters of that function. It may also have `companions(path)`, the files
that belong to one that it reads, and `read_spectra(paths, **options)`, a faster way through a series. With
`read_stacks(paths, **options)`, a reader of single files joins those that hold images.
"""

import dataclasses
import functools
import importlib
import inspect
from collections.abc import Callable, Sequence
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

from hyperspec.errors import require, suggest, warn

# Format name to module. The first that recognises a file wins, so stacks come before what lies beside them.
READERS = {
    "stxm": "formats.stacks.stxm",
    "xradia": "formats.stacks.xradia",
    "tiff": "formats.stacks.tiff",
    "mistral": "formats.stacks.mistral",
    "fxi": "formats.stacks.fxi",
    "exchange": "formats.stacks.exchange",
    "nxstxm": "formats.stacks.nxstxm",
    "ncb": "formats.stacks.ncb",
    "mrc": "formats.stacks.mrc",
    "hdf5": "formats.stacks.any_hdf5",
    "export": "export.reading",
    "netcdf": "formats.netcdf",
    "wdf": "formats.optical.wdf",
    "wip": "formats.optical.wip",
    "witec_mat": "formats.optical.witec_mat",
    "labspec_xml": "formats.optical.labspec_xml",
    "opus": "formats.optical.opus",
    "omnic": "formats.optical.omnic",
    "shimadzu": "formats.optical.shimadzu",
    "jcamp": "formats.optical.jcamp",
    "xrdml": "formats.xrd.xrdml",
    "ras": "formats.xrd.ras",
    "rasx": "formats.xrd.rasx",
    "brml": "formats.xrd.brml",
    "uxd": "formats.xrd.uxd",
    "bruker_raw": "formats.xrd.bruker_raw",
    "vamas": "formats.xps.vamas",
    "specs": "formats.xps.specs",
    "casa": "formats.xps.casa",
    "avantage": "formats.xps.avantage",
    "spc": "formats.optical.spc",  # has no signature, so it comes after the formats that do
    "closed": "formats.closed",
    "xdi": "formats.tables.xdi",
    "xlsx": "formats.tables.workbook",
    "witec_text": "formats.tables.witec",
    "xsp": "formats.tables.xsp",
    "text": "formats.tables.columns",
}
FORMATS = ("zarr", *READERS)
ENTRY_POINT_GROUP = "hyperspec.readers"


@dataclasses.dataclass(frozen=True)
class Reader:
    """A format's name and the functions of its reader."""

    name: str
    sniff: Callable[[Path, bytes], bool]
    read: Callable[..., Any]
    by_file: bool
    companions: Callable[[Path], Sequence[Path]] | None = None
    read_spectra: Callable[..., Any] | None = None
    read_stacks: Callable[..., Any] | None = None

    @functools.cached_property
    def options(self) -> list[str]:
        parameters = inspect.signature(self.read).parameters.values()
        return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


_registered: dict[str, Reader] = {}


def register_reader(name: str, reader: Any) -> None:
    """Add a format for this process. It is tried before the built-in ones.

    `reader` is a module, class or object with `sniff(path, head)` and either `read_regions(path)` or
    `read(paths)`. An installed package does the same with an entry point in the group `hyperspec.readers`.
    """
    _registered[name] = _as_added_reader(name, reader)


def reader_names() -> list[str]:
    """Every format but Zarr, in the order of sniffing."""
    return list(dict.fromkeys([*_registered, *_installed_readers(), *READERS]))


def load_reader(name: str) -> Reader:
    if name in READERS:
        return _load_built_in(name)
    added = _installed_readers() | _registered
    require(name in added, f"There is no format {name!r}. {suggest(name, ['zarr', *reader_names()])}")
    return added[name]


def only_file(paths: Sequence[Path], kind: str) -> Path:
    """The one file of a format whose files do not combine."""
    names = ", ".join(path.name for path in paths[:5])
    require(len(paths) == 1, f"Found {len(paths)} {kind} files ({names}). Open one of them.")
    return paths[0]


@functools.cache
def _load_built_in(name: str) -> Reader:
    return _as_reader(name, importlib.import_module(f"hyperspec.io.{READERS[name]}"))


@functools.cache
def _installed_readers() -> dict[str, Reader]:
    readers = {point.name: _load_plugin(point) for point in entry_points(group=ENTRY_POINT_GROUP)}
    return {name: reader for name, reader in sorted(readers.items()) if reader}


def _load_plugin(point: EntryPoint) -> Reader | None:
    try:
        return _as_added_reader(point.name, point.load())
    except Exception as error:  # someone else's broken package must not close every other format
        warn(f"The reader {point.name!r} ({point.value}) is left out: {error}. Update or remove its package.")
        return None


def _as_added_reader(name: str, reader: Any) -> Reader:
    require(isinstance(name, str) and name, f"A format needs a name, not {name!r}.")
    require(name not in FORMATS, f"{name!r} is a built-in format. Choose another name.")
    return _as_reader(name, reader)


def _as_reader(name: str, source: Any) -> Reader:
    by_file = hasattr(source, "read_regions")
    sniff: Any = getattr(source, "sniff", None)
    read: Any = getattr(source, "read_regions" if by_file else "read", None)
    require(
        callable(sniff) and callable(read),
        f"The reader {name!r} needs sniff(path, head), and read_regions(path) or read(paths).",
    )
    extras = (getattr(source, extra, None) for extra in ("companions", "read_spectra", "read_stacks"))
    return Reader(name, sniff, read, by_file, *extras)
