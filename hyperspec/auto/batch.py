"""Analyse every file of a folder, and let no file stop the others."""

import collections
import contextlib
import dataclasses
import fnmatch
import glob
import os
import shlex
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from hyperspec.auto.analysis import PEAK_COLUMNS, Settings, analyze_spectrum
from hyperspec.auto.folder import OutputFolder, earlier_analysis
from hyperspec.auto.lines import read_lines, scatter_warnings
from hyperspec.auto.technique import AXES, ir_signal_of, recognize
from hyperspec.errors import HyperspecError, HyperspecWarning, require, suggest
from hyperspec.io import open_datatree
from hyperspec.io.sources import natural_key
from hyperspec.provenance import input_paths, versions

Record = dict[str, Any]
STATUSES = ("ok", "undecided", "failed", "skipped")

_SUMMARY_COLUMNS = (
    *("file", "region", "status", "technique", "recognized_by", "n_peaks", "r2", "signal_to_noise"),
    *("likely_phases", "warnings", "notes", "message", "results", "recipe", "plot", "seconds"),
)
_REGIONS_A_PLOT = 12
_RECIPE_HEAD = """# Chosen by `hyperspec auto` for one {} spectrum.
# Edit it, then: hyperspec run RECIPE FILE -o result.nc
# fit_peaks fits the peaks that it lists. With peaks = "found" it takes those of find_peaks.

"""


def analyze_folder(
    folder: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    technique: str | Mapping[str | None, str] | None = None,
    lines: str | os.PathLike[str] | None = None,
    ir_signal: str | None = None,
    max_peaks: int = 40,
    input_options: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    on_result: Callable[[Record], None] | None = None,
) -> Record:
    """Do what `hyperspec auto` does, and return the content of `summary.json`.

    `technique` is that of the files which leave it open, or maps file patterns (None for those files) to
    techniques. `lines` is a CSV table of expected lines, and `input_options` go to `open_dataset`.
    `on_result` gets each row of the summary as soon as it is known, and those of failed files last.
    """
    start, source, out = time.perf_counter(), Path(folder).expanduser(), Path(output).expanduser()
    techniques = {None: technique} if isinstance(technique, str) else dict(technique or {})
    for name in techniques.values():
        require(name in AXES, f"There is no technique {name!r}. {suggest(name, AXES)}")
    require(ir_signal in (None, "transmittance", "absorbance"), "ir_signal is transmittance or absorbance.")
    require(max_peaks >= 1, f"max_peaks must be at least 1, not {max_peaks}.")
    settings = Settings(max_peaks, ir_signal, read_lines(lines) if lines else ())
    files = _find_inputs(source, out, Path(lines) if lines else None)
    for pattern in filter(None, techniques):
        require(any(_matches(name, pattern) for name in files), f"--technique: no file matches {pattern!r}.")
    batch = _Batch(OutputFolder(out, overwrite), techniques, dict(input_options or {}), settings)
    records: list[Record] = []
    try:
        for name, file in files.items():
            records += (found := batch.analyze_file(name, file))
            for record in found:
                if on_result and record["status"] != "failed":  # it may yet turn out to be a companion file
                    on_result(_summary_row(record))
    finally:  # also after Ctrl-C, so that the folder says what it holds
        failed = [record for record in records if record["status"] == "failed"]
        for record in failed:
            if owner := batch.owners.get(os.path.realpath(files[record["file"]])):
                record.update(status="skipped", message=f"It is read as a part of {owner}.")
        counts = collections.Counter(record["status"] for record in records)
        summary = {
            "input": str(source.absolute()),
            "complete": len({record["file"] for record in records}) == len(files),
            "counts": {status: counts[status] for status in STATUSES},
            "warnings": scatter_warnings(records),
            "spectra": [_summary_row(record) for record in records],
            "versions": versions(),
            "seconds": round(time.perf_counter() - start, 3),
        }
        _write_tables(batch.out, records)
        batch.out.close(summary)
    for record in failed:
        if on_result:
            on_result(_summary_row(record))
    return summary


