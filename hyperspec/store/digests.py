"""Short hashes that are the same in every process."""

import functools
import hashlib
import json
import os
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parents[1]


def digest(value: Any) -> str:
    """A short hash of plain data."""
    return _short_hash(json.dumps(value, sort_keys=True, default=str).encode())


@functools.cache
def code_digest() -> str:
    """Tells apart two checkouts that carry one version number."""
    files = sorted(path for path in _PACKAGE.rglob("*.py") if path.parent != _PACKAGE / "workflows")
    return _short_hash(b"".join(map(_source_bytes, files)))


def file_digest(path: str) -> str:
    """That of a source file, whatever its line ends. Empty if there is none."""
    return _short_hash(_source_bytes(Path(path))) if os.path.isfile(path) else ""


def _source_bytes(path: Path) -> bytes:
    return path.read_bytes().replace(b"\r\n", b"\n")


def _short_hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]
