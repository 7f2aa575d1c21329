"""A tab's own temporary folder, for its uploads and its results."""

import re
import shutil
import tempfile
from pathlib import Path

from hyperspec.errors import require

UPLOAD_LIMIT = 500 * 10**6
"""Bytes that one upload may hold in all. Larger data is opened by its path."""


class Workspace:
    """Made private to the user, and removed by `close` or when the program ends."""

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="hyperspec-app-", ignore_cleanup_errors=True)
        self.path = Path(self._folder.name).resolve()

    def new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.path))

    def holds(self, path: str | Path) -> bool:
        return Path(path).is_relative_to(self.path)

    def hidden_in(self, text: str) -> str:
        """A message with uploaded files under the names that the user knows."""
        return re.sub(re.escape(str(self.path)) + r"[/\\]\w+[/\\](?:[\w ]+[/\\])?", "", text)

    def close(self) -> None:
        self._folder.cleanup()


class Upload:
    """Files that arrive piece by piece, into a new folder that is called `name`."""

    def __init__(self, workspace: Workspace, name: str, announced_bytes: int) -> None:
        self.limit = UPLOAD_LIMIT
        self._require_within_limit(announced_bytes)
        self.folder = workspace.new_folder() / name
        self.folder.mkdir()
        self._received = 0

    def append(self, name: str, offset: int, content: bytes) -> None:
        """Add to the end of a file. The browser's word is not taken for its name or its size."""
        # The second test is for Windows, where a drive letter leads elsewhere.
        plain = name.strip(". ") and len(name.encode()) <= 255 and not set(name) & set("/\\\0")
        path = self.folder / name
        require(plain and path.parent == self.folder, f"{name!r} is no plain file name. Rename the file.")
        self._received += len(content)
        self._require_within_limit(self._received)
        with path.open("ab") as file:
            require(file.tell() == offset, f"Two of the files are called {name!r}. Rename one.")
            file.write(content)

    def source(self) -> str:
        """The path to open: the file if there is one, else their folder."""
        files = list(self.folder.iterdir())
        return str(files[0] if len(files) == 1 else self.folder)

    def discard(self) -> None:
        shutil.rmtree(self.folder.parent, ignore_errors=True)

    def _require_within_limit(self, size: int) -> None:
        require(
            size <= self.limit,
            f"The upload holds {size / 1e6:,.1f} MB, and the limit is {self.limit / 1e6:g} MB. "
            "Open larger data by its path, which has no limit.",
        )
