"""A file or folder on a disk or in object storage."""

import contextlib
import dataclasses
import glob
import os
import re
import shutil
import sys
import traceback
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from hyperspec.errors import HyperspecError, import_extra, require
from hyperspec.provenance import is_secret, is_url, without_credentials

DOWNLOADS = "hyperspec-download-"
"""How the name of a folder of downloaded inputs begins."""

_ZIP = "zip://"
_LONGEST_WINDOWS_PATH = 259
# Compiled libraries and storage clients give the cause in words only.
_NO_SPACE = re.compile(r"No space left|[Qq]uota|File too large|not enough space")
_NO_PERMISSION = re.compile(r"PermissionError|Permission denied|Read-only file|Access is denied")
_NO_CREDENTIALS = re.compile(r"PermissionError|Credential|Forbidden|Unauthorized|AccessDenied|Token")
_NO_CONNECTION = re.compile(r"Connect|Timeout|NotFound|NoSuchBucket|bucket does not exist|Endpoint")


@dataclasses.dataclass(frozen=True)
class Place:
    """An absolute path, or a URL with the options of its fsspec file system. It prints without secrets."""

    path: str
    options: Mapping[str, Any] | None = dataclasses.field(default=None, compare=False)

    @classmethod
    def at(cls, path: "Place | str | os.PathLike[str]", options: Mapping[str, Any] | None = None) -> "Place":
        if isinstance(path, Place):
            return path
        path = without_file_scheme(path)
        if not is_url(path):
            return cls(os.path.abspath(os.path.expanduser(path)))
        if str(path).startswith("s3://"):
            require(  # s3fs would take them for the bucket's name, and quote that
                not re.match(r"s3://(?!arn:)[^/]*:.*@", str(path)),
                "An s3:// address takes no credentials. Put them in the environment or in storage_options.",
            )
            import_extra("s3fs", "s3", "Object storage")
        # Other processes write here too, so a remembered listing would be wrong.
        return cls(str(path).rstrip("/"), {"use_listings_cache": False, **(options or {})})

    @classmethod
    def in_zip(cls, file: str, folder: str) -> "Place":
        """A folder inside a local zip file, for reading."""
        return cls(f"{_ZIP}{folder}", {"fo": os.path.abspath(file)})

    def __str__(self) -> str:
        if self.on_disk is not self:
            return f"{self.on_disk}/{self.path.removeprefix(_ZIP).lstrip('/')}".rstrip("/")
        return without_credentials(self.path)

    __repr__ = __str__

    def __dask_tokenize__(self) -> Any:
        return str(self), {key: value for key, value in (self.options or {}).items() if not is_secret(key)}

    def __truediv__(self, name: str) -> "Place":
        return Place(f"{self.path}/{name}" if self.is_remote else os.path.join(self.path, name), self.options)

    @property
    def is_remote(self) -> bool:
        return self.options is not None

    @property
    def on_disk(self) -> "Place":
        """The zip file that holds this place, if one does, and else the place itself."""
        archive = (self.options or {}).get("fo") if self.path.startswith(_ZIP) else None
        return Place(archive) if isinstance(archive, str) else self

    @property
    def name(self) -> str:
        return os.path.basename(self.path)

    @property
    def parent(self) -> "Place":
        return Place(os.path.dirname(self.path), self.options)

    def exists(self) -> bool:
        if not self.is_remote:
            return os.path.exists(self.path)
        with self._remote("reach") as (system, path):
            return bool(system.exists(path))

    def read(self) -> bytes | None:
        """The file's content, or None if there is no such file."""
        if not self.is_remote:
            return Path(self.path).read_bytes() if os.path.isfile(self.path) else None
        with self._remote("read") as (system, path), contextlib.suppress(FileNotFoundError):
            return bytes(system.cat_file(path))
        return None

    def write(self, content: bytes, exclusive: bool = False) -> None:
        """Write a file. With `exclusive`, raise FileExistsError rather than replace one."""
        if self.is_remote:
            with self._remote("write") as (system, path):
                system.pipe_file(path, content, mode="create" if exclusive else "overwrite")
            return
        with self.explained("write"):
            os.makedirs(self.parent.path, exist_ok=True)
            with open(self.path, "xb" if exclusive else "wb") as file:
                file.write(content)

    def upload(self, file: Path) -> None:
        with self._remote("write") as (system, path):
            system.put_file(str(file), path)

    def download(self, file: Path) -> None:
        with self._remote("read") as (system, path):
            system.get_file(path, str(file))

    def copy_to(self, target: "Place", names: list[str]) -> None:
        """Copy these objects below one prefix to another, within the storage."""
        with self._remote("copy") as (system, path):
            below = system._strip_protocol(target.path)
            system.copy([f"{path}/{name}" for name in names], [f"{below}/{name}" for name in names])

    def children(self) -> list[str]:
        if not self.is_remote:
            return sorted(os.listdir(self.path)) if os.path.isdir(self.path) else []
        with self._remote("list") as (system, path), contextlib.suppress(FileNotFoundError):
            names = {name.rstrip("/") for name in system.ls(path, detail=False)} - {path}
            return sorted(map(os.path.basename, names))
        return []

    def matches(self) -> list[str]:
        """The paths or URLs that this place matches as a glob."""
        if not self.is_remote:
            return glob.glob(self.path, recursive=True)
        with self._remote("list") as (system, path):
            return [system.unstrip_protocol(match) for match in system.glob(path)]

    def sizes(self) -> dict[str, int]:
        """The size of each file at or below this place, by its relative name with forward slashes."""
        return {name: stamp[0] for name, stamp in self.stamps().items()}

    def stamps(self) -> dict[str, tuple[Any, ...]]:
        """For each file, its size, when it was modified, and what else changes whenever it is written."""
        if not self.is_remote:
            return {name: (s.st_size, s.st_mtime_ns, s.st_ctime_ns) for name, s in _walk(self.path, "")}
        with self._remote("list") as (system, path):
            return {
                name[len(path) + 1 :]: (info["size"], str(info.get("LastModified")), info.get("ETag"))
                for name, info in system.find(path, detail=True).items()
            }

    def remove(self) -> None:
        """Delete whatever is here."""
        if self.is_remote:
            with self._remote("delete") as (system, path):
                if names := system.find(path):
                    system.rm(names)
        elif os.path.isdir(self.path):
            shutil.rmtree(self.path, ignore_errors=True)
        else:
            Path(self.path).unlink(missing_ok=True)

    @contextlib.contextmanager
    def explained(self, action: str, advice: str | None = None) -> Iterator[None]:
        """Turn the errors of a disk, a codec or a storage client into a message without secrets.

        `advice` is for an error that does not show its cause.
        """
        try:
            yield
        except (HyperspecError, FileExistsError, MemoryError):
            raise
        except Exception as error:
            cause = without_credentials(str(getattr(error, "strerror", None) or error).rstrip("."))
            for secret in _secrets(self.options or {}):
                cause = cause.replace(secret, "***")
            advice = self._advice_by_evidence(error) or advice or _advice_without_evidence(error)
            message = f"Cannot {action} {self}: {cause}. {advice}"
            raise HyperspecError(message) from (None if self.is_remote else error)

    def _advice_by_evidence(self, error: Exception) -> str | None:
        said = f"{type(error).__name__} {getattr(error, 'strerror', None) or error}"
        is_far = self.on_disk.is_remote
        if _NO_SPACE.search(said):
            return "Check the free space and your quota, then run again."
        if is_far and _NO_CREDENTIALS.search(said):
            return "Check the address and the credentials, then run again."
        if is_far and _NO_CONNECTION.search(said):
            return "Check the address and the connection, then run again."
        if _NO_PERMISSION.search(said):
            return "Check the permissions, then run again."
        if "name too long" in said or (sys.platform == "win32" and len(self.path) > _LONGEST_WINDOWS_PATH):
            return "The path is too long for this system. Choose a shorter one."
        return None

    @contextlib.contextmanager
    def _remote(self, action: str) -> Iterator[tuple[Any, str]]:
        from fsspec.core import url_to_fs

        with self.explained(action):
            yield url_to_fs(self.path, **(self.options or {}))


