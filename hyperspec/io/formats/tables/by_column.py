"""Tables with an axis in one column and a spectrum in each of the others."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, require, suggest, warn
from hyperspec.io.assembly.grid import on_grid
from hyperspec.io.assembly.spectrum import Spectrum
from hyperspec.io.formats.tables.headers import Label, axis_of_units, header_axis
from hyperspec.io.formats.tables.spectra import as_series, changes_direction, is_ordered, spectrum
from hyperspec.io.text.cells import split
from hyperspec.io.text.rows import Table

_SUFFIXES_WITH_ERRORS = (".xye", ".chi", ".xy", ".qye")
_ERROR_LABEL = re.compile(
    r"e|s|d[yi]|(.*[\W_])?(y?err(or)?s?|sig(ma)?|e\.?s\.?d|sd|std(dev|err)?|uncertainty|\u03c3)([\W_].*)?",
    re.I,
)
_ROW_NUMBER = re.compile(r"|#|index|no\.?|nr\.?|row|pixels?|points?|channel|unnamed: 0", re.IGNORECASE)
_DWELL = re.compile(r"time ?per ?step|(count(ing)?|dwell)[ _]?time", re.IGNORECASE)
_WITEC_PIXEL = re.compile(r"\((\d{1,6})/(\d{1,6})\)$")
_VOLTAGE = re.compile(r"(^|\|)<?(voltage|ewe|ecell)(?![a-z_])", re.IGNORECASE)
_STDERR = "Standard error of the signal as it was read"


def read_columns(
    table: Table,
    labels: Sequence[Label],
    path: Path,
    column: int | str | None,
    has_layout: bool,
    has_corner: bool,
) -> Spectrum | xr.Dataset:
    """One spectrum, or a series. With a layout or a corner, a third column is no uncertainty."""
    values = table.values
    labels = labels or [Label()] * values.shape[1]
    index = _axis_column(values, labels, column)
    all_spectra = has_layout or has_corner
    if not (index or has_layout or column == 1) and _follows_row_numbers(values, labels):
        index = 1
        warn(
            f"The first column of {path.name} counts its rows, so the second is read as the axis. "
            "Pass layout='columns' if the first is the axis."
        )
    texts = [label.text for label in labels[:100]]
    if table.text_columns and table.header:  # a cycler's times are often text
        texts += split(table.header[-1], table.delimiter)[:100]
    headings = "|".join(texts)
    is_log = (
        re.search("time", headings, re.IGNORECASE) and _VOLTAGE.search(headings) and not labels[index].axis
    )
    require(
        not is_log or column is not None or all_spectra,
        f"{path} has time and voltage columns: open it with open_cycler_log. If it holds spectra, pass "
        "layout='columns'.",
    )
    axis = values[:, index]
    if changes_direction(axis):
        steps = np.sign(np.diff(axis))
        point = int((steps == -steps[steps != 0][0]).argmax()) + 2
        raise HyperspecError(
            f"The axis of {path} changes direction at point {point}. Keep one scan in a file, sorted, "
            "with the axis first. If the first row is the axis, pass layout='rows'."
        )
    require(
        column is not None
        or len(labels) == 2
        or 2 * np.count_nonzero(np.diff(axis)) + 2 > len(axis)
        or len(axis) < 6,
        f"Column {index} of {path} repeats most of its values, so it is no axis. If it holds positions, pass "
        "layout='long'. If commas mark both decimals and cells, save the file with another separator.",
    )
    kind = labels[index].axis or header_axis(table) or axis_of_units(labels[index].units)
    chosen = (
        [_pick(column, labels, index, path)] if column is not None else _signals(values, labels, index, path)
    )
    first = spectrum(path, axis, values[:, chosen[0]], kind, [labels[number] for number in chosen])
    if len(chosen) == 1:
        return first
    if (
        len(chosen) == 2
        and chosen[1] == chosen[0] + 1
        and not all_spectra
        and _has_errors(table, [labels[n] for n in (index, *chosen)], path)
    ):
        first = spectrum(path, axis, values[:, chosen[0]], kind, [labels[chosen[0]]])
        attrs = {**first.variables["signal"][1], "long_name": _STDERR}
        first.variables["raw_stderr"] = values[:, chosen[1]], attrs
        return first
    # A slice, where that will do, spares a copy of the whole table.
    in_a_run = chosen[-1] - chosen[0] == len(chosen) - 1
    signal = (values[:, chosen[0] : chosen[-1] + 1] if in_a_run else values[:, chosen]).T
    names = [labels[number].text or f"column {number}" for number in chosen]
    pixels = [_WITEC_PIXEL.search(name) for name in names]
    if not all(pixels):
        return as_series(first, signal, names)
    x, y = np.array([pixel.groups() for pixel in pixels if pixel], float).T
    if len(set(zip(x, y, strict=True))) < len(names):  # several maps
        return as_series(first, signal, names)
    return on_grid(as_series(first, signal), y=y, x=x, units="pixel")


def _axis_column(values: np.ndarray, labels: Sequence[Label], column: int | str | None) -> int:
    """The first column that is named as an axis, or else the first."""
    if axis_of_units(labels[0].units):
        return 0
    candidates = range(len(labels)) if len(labels) <= 100 else (0, 1, len(labels) - 1)
    named = (index for index in candidates if index != column and labels[index].axis)
    return next((index for index in named if index == 0 or not changes_direction(values[:, index])), 0)


def _counts_rows(values: np.ndarray, label: Label) -> bool:
    return _ROW_NUMBER.fullmatch(label.text) is not None and bool((np.diff(values[:, 0]) == 1).all())


def _follows_row_numbers(values: np.ndarray, labels: Sequence[Label]) -> bool:
    """Whether the second column is an axis after the index that pandas and R write."""
    if len(labels) < 3 or len(values) < 4 or not labels[1].text or values[0, 0] not in (0, 1):
        return False
    if not (_counts_rows(values, labels[0]) and is_ordered(values[:, 1])):
        return False
    steps = np.abs(np.diff(values[:, 1]))  # a spectrum may fall steadily too, but not evenly
    like_axis = steps.max() < 3 * steps.min() or labels[1].name.lower() in ("x", "0", "shift", "angle", "e")
    return like_axis and not all(is_ordered(column) for column in values.T[2:5])


def _is_another_axis(column: np.ndarray, axis: np.ndarray) -> bool:
    return is_ordered(column) and bool(np.nanmax(np.abs(column - axis)) < 0.1 * np.ptp(axis))


def _pick(column: int | str, labels: Sequence[Label], axis: int, path: Path) -> int:
    if isinstance(column, str):
        texts = [label.text for label in labels]
        found = [n for n, text in enumerate(texts) if text == column] or [
            n
            for n, label in enumerate(labels)
            if column.casefold() in (texts[n].casefold(), label.name.casefold())
        ]
        require(found, f"{path} has no column {column!r}. {suggest(column, filter(None, texts[:50]))}")
        require(
            len(found) == 1, f"{path} has several columns called {column!r}. Pick one by number: {found}."
        )
        column = found[0]
    require(
        isinstance(column, int | np.integer) and 0 <= column < len(labels) and column != axis,
        f"column={column!r} is not a signal in {path}. Choose from 0 to {len(labels) - 1}, but not {axis}.",
    )
    return int(column)


def _signals(values: np.ndarray, labels: Sequence[Label], axis: int, path: Path) -> list[int]:
    """The columns that are spectra: not row numbers, not the axis again, and not another axis."""
    others = [index for index in range(len(labels)) if index != axis]
    if len(others) == 1:
        return others
    left_out = set()
    if axis and _counts_rows(values, labels[0]):
        left_out.add(0)
    # Origin and several spectrometers write the axis before each spectrum.
    repeats = range(axis + 2, len(labels), 2)
    if len(labels) - axis > 3 and (
        all(labels[n] == labels[axis] and labels[n].text for n in repeats)
        or (
            np.isfinite(values[:, axis]).all()
            and all(_is_another_axis(values[:, n], values[:, axis]) for n in repeats)
        )
    ):
        differing = [n for n in repeats if not np.array_equal(values[:, n], values[:, axis])]
        left_out.update(repeats)
        require(
            not differing,
            f"{path} has an axis before each spectrum, and column {[*differing, 0][0]} differs from column "
            f"{axis}. Save each spectrum as a file, and open those with resample=True.",
        )
    if len(labels) <= 100:
        left_out.update(n for n in others if labels[n].axis and not changes_direction(values[:, n]))
        left_out.update(n for n in others if _DWELL.fullmatch(labels[n].name))
    return [index for index in others if index not in left_out] or others


def _has_errors(table: Table, labels: Sequence[Label], path: Path) -> bool:
    """Whether the last of three columns is the uncertainty of the second, and not another spectrum."""
    if path.suffix.lower() in _SUFFIXES_WITH_ERRORS or _ERROR_LABEL.fullmatch(labels[2].text[:200]):
        return True
    # Between spaces, any title of three words passes for headings.
    alike = len({re.sub(r"\d+", "", label.text) for label in labels[1:]}) == 1
    if labels[2].text and (table.delimiter or labels[0].axis or alike or len(labels[0].text) < 2):
        return False
    warn(
        f"The third column of {path.name} has no heading, and is taken as the uncertainty of the second. "
        "Pass layout='columns' if it is a spectrum too, or column=1 to leave it out."
    )
    return True
