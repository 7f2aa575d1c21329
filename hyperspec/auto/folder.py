"""The output folder of an automatic analysis: its names, and the files in it."""

import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hyperspec.errors import require
from hyperspec.io.export.small_files import csv_bytes, json_text
from hyperspec.store.destination import staged_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUMMARY = "summary.json"
_MARK = "hyperspec_auto"
_UNSAFE_IN_NAME = re.compile(r"[^\w.-]")
_LONGEST_NAME = 150  # bytes, which leaves room for suffixes within a file system's 255


def earlier_analysis(folder: Path) -> tuple[list[str], bool]:
    """The files that an earlier analysis wrote into this folder, and whether it came to its end."""
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
        written = [name for name in summary[_MARK]["written"] if name == os.path.basename(name)]
        return written, summary["complete"]
    except (OSError, ValueError, KeyError, TypeError):
        return [], False


class OutputFolder:
    """Writes each file whole or not at all. It only ever replaces what an earlier analysis wrote."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        require(not path.is_file(), f"The output {path} is a file. Name a folder.")
        earlier, complete = earlier_analysis(path)
        require(
            overwrite or not complete,
            f"{path} holds an earlier analysis. Choose another folder, or replace it with --overwrite.",
        )
        for name in {SUMMARY, "summary.csv", "peaks.csv"} - {*earlier}:
            require(
                not (path / name).exists(), f"{path / name} is not from an analysis. Choose another folder."
            )
        path.mkdir(parents=True, exist_ok=True)
        self.path, self.earlier = path, set(earlier)
        self.written: list[str] = []
        foreign = [file for file in path.iterdir() if file.name not in self.earlier]
        self._taken = {"summary", "peaks", *(file.stem.casefold() for file in foreign)}

    def new_stem(self, *parts: str) -> str:
        """A plain name that no other result has, also where case does not count."""
        whole = "_".join(_UNSAFE_IN_NAME.sub("_", part) for part in parts if part).encode()
        stem = wanted = whole[-_LONGEST_NAME:].decode(errors="ignore").lstrip(".-") or "file"
        number = 1
        while stem.casefold() in self._taken:
            number += 1
            stem = f"{wanted}_{number}"
        self._taken.add(stem.casefold())
        return stem

    def text(self, name: str, content: str) -> None:
        with self._stage_file(name) as file:
            file.write_text(content, encoding="utf-8", errors="backslashreplace")

    def json(self, name: str, content: Mapping[str, Any]) -> None:
        self.text(name, json_text(content, indent=1) + "\n")

    def table(self, name: str, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
        with self._stage_file(name) as file:
            file.write_bytes(csv_bytes(columns, rows))

    def figure(self, name: str, figure: "Figure") -> None:
        with self._stage_file(name) as file:
            figure.savefig(file, format="png", dpi=110)

    def close(self, summary: Mapping[str, Any]) -> None:
        """Write the summary, and remove the earlier results that would now pass for this analysis's."""
        for name in self.earlier - {*self.written, SUMMARY}:
            (self.path / name).unlink(missing_ok=True)
        self.json(SUMMARY, {**summary, _MARK: {"written": [*self.written, SUMMARY]}})

    def _stage_file(self, name: str) -> Any:
        self.written.append(name)
        return staged_file(self.path / name, overwrite=name in self.earlier)