@dataclasses.dataclass
class _Batch:
    out: OutputFolder
    techniques: dict[Any, str]
    options: dict[str, Any]
    settings: Settings
    owners: dict[str, str] = dataclasses.field(default_factory=dict)
    """For each companion file, such as a separate header, the file that it was read with."""

    def analyze_file(self, name: str, file: Path) -> list[Record]:
        whole = _new_record(name, "")
        with _log_problems(whole):
            tree = open_datatree(file, **self.options)
        if whole["status"] == "failed":
            return [whole]
        records, drawn = [], []
        for number, (region, node) in enumerate(tree.children.items()):
            ds, several = node.to_dataset(), len(tree.children) > 1
            self.owners |= {
                os.path.realpath(path): name for path in input_paths(ds) if not path.samefile(file)
            }
            records.append(record := _new_record(name, region if several else ""))
            record["warnings"] += whole["warnings"]
            with _log_problems(record):
                options = {"region": number} if several else {}
                if (result := self._analyze_region(record, ds, file, self.options | options)) is not None:
                    drawn.append((record, result))
        for first in range(0, len(drawn), _REGIONS_A_PLOT):
            self._write_picture(name, drawn[first : first + _REGIONS_A_PLOT])
        for record, _ in drawn:
            self.out.json(record["results"], record)
        return records

    def _analyze_region(
        self, record: Record, ds: xr.Dataset, file: Path, options: dict[str, Any]
    ) -> xr.Dataset | None:
        named = [value for key, value in self.techniques.items() if key and _matches(record["file"], key)]
        verdict = recognize(ds, file, named[-1] if named else None, self.techniques.get(None))
        if verdict.technique is None:
            option = shlex.quote(f"{glob.escape(record['file'])}=NAME")
            remedy = f" Give --technique {option}, where NAME is {' or '.join(verdict.candidates)}."
            record["status"] = "undecided" if verdict.candidates else "skipped"
            record["message"] = verdict.reason + remedy * bool(verdict.candidates)
            return None
        record.update(technique=verdict.technique, recognized_by=verdict.reason)
        settings = self.settings
        if verdict.technique == "ir":
            settings = dataclasses.replace(settings, ir_signal=ir_signal_of(ds) or settings.ir_signal)
        found, result, recipe = analyze_spectrum(ds, verdict.technique, options, settings)
        stem = self.out.new_stem(record["file"], record["region"])
        self.out.text(f"{stem}.toml", _RECIPE_HEAD.format(verdict.technique) + recipe.to_toml())
        self.out.table(f"{stem}.csv", PEAK_COLUMNS, found["peaks"])
        record.update(found, warnings=record["warnings"] + found["warnings"])
        record.update(results=f"{stem}.json", recipe=f"{stem}.toml")
        return result

    def _write_picture(self, name: str, drawn: list[tuple[Record, xr.Dataset]]) -> None:
        from hyperspec.auto.picture import draw_file

        first = drawn[0][0]
        stem = self.out.new_stem(name) if first["region"] else first["results"].removesuffix(".json")
        with _log_problems(first):
            self.out.figure(f"{stem}.png", draw_file(drawn))
            for record, _ in drawn:
                record["plot"] = f"{stem}.png"


def _new_record(name: str, region: str) -> Record:
    return {"file": name, "region": region, "status": "ok", "message": "", "warnings": []}


@contextlib.contextmanager
def _log_problems(record: Record) -> Iterator[None]:
    """Put an error, and our warnings, into the record."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", HyperspecWarning)
        try:
            yield
        except Exception as error:  # whatever one file does, the others must be analysed
            known = isinstance(error, HyperspecError | OSError)
            record.update(
                status="failed", message=str(error) if known else f"{type(error).__name__}: {error}"
            )
    record["warnings"] = list(dict.fromkeys([*record["warnings"], *(str(one.message) for one in caught)]))


def _find_inputs(source: Path, out: Path, table: Path | None) -> dict[str, Path]:
    """Files and stores by their names below `source`, without hidden ones and the results of analyses."""
    require(source.exists(), f"{source} does not exist. Check the path.")
    if source.is_file() or source.suffix == ".zarr":
        return {source.name: source}
    require(
        not out.resolve().is_relative_to(source.resolve())
        or not out.is_dir()
        or (out.resolve() != source.resolve() and (earlier_analysis(out)[0] or not any(out.iterdir()))),
        f"The output {out} holds input files. Name a new folder.",
    )
    found: list[Path] = []
    unreadable: list[OSError] = []
    for folder, below, names in os.walk(source, onerror=unreadable.append):
        written = earlier_analysis(Path(folder))[0]
        stores = [name for name in below if name.endswith(".zarr")]
        below[:] = [name for name in below if not name.startswith(".") and name not in stores]
        found += [Path(folder, n) for n in [*names, *stores] if not n.startswith(".") and n not in written]
    found += [Path(error.filename) for error in unreadable]  # so that they are logged as failed
    found = [file for file in found if table is None or file.resolve() != table.resolve()]
    require(found, f"The folder {source} holds no files. Check the path.")
    return {file.relative_to(source).as_posix(): file for file in sorted(found, key=natural_key)}


def _matches(name: str, pattern: str) -> bool:
    return pattern == name or any(fnmatch.fnmatch(text, pattern) for text in (name, name.rpartition("/")[2]))


def _summary_row(record: Record) -> Record:
    flat = record | record.get("quality", {})
    flat["n_peaks"] = len(record["peaks"]) if "peaks" in record else None
    flat["likely_phases"] = [phase["name"] for phase in record.get("likely_phases", ())]
    return {"notes": []} | {key: flat[key] for key in _SUMMARY_COLUMNS if key in flat}


def _write_tables(out: OutputFolder, records: list[Record]) -> None:
    rows = [
        {k: "; ".join(v) if isinstance(v, list) else v for k, v in _summary_row(r).items()} for r in records
    ]
    out.table("summary.csv", _SUMMARY_COLUMNS, rows)
    peaks = [
        {**record, "axis_units": record["axis"]["units"], **peak}
        for record in records
        for peak in record.get("peaks", ())
    ]
    out.table(
        "peaks.csv", ("file", "region", "technique", "axis_units", "signal_units", *PEAK_COLUMNS), peaks
    )