def without_file_scheme(source: Any) -> Any:
    """The path of a `file://` URL. Anything else stays as it is."""
    if not isinstance(source, str) or not source.lower().startswith("file://"):
        return source
    from urllib.request import url2pathname

    rest = re.sub(r"^localhost(?=/)", "", source[len("file://") :])
    # fsspec takes what follows for a plain path, and so may a program that was written for it.
    return rest if os.path.exists(rest) else url2pathname(rest)


def _advice_without_evidence(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno:
        return "Run again when the cause is gone."
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    library = frames[-1].f_globals.get("__name__", "").partition(".")[0]
    return (
        f"This {type(error).__name__} comes from the package {library}. If it comes again, check the "
        "installed versions with `pip check`, and report it."
    )


def _walk(path: str, name: str) -> Iterator[tuple[str, os.stat_result]]:
    try:
        with os.scandir(path) as found:
            entries = list(found)
    except NotADirectoryError:
        yield name, os.stat(path)
        return
    except FileNotFoundError:
        return
    for entry in entries:
        below = f"{name}/{entry.name}" if name else entry.name
        if entry.is_dir():
            yield from _walk(entry.path, below)
        elif entry.is_file():
            yield below, entry.stat()


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for key, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif is_secret(key) and isinstance(value, str) and value:
            yield value


Location = Place | str | os.PathLike[str]
"""Whatever names a file or folder."""
