"""Formats with one measurement a file: its regions, and series of such files."""

import collections
import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, require, suggest, warn
from hyperspec.io.archives import Unpacked
from hyperspec.io.assembly.joining import cut_short, file_labels, join
from hyperspec.io.assembly.series import Regions
from hyperspec.io.assembly.spectrum import Spectrum
from hyperspec.io.registry import Reader
from hyperspec.io.sniffing import choose_reader, find_reader

OPTIONS = ("region", "resample", "skip_bad")

Outcome = dict[str, Spectrum | xr.Dataset] | HyperspecError


class SeveralRegions(HyperspecError):
    """One region is wanted of a source that has more."""


def read_measurements(
    reader: Reader,
    chosen: Sequence[Path],
    content: Unpacked,
    options: Mapping[str, Any],
    *,
    listed: bool,
    format: str | None,
    every_region: bool,
) -> dict[str, xr.Dataset]:
    """Datasets by region: all of them, or the one that the options select.

    Files that are `listed` all belong to the series. In a folder or glob, so do those that share a suffix
    with the `chosen` ones, which `reader` recognised.
    """
    for name in ("resample", "skip_bad"):
        require(options.get(name, False) in (True, False), f"{name} must be True or False.")
    members = _members(reader, chosen, content.files, listed, format)
    region = options.get("region")
    if len(members) == 1 and not content.damaged:
        regions = _read_file(reader, members[0], options)
        return regions if every_region and region is None else select(regions, region, members[0])

    bad = dict(content.damaged)
    series: dict[str, dict[Path, Spectrum]] = {}
    for path, outcome in _outcomes(reader, chosen, members, options, format):
        try:
            if isinstance(outcome, HyperspecError):
                raise outcome
            whole = every_region and region is None and len(outcome) > 1
            for name, part in (outcome if whole else select(outcome, region, path)).items():
                spectrum = part if isinstance(part, Spectrum) else Spectrum.from_dataset(part, path)
                series.setdefault(name if whole else "series", {})[path] = spectrum
        except HyperspecError as error:
            bad[path] = error
            if not options.get("skip_bad"):
                break
    for spectra in series.values() if not options.get("resample") else ():
        for path, problem in cut_short(spectra).items():
            bad[path] = problem
            del spectra[path]
    if bad and not (options.get("skip_bad") and series):
        first = next(iter(bad.values()))
        if isinstance(first, SeveralRegions):
            raise first
        hint = " To open the series without its bad files, pass skip_bad=True."
        raise HyperspecError(f"{first}{'' if options.get('skip_bad') else hint}") from first
    label_of = _labels([*members, *content.damaged], content)
    joined = {}
    for name, spectra in series.items():
        paths = [path for path in members if path in spectra]
        labels = [label_of[path] for path in paths]
        joined[name] = join({path: spectra[path] for path in paths}, labels, bool(options.get("resample")))
        if bad:
            joined[name].attrs["skipped_files"] = [label_of[path] for path in bad]
            joined[name].attrs["skipped_reasons"] = list(map(content.as_named, bad.values()))
    if bad:
        warn(f"Skipped {_some([label_of[path] for path in bad])}. attrs['skipped_reasons'] says why.")
    return joined


def _members(
    reader: Reader, chosen: Sequence[Path], files: Sequence[Path], listed: bool, format: str | None
) -> list[Path]:
    companions = {c for path in chosen for c in reader.companions(path)} if reader.companions else set()
    files = [file for file in files if file not in companions]
    chosen = chosen if listed else _main_kind(chosen)
    suffixes, taken = {file.suffix.lower() for file in chosen}, set(chosen)
    members = [file for file in files if listed or file in taken or file.suffix.lower() in suffixes]
    if not listed and reader.name != "export":  # a table that was saved beside the spectra is none of them
        exports = set(_find_readable_files([file for file in members if file not in taken], "export"))
        members = [file for file in members if file not in exports]
    if not listed and len(chosen) == 1:
        strays = [file for file in members if file not in taken and not _find_readable_files([file], format)]
        warn_of_lookalikes([*chosen, *strays], chosen, reader.name)
        members = [file for file in members if file not in strays]
    taken = set(members)
    if others := _find_readable_files([file for file in files if file not in taken], format):
        warn(f"Left out {_some([file.name for file in others])}, unlike the rest. List files to join them.")
    return members


