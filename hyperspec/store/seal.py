"""The seal in a store's root file: it vouches for the metadata, and tells that every chunk was written.

Zarr reads an absent chunk as the fill value, so only the seal makes it a loss. It lies beside the copy of the
arrays' metadata, and not among the attributes. Plain xarray would carry those into copies of the store, in
which it leaves chunks out. Whatever rewrites the root file drops the seal.
"""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

from hyperspec.places import Place
from hyperspec.store.checksums import DamagedStoreError
from hyperspec.store.chunking import chunk_files
from hyperspec.store.digests import digest

ROOT_FILE = "zarr.json"
_COPY, _SEAL = "consolidated_metadata", "hyperspec_seal"


@dataclasses.dataclass(frozen=True)
class Seal:
    """What the root file of `store` says of it."""

    store: Place
    attrs: dict[str, Any]
    arrays: dict[str, dict[str, Any]]
    """The metadata of each array."""
    size_digests: dict[str, str]

    def chunk_files(self, name: str) -> list[str]:
        return _files_of(name, self.arrays[name])

    def metadata_faults(self, ignoring: tuple[str, ...] = ()) -> list[str]:
        """The arrays' own metadata files that differ from their copy, but for the keys `ignoring`."""
        faults = []
        for name, expected in self.arrays.items():
            file = self.store / name / ROOT_FILE
            content = file.read()
            found = _parse(content) or {}
            if digest(found | {key: expected.get(key) for key in ignoring}) != digest(expected):
                faults.append(f"{file} is {'missing' if content is None else 'cut off or changed'}")
        return faults

    def has_lost_files(self) -> bool:
        """By a listing, which also shows files that are cut off."""
        return bool(self.metadata_faults(ignoring=("attributes",)) or self.unlike(self.store.sizes()))

    def unlike(self, sizes: Mapping[str, int]) -> list[str]:
        """The arrays whose chunk files were written with other sizes than these."""
        found = {name: _digest_of_sizes(self.chunk_files(name), sizes) for name in self.arrays}
        return [name for name in self.arrays if found[name] != self.size_digests[name]]


def sealed(root: bytes, store: Place) -> bytes:
    """The root file with its seal, for a store whose other files are all written."""
    document, sizes = json.loads(root), store.sizes()
    arrays = _arrays_in(document)
    document[_COPY][_SEAL] = {
        "sizes": {name: _digest_of_sizes(_files_of(name, array), sizes) for name, array in arrays.items()}
    }
    document[_COPY][_SEAL]["digest"] = digest(document)
    return json.dumps(document, indent=2).encode()


def read_seal(store: Place) -> Seal | None:
    """None for a store of format 1, and for one that another program has written or edited."""
    file = store / ROOT_FILE
    if (content := file.read()) is None:
        return None
    damaged = DamagedStoreError.about([f"{file} is cut off or changed"])
    if (document := _parse(content)) is None:
        raise damaged
    copy = document.get(_COPY)
    if not isinstance(copy, dict) or _SEAL not in copy:
        return None
    seal = copy[_SEAL]
    if not isinstance(seal, dict) or seal.pop("digest", None) != digest(document):
        raise damaged
    return Seal(store, document.get("attributes", {}), _arrays_in(document), seal["sizes"])


def _parse(content: bytes | None) -> dict[str, Any] | None:
    try:
        document = json.loads(content or b"")
    except (ValueError, RecursionError):
        return None
    return document if isinstance(document, dict) else None


def _arrays_in(document: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Those of the root alone: each group below it has a seal of its own."""
    nodes = document[_COPY]["metadata"]
    return {name: node for name, node in nodes.items() if node["node_type"] == "array" and "/" not in name}


def _files_of(name: str, metadata: Mapping[str, Any]) -> list[str]:
    whole = tuple(slice(0, size) for size in metadata["shape"])
    chunks = metadata["chunk_grid"]["configuration"]["chunk_shape"]
    return [f"{name}/{file}" for file in chunk_files(whole, chunks)]


def _digest_of_sizes(files: list[str], sizes: Mapping[str, int]) -> str:
    return digest([sizes.get(file) for file in files])
