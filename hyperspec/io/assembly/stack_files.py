"""Read many files of a stack format: name the damaged ones, and arrange files that each hold a stack."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import xarray as xr

from hyperspec.errors import HyperspecError
from hyperspec.io.assembly.flats import attach_references
from hyperspec.io.assembly.series import Regions, Stack, arrange
from hyperspec.io.assembly.stack_names import most_alike, roles_in_names, short_names
from hyperspec.model import FRAME_DIMS
from hyperspec.units import conversion_factor

STARTED = "started"
"""The key in a stack's `encoding` for the start of its scan, in seconds from any fixed moment."""

Content = TypeVar("Content")


def read_each(
    paths: Sequence[Path], read: Callable[[Path], Content], skip_bad: bool
) -> tuple[dict[Path, Content], list[str]]:
    """What each whole file holds, and the names of the damaged files that `skip_bad` lets go."""
    contents: dict[Path, Content] = {}
    bad: list[tuple[str, str]] = []
    for path in (Path(path).absolute() for path in paths):
        try:
            contents[path] = read(path)
        except HyperspecError as error:
            bad.append((path.name, str(error)))
    if bad and not (skip_bad and contents):
        listed = "".join(f"\n  {name}: {reason}" for name, reason in bad)
        remedy = "Copy or export the data again"
        if contents:
            remedy += ", or leave these files out with skip_bad=True (--set input.skip_bad=true)"
        raise HyperspecError(f"Cannot read {len(bad)} of {len(paths)} files:{listed}\n{remedy}.")
    return contents, [name for name, _ in bad]


def stack_per_file(read_file: Callable[..., xr.Dataset]) -> Callable[..., xr.Dataset | Regions]:
    """A format's `read(paths, ...)`, from its function that opens the one stack in a file."""

    @functools.wraps(read_file)
    def read(paths: Sequence[Path], **options: Any) -> xr.Dataset | Regions:
        if len(paths) == 1:
            return read_file(paths[0], **options)
        skip_bad = options.get("skip_bad", False)
        return arrange_files(*read_each(paths, lambda path: {"": read_file(path, **options)}, skip_bad))

    return read


def arrange_files(contents: Mapping[Path, Mapping[str, xr.Dataset]], skipped: list[str]) -> Regions:
    """Series and regions from each file's stacks, which are keyed by their entry in it."""
    names = short_names(list(contents))
    stacks = []
    for path, entries in contents.items():
        for key, ds in entries.items():
            entry = key if len(entries) > 1 else ""
            if skipped:
                ds.attrs["skipped_files"] = skipped
            name = f"{names[path]}_{entry}".rstrip("_")
            stacks.append(Stack(name, ds, ds.encoding.get(STARTED), _scanned_position(ds), entry=entry))
    return arrange(_with_named_references(stacks))


def _scanned_position(ds: xr.Dataset) -> list[float] | None:
    """The middle of the image, where its coordinates are the stage's. A camera's start at zero."""
    if not all(dim in ds.indexes for dim in FRAME_DIMS) or not any(ds[dim][0] for dim in FRAME_DIMS):
        return None
    factor = conversion_factor(ds["x"].attrs.get("units", "µm"), "µm") or 1.0
    return [factor * float(ds[dim].mean()) for dim in FRAME_DIMS]


def _needs_flats(stack: Stack) -> bool:
    """A scanning microscope, which records positions or dwell times, has none: its "ref" is a compound."""
    ds = stack.ds
    scans = stack.position is not None or ("exposure" in ds.coords and ds["exposure"].attrs["units"] == "ms")
    return not scans and "flat" not in ds and "quantity" not in ds["signal"].attrs


def _with_named_references(stacks: list[Stack]) -> list[Stack]:
    """The samples, each with the file that is named as its flat or dark."""
    if not all(map(_needs_flats, stacks)):
        return stacks
    roles = roles_in_names([stack.name for stack in stacks], [None] * len(stacks))

    def own(sample: Stack, role: str) -> xr.Dataset | None:
        offered = [stack for stack, its_role in zip(stacks, roles, strict=True) if its_role == role]
        return offered[most_alike(sample.name, [s.name for s in offered])[0]].ds if offered else None

    return [
        dataclasses.replace(
            stack,
            with_flats=functools.partial(attach_references, flat=own(stack, "flat"), dark=own(stack, "dark")),
        )
        for stack, role in zip(stacks, roles, strict=True)
        if role == "sample"
    ]
