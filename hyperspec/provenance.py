"""Where a result came from: its steps, its input and the software that made it."""

import glob
import hashlib
import json
import os
import platform
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import require
from hyperspec.version import __version__

FORMAT_VERSION = 2
FORMAT_ATTR = "hyperspec_format_version"

INPUT_PATHS = ("flat", "dark", "energies")
"""The options of `open_dataset` that may name further files."""

_ORIGIN = "hyperspec_origin"  # in the encoding of each variable
_HASH_WHOLE_UP_TO = 32 * 2**20
_SAMPLED_FILES = 1000
_SAMPLE_BYTES = 4096
_SECRET_KEY = re.compile("^key$|access_key|secret|token|password|credential|storage_options", re.IGNORECASE)


def history(ds: xr.Dataset | xr.DataArray) -> list[dict[str, Any]]:
    """The steps that made a dataset, oldest first, each as `{"use": name, **parameters}`."""
    steps = []
    for line in str(ds.attrs.get("history", "")).splitlines():
        if line.startswith('{"use": '):  # other programs write lines here too
            steps.append(json.loads(line))
    return steps


def extended_history(attrs: Mapping[Any, Any], name: str, parameters: Mapping[str, Any]) -> str:
    """The `history` attribute with one more step: a line of JSON."""
    line = json.dumps({"use": name, **as_json(parameters)})
    return "\n".join(filter(None, [str(attrs.get("history", "")), line]))


