"""XAS Data Interchange files, whose header names each column."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from hyperspec.errors import require, suggest
from hyperspec.io.formats.tables.headers import column_labels
from hyperspec.io.formats.tables.spectra import as_series, spectrum, warn_if_unsorted
from hyperspec.io.text.decoding import decode, read_table

_FIELD = re.compile(r"#\s*([A-Za-z]\w*\.\w+)\s*:\s*(.*)")
_SIGNALS = ("mutrans", "mufluor", "normtrans", "normfluor", "norm", "xmu", "mu")  # by preference
_ABSORBANCE = {"units": "1", "long_name": "Absorbance", "quantity": "absorbance", "base": "e"}


def sniff(path: Path, head: bytes) -> bool:
    return re.search(r'^\s*"?#\s*XDI/', decode(head), re.MULTILINE) is not None


def read_regions(
    path: Path, *, column: str | None = None, decimal: str | None = None
) -> dict[str, xr.Dataset]:
    """Read a spectrum. `column` names the signal; `mutrans` is ln(i0 / itrans) where the file lacks it.

    Athena's files of several normalized spectra give a series.
    """
    table = read_table(path, decimal)
    matches = (_FIELD.match(line.strip(' \t",;')) for line in table.header)
    fields = {match[1]: match[2] for match in matches if match}
    declared = {
        int(key[7:]): value
        for key, value in fields.items()
        if re.fullmatch(r"column\.\d{1,9}", key.lower()) and value
    }
    declared = declared or {n: label.text for n, label in enumerate(column_labels(table), 1) if label.text}
    width = table.values.shape[1]
    require(
        all(1 <= number <= width for number in declared),
        f"{path} declares {max(declared, default=0)} columns and holds {width}. Correct its Column lines.",
    )
    words = {number - 1: text.lower().split() for number, text in declared.items()}
    columns = {name: table.values[:, index] for index, (name, *_) in words.items()}
    energy = next((rest for name, *rest in words.values() if name in ("energy", "e")), ["none"])
    units = energy[0] if energy else "ev"
    require(
        units in ("ev", "kev"),
        f"{path} declares no energy column in eV or keV. Add a line such as '# Column.1: energy eV'.",
    )
    axis = columns["energy" if "energy" in columns else "e"]
    warn_if_unsorted(path.name, axis)
    attrs = {key: text for key, text in fields.items() if key[:7].lower() != "column."}
    template = spectrum(path, axis, axis, ("energy", "keV" if units == "kev" else "eV"))
    if column is None and "multicolumn" in fields.get("Demeter.output_filetype", "") and width > 2:
        names = [declared.get(number, f"column {number}") for number in range(2, width + 1)]
        return {path.stem: as_series(template, table.values[:, 1:].T, names).assign_attrs(attrs)}
    if "mutrans" not in columns and {"i0", "itrans"} <= set(columns):
        columns["mutrans"] = _absorbance(columns["i0"], columns["itrans"])
    if column is None:
        only = [name for name in columns if name not in ("energy", "e")] if width == 2 else []
        column = next((name for name in (*_SIGNALS, *only) if name in columns), _SIGNALS[0])
    name = str(column).lower()
    require(
        name in columns,
        f"{path} has no column {column!r}. Pick the signal with column=. {suggest(name, columns)}",
    )
    require(
        sum(other == name for other, *_ in words.values()) <= 1,
        f"{path} has several columns called {column!r}. Open it with format='text' and a column number.",
    )
    labels = _ABSORBANCE if name == "mutrans" else {"units": "1", "long_name": column}
    template.variables["signal"] = columns[name], dict(labels)
    return {path.stem: template.to_dataset().assign_attrs(attrs)}


def _absorbance(incident: np.ndarray, transmitted: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.log(incident / transmitted)
    return np.where(np.isfinite(values), values, np.nan)
