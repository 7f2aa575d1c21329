"""Whether a result may be written under a name: never over its input, and over an old result on request."""

import os
from collections.abc import Iterable

from hyperspec.errors import require
from hyperspec.places import Location, Place
from hyperspec.store.opening import is_whole_store
from hyperspec.store.workspace import Workspace

_EXISTS = "The output {} exists. Choose another name, or replace it with --overwrite (overwrite=True)."
_NO_STORE = (
    "The output {} is a folder and not a Zarr store, so it is never replaced. Choose another. "
    "For `hyperspec run` to put a store inside, end it in a slash."
)


def check_output(path: Location, overwrite: bool, inputs: Iterable[Location] = ()) -> Place:
    """The output's place, if writing there destroys nothing that the user did not ask to replace."""
    protect_inputs(path, inputs)
    target = _follow_links(path)
    is_zarr = target.name.lower().endswith(".zarr")
    if target.is_remote and is_zarr:
        exists = is_whole_store(target)
        begun_by_us = Workspace(target).in_place_mark.exists()
        require(exists or begun_by_us or not target.children(), _NO_STORE.format(target))
    else:
        exists = target.exists()
        is_folder = not target.is_remote and os.path.isdir(target.path)
        is_store = is_folder and is_zarr and (is_whole_store(target) or _holds_only_arrays(target))
        require(is_store or not is_folder, _NO_STORE.format(path))
    require(overwrite or not exists, _EXISTS.format(_as_given(path)))
    return target


def protect_inputs(path: Location, inputs: Iterable[Location]) -> None:
    """Refuse an output that is one of the inputs, holds one, or lies inside an input store."""
    target = _follow_links(path)
    for source in map(_follow_links, inputs):
        require(
            not _lies_in(source, target),
            f"The output {_as_given(path)} {'is' if source == target else 'holds'} the input {source}, "
            "which is never written to. Choose another output.",
        )
        require(
            not (_lies_in(target, source) and is_whole_store(source)),
            f"The output {_as_given(path)} lies inside the input store, which is never written to. Move it.",
        )


def _holds_only_arrays(folder: Place) -> bool:
    """As a store does that has lost its root file."""
    names = folder.children()
    return bool(names) and all(
        (folder / name / "c").exists() and is_whole_store(folder / name) for name in names
    )


def _follow_links(path: Location) -> Place:
    place = Place.at(path)
    return place if place.is_remote else Place(os.path.realpath(place.path))


def _as_given(path: Location) -> object:
    """A path as the user spelled it, and a URL without its secrets."""
    place = Place.at(path)
    return place if place.is_remote else path


def _lies_in(inner: Place, outer: Place) -> bool:
    return inner == outer or inner.path.startswith((outer / "").path)