def as_json(value: Any) -> Any:
    """A parameter as JSON holds it. Datasets and large arrays are described, not copied."""
    if isinstance(value, str):
        return without_credentials(value)
    if value is None or isinstance(value, bool | int | float):
        return value
    if isinstance(value, xr.Dataset | xr.DataArray):
        described = {"dataset": as_json(dict(value.sizes)), "source": value.encoding.get("source")}
        return as_json({**described, "token": _content_token(value)})
    if isinstance(value, np.ndarray | np.generic):
        if value.size > 10_000:
            return {"array": list(value.shape), "token": _content_token(value)}
        return as_json(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if callable(value):
        return f"{getattr(value, '__module__', '')}.{getattr(value, '__qualname__', type(value).__name__)}"
    return as_json(str(value))


def _content_token(value: Any) -> str:
    from dask.tokenize import tokenize

    return tokenize(value)


def without_credentials(text: str) -> str:
    """Text with the user, password and query taken out of every URL in it."""
    text = re.sub(r"(?<=://)[^\s@/:]*:[^\s@]*@|(?<=://)[^\s@/]*@", "", text)
    return re.sub(r"(\w://[^\s?]*)\?[^\s=]*=\S*", r"\1", text)


def is_secret(key: str) -> bool:
    """Whether an option of this name may hold a credential."""
    return _SECRET_KEY.search(key) is not None


def is_url(source: object) -> bool:
    return isinstance(source, str) and re.match(r"[A-Za-z][\w+.-]+://", source) is not None


def absolute_path(path: str) -> str:
    """A path or pattern that means the same from any folder. A URL, and text that names no file, stay."""
    expanded = os.path.expanduser(path)
    names_files = not is_url(path) and (os.path.exists(expanded) or next(glob.iglob(expanded), None))
    return os.path.abspath(expanded) if names_files else path


def note_input(ds: xr.Dataset, source: Any, options: Mapping[str, Any], files: Iterable[Any]) -> None:
    """Remember on a freshly opened dataset what it was opened from."""
    origin: dict[Any, Any] = {}
    if isinstance(source, str | os.PathLike):
        origin["source"] = without_credentials(source) if is_url(source) else os.path.abspath(source)  # type: ignore[arg-type]
    kept = as_json({key: value for key, value in options.items() if not is_secret(key)})
    for key in kept.keys() & set(INPUT_PATHS):  # so that the stored recipe runs from any folder
        kept[key] = _with_absolute_paths(kept[key])
    origin["input"] = {"source": as_json(origin.get("source", source)), "options": kept}
    origin["files"] = sorted({os.path.abspath(file) for file in files if not is_url(file)})
    set_origin(ds, origin)


def set_origin(ds: xr.Dataset, origin: Mapping[Any, Any]) -> None:
    """Put a dataset's `source`, `input` and `files` into its encoding, and into that of each variable.

    Most operations of plain xarray drop the former, but carry the coordinates along as they are.
    """
    ds.encoding = dict(origin)
    if "input" in origin:
        shared = {key: origin[key] for key in ("source", "input", "files") if key in origin}
        for variable in ds.variables.values():
            variable.encoding = {**variable.encoding, _ORIGIN: shared}


def origin_of(data: xr.Dataset | xr.DataArray) -> dict[Any, Any]:
    """What `set_origin` noted. Variables that come from several datasets bring all their files."""
    variables = data.variables.values() if isinstance(data, xr.Dataset) else data.coords.variables.values()
    holders: list[Any] = [data, *variables]
    carried = [holder.encoding[_ORIGIN] for holder in holders if _ORIGIN in holder.encoding]
    origin = {**(carried[0] if carried and "input" not in data.encoding else {}), **data.encoding}
    origin.pop(_ORIGIN, None)
    if carried:
        origin["files"] = sorted(
            {str(file) for known in (origin, *carried) for file in known.get("files", ())}
        )
    return origin


def _with_absolute_paths(value: Any) -> Any:
    if isinstance(value, list):
        return [_with_absolute_paths(item) for item in value]
    return absolute_path(value) if isinstance(value, str) else value


def input_paths(ds: xr.Dataset | xr.DataArray) -> list[Path]:
    """The local files and folders that a dataset was opened from."""
    origin = origin_of(ds)
    names = [*origin.get("files", ()), origin.get("source")]
    paths = {Path(name) for name in names if isinstance(name, str) and not is_url(name)}
    return sorted(path for path in paths if os.path.exists(path))


def walk_files(paths: Iterable[Path]) -> Iterator[tuple[str, str]]:
    """Each file at or under these paths, as (name below the path, full path), in a fixed order."""
    for path in paths:
        if not path.is_dir():
            yield "", str(path)
        for folder, subfolders, names in os.walk(path):
            # A result saved beside the frames that it came from is no part of the input.
            subfolders[:] = sorted(s for s in subfolders if not s.startswith(".") and not s.endswith(".zarr"))
            below = os.path.relpath(folder, path)
            yield from ((f"{below}/{name}", os.path.join(folder, name)) for name in sorted(names))


def fingerprint(paths: Iterable[Path]) -> str:
    """SHA-256 of the input's names, sizes and content: all of it up to 32 MiB, else samples of it."""
    files = [(name, path, os.path.getsize(path)) for name, path in walk_files(paths)]
    whole = sum(size for *_, size in files) <= _HASH_WHOLE_UP_TO
    digest = hashlib.sha256(repr([(name, size) for name, _, size in files]).encode())
    for _, path, size in files[:: 1 if whole else len(files) // _SAMPLED_FILES + 1]:
        with open(path, "rb") as file:
            if whole:
                digest.update(file.read())
                continue
            for offset in (0, size // 2, max(size - _SAMPLE_BYTES, 0)):
                file.seek(offset)
                digest.update(file.read(_SAMPLE_BYTES))
    return digest.hexdigest()


def versions() -> dict[str, str]:
    """Versions of Python and of the packages that a result can depend on."""
    from importlib.metadata import version

    packages = ("numpy", "scipy", "numba", "xarray", "dask", "zarr")
    found = {name: getattr(sys.modules.get(name), "__version__", None) or version(name) for name in packages}
    return {"hyperspec": __version__, "python": platform.python_version(), **found}


def with_provenance(ds: xr.Dataset) -> xr.Dataset:
    """The dataset with the attributes that every store carries."""
    noted = origin_of(ds)
    opened = noted.get("input", {"source": as_json(noted.get("source")), "options": {}})
    paths = input_paths(ds)
    origin = {"source": opened["source"], "fingerprint": fingerprint(paths) if paths else None}
    earlier = json.loads(ds.attrs.get("hyperspec_input", "null"))
    if earlier and earlier["source"]:
        origin["made_from"] = earlier
    recipe = {"input": opened["options"], "step": history(ds), "output": {"keep": list(map(str, ds))}}
    return ds.assign_attrs(
        {
            FORMAT_ATTR: FORMAT_VERSION,
            "hyperspec_recipe": json.dumps(recipe),
            "hyperspec_input": json.dumps(origin),
            "hyperspec_versions": json.dumps(versions()),
        }
    )


def check_format(ds: xr.Dataset, name: object) -> None:
    """Refuse a store from a later release, whose variables may mean something else."""
    stored = ds.attrs.get(FORMAT_ATTR, FORMAT_VERSION)
    require(
        isinstance(stored, int | np.integer) and stored <= FORMAT_VERSION,
        f"{name} has format version {stored}, and this hyperspec reads up to version {FORMAT_VERSION}. "
        "Upgrade hyperspec.",
    )