def _main_kind(files: Sequence[Path]) -> Sequence[Path]:
    """Where most files share a suffix, those and their namesakes: a log beside them is no spectrum."""
    suffixes = [re.sub(r"\d+", "", file.suffix.lower()) for file in files]
    main, count = collections.Counter(suffixes).most_common(1)[0]
    if count == len(files) or 2 * count <= len(files):
        return files
    stems = [re.sub(r"\d+", "", file.stem) for file in files]
    usual = {stem for stem, suffix in zip(stems, suffixes, strict=True) if suffix == main}
    return [file for file, stem in zip(files, stems, strict=True) if stem in usual]


def warn_of_lookalikes(files: Sequence[Path], chosen: Sequence[Path], name: str) -> None:
    """A file that is named like the others but is not recognised is more likely damaged than unrelated."""
    suffixes, taken = {file.suffix.lower() for file in chosen}, set(chosen)
    left = [file.name for file in files if file not in taken and file.suffix.lower() in suffixes]
    if left:
        warn(f"Left out {', '.join(left)}: empty, damaged or not in the {name} format.")


def _find_readable_files(files: Sequence[Path], format: str | None) -> list[Path]:
    with contextlib.suppress(HyperspecError):  # some readers recognise a file only to refuse it
        if files and (found := find_reader(files, format)):
            return found[1]
    return []


def _outcomes(
    reader: Reader,
    chosen: Sequence[Path],
    members: Sequence[Path],
    options: Mapping[str, Any],
    format: str | None,
) -> Iterator[tuple[Path, Outcome]]:
    """Each file's regions, or what is wrong with it."""
    taken = set(chosen)
    chosen = [path for path in members if path in taken]
    for path in members:
        if path not in taken or not reader.read_spectra:
            try:
                own = reader if path in taken else choose_reader([path], format, str(path))[0]
                yield path, dict(_read_file(own, path, options))
            except HyperspecError as error:
                yield path, error
    if reader.read_spectra:
        yield from zip(chosen, reader.read_spectra(chosen, **_own_options(reader, options)), strict=True)


def _read_file(reader: Reader, path: Path, options: Mapping[str, Any]) -> dict[str, xr.Dataset]:
    if not reader.by_file:
        found = as_regions(reader.read([path], **_own_options(reader, options)))
        return {path.stem if len(found) == 1 else name: open_it() for name, open_it in found.items()}
    regions = reader.read(path, **_own_options(reader, options))
    require(regions, f"{path} holds no spectra. Check that the measurement was saved.")
    return regions


def as_regions(found: xr.Dataset | Regions) -> Regions:
    """What a reader that combines files itself has returned."""
    return {"data": lambda: found} if isinstance(found, xr.Dataset) else found


def _own_options(reader: Reader, options: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if key in reader.options}


def select(regions: Mapping[str, Any], region: Any, path: object) -> dict[str, Any]:
    """The one region that `region` names or numbers."""
    names = list(regions)
    if region is None and len(names) == 1:
        return dict(regions)
    listing = ", ".join(f"{index}: {name!r}" for index, name in enumerate(names))
    if region is None:
        raise SeveralRegions(
            f"{path} holds {len(names)} regions ({listing}). Pick one by name or number with region= "
            "(--set region=...), or open all with hyperspec.open_datatree."
        )
    if isinstance(region, int | np.integer) and not isinstance(region, bool):
        require(-len(names) <= region < len(names), f"{path} has no region {region}. It holds {listing}.")
        return {names[region]: regions[names[region]]}
    matches = [name for name in names if name == region] or [
        name for name in names if node_name(name).casefold() == node_name(str(region)).casefold()
    ]
    require(len(matches) == 1, f"{path} has no region {region!r}, only {listing}. {suggest(region, names)}")
    return {matches[0]: regions[matches[0]]}


def node_name(region: str) -> str:
    """A region's name in a tree, where a slash would make a path, as in "Fe 2p3/2"."""
    name = region.replace("/", "_")
    return name if name.strip(".") else "region"


def _labels(paths: Sequence[Path], content: Unpacked) -> dict[Path, str]:
    named = [Path(content.as_named(path)) for path in paths] if _repeats(paths, content) else paths
    return dict(zip(paths, file_labels(named), strict=True))


def _repeats(paths: Sequence[Path], content: Unpacked) -> bool:
    return bool(content.names) and len({path.name for path in paths}) < len(paths)


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
