"""Find the table in a text log, and cut out the columns that matter."""

import dataclasses
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

from hyperspec.errors import HyperspecError, require, warn
from hyperspec.io.formats.cycler.headings import Column, find_named_columns, recognise_columns, with_units
from hyperspec.io.text.cells import is_count_of_rows, split
from hyperspec.io.text.numbers import is_missing
from hyperspec.io.text.respelling import has_quoted_rows, unquote_rows

TIMES = ("time", "step_time", "date")

_DELIMITERS = ("\t", ";", ",", "|", "  ", " ")
_MOST_HEADER_LINES = 5000
_COMMENTS = ("#", "%", "//", "!")
_TIME_LIKE = re.compile(r"[+-]?[.,]?\d|[A-Za-z]{3,9}\.?,? \d\d?\b|[A-Za-z]{3,9},? [A-Za-z]{3,9} +\d")
_NUMBER_LIKE = re.compile(r"[+-]?[.,]?\d[\d.,:/eE+ -]*")
# Among spaces, units stay with their name and a time of day with its date.
_WORD = re.compile(
    r'"[^"]*"|\d+[-/.]\w+[-/.]\d+ +\d+:\S+(?: [AaPp][Mm]\b)?|[^\s(\[]+(?: ?[(\[][^)\]]*[)\]]| / \S+)?|\S+'
)


@dataclasses.dataclass
class Table:
    """The cells of each recognised column, and the line that each row is on."""

    name: str
    columns: dict[str, Column]
    headings: list[str]
    preamble: str
    delimiter: str
    cells: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    lines: list[int] = dataclasses.field(default_factory=list)

    @property
    def nested(self) -> bool:
        """Neware indents steps by one cell and records by two, each under headings of their own."""
        return _indent(self.headings) == 2 and "step" in self.preamble.lower()

    def where(self, role: str, row: int) -> str:
        return f"{self.name}, line {self.lines[row]}: {self.cells[role][row][:40]!r}"


def read_table(text: str, name: str, columns: Mapping[str, int | str]) -> Table:
    raw = text.encode(errors="replace")
    lines = (unquote_rows(raw).decode() if has_quoted_rows(raw) else text).split("\n")
    start, table = find_headings(lines, name, columns) or _without_headings(lines, name, columns)
    _collect_records(table, lines, start)
    require(table.lines, f"{name} has headings but no records. Check that the export is whole.")
    return table


def _split_cells(line: str, delimiter: str) -> list[str]:
    """Unlike spectra, logs have spaces within cells, so one space and two are delimiters of their own."""
    if delimiter == " ":
        cells = [word.strip('"').strip() for word in _WORD.findall(line)]
    elif delimiter == "  ":
        cells = [cell.strip() for cell in re.split(r" {2,}", line.strip())]
    else:
        cells = split(line, delimiter)
    # An apostrophe in front keeps a spreadsheet from changing a date.
    return [cell.strip("'") for cell in cells] if "'" in line else cells


def _is_log(found: Mapping[str, Column]) -> bool:
    return any(role in found for role in TIMES) and ("voltage" in found or "temperature" in found)


def _filled_lines(lines: Sequence[str], start: int) -> Iterator[int]:
    return (n for n in range(start, len(lines)) if lines[n].strip(' \t,;|"'))


def find_headings(lines: list[str], name: str, columns: Mapping[str, int | str]) -> tuple[int, Table] | None:
    """The last line that names a log's columns before the first record under them."""
    best = None
    for number in _filled_lines(lines[:_MOST_HEADER_LINES], 0):
        if best and _is_record(_split_cells(lines[number], best[1].delimiter), best[1]):
            break
        line = lines[number].lstrip("#%!/ ") if lines[number].startswith(_COMMENTS) else lines[number]
        if not re.search("[A-Za-z]{2}|[tT]", line) or len(line) > 10_000:
            continue
        below = next(_filled_lines(lines, number + 1), number)
        for delimiter in (d for d in _DELIMITERS if d in line):
            headings, start = _split_cells(line, delimiter), number + 1
            if any(map(_NUMBER_LIKE.fullmatch, headings)) and not recognise_columns(headings):
                continue
            units = _split_cells(lines[below].lstrip("#"), delimiter)
            if below > number and _are_units(units, headings):
                units += [""] * len(headings)
                headings = list(map(with_units, headings, units))
                start = below + 1
            picked = find_named_columns(headings, columns)
            found = {r: c for r, c in recognise_columns(headings).items() if c.index not in _indices(picked)}
            if picked is not None and _is_log(found | picked):
                table = Table(name, found | picked, headings, "\n".join(lines[:number]), delimiter)
                table.delimiter = _data_delimiter(lines, start, table)
                best = start, table
                break
    return best


def _indices(columns: Mapping[str, Column] | None) -> set[int]:
    return {column.index for column in (columns or {}).values()}


def _are_units(cells: Sequence[str], headings: Sequence[str]) -> bool:
    plain = all(len(cell) < 25 and not _TIME_LIKE.match(cell.removeprefix("1/")) for cell in cells)
    known = any(re.fullmatch(r"(?i)[(\[]?(m?v|s|sec|h|min|°?c|k|volts?)[)\]]?", cell) for cell in cells)
    return plain and known and len(cells) <= len(headings) + 1


def _data_delimiter(lines: list[str], start: int, table: Table) -> str:
    """That of the headings, unless those are a comment that someone typed with other separators."""
    below = (lines[number] for number in _filled_lines(lines, start))
    sample = next((line for line in below if _TIME_LIKE.match(line.lstrip(' \t"'))), "")
    if not sample or (table.delimiter.strip(" ") and table.delimiter in sample):
        return table.delimiter
    fitting = [d for d in _DELIMITERS if d != "  " and len(_split_cells(sample, d)) == len(table.headings)]
    return fitting[0] if fitting else table.delimiter


def _without_headings(lines: list[str], name: str, columns: Mapping[str, int | str]) -> tuple[int, Table]:
    numbered = columns or {"time": 0, "voltage": 1}
    above = ""
    for number in _filled_lines(lines[:_MOST_HEADER_LINES], 0):
        line = lines[number]
        for delimiter in ("\t", ";", "|", *([","] if ", " in line else []), " ", ","):
            cells = _split_cells(line.rstrip(delimiter + " "), delimiter)
            if len(cells) > 1 and all(_TIME_LIKE.match(cell) or not cell for cell in cells):
                picked = find_named_columns([""] * len(cells), numbered)
                named = len(_split_cells(above, delimiter)) == len(cells)
                if picked and _is_log(picked) and (columns or (len(cells) == 2 and not named)):
                    return number, Table(name, picked, [""] * len(cells), "", delimiter)
                raise _no_log(name, f"Above its numbers stands {above[:200]!r}. " if above else "")
        above = line
    raise _no_log(name, "")


def _no_log(name: str, detail: str) -> HyperspecError:
    return HyperspecError(
        f"{name} has no columns of time and of voltage or temperature. {detail}If it is a log, name them by "
        "heading or by number from 0, as in columns={'time': 0, 'voltage': 2}."
    )


def _is_record(cells: Sequence[str], table: Table) -> bool:
    index = next(table.columns[role].index for role in TIMES if role in table.columns)
    return index < len(cells) and _TIME_LIKE.match(cells[index]) is not None


def _indent(cells: Iterable[str]) -> int:
    return next((index for index, cell in enumerate(cells) if cell.strip()), 0)


def _collect_records(table: Table, lines: list[str], start: int) -> None:
    nested, spaced = table.nested, not table.delimiter.strip(" ")
    width, needed = len(table.headings), max(_indices(table.columns)) + 1
    table.cells = {role: [] for role in table.columns}
    targets = [(table.cells[role], column.index) for role, column in table.columns.items()]
    stray, untimed, lengths = None, [], [0, 0]
    for number in _filled_lines(lines, start):
        line = lines[number]
        cells = _split_cells(line.partition(" # ")[0], table.delimiter) or [""]
        comment = line.lstrip('" ').startswith(_COMMENTS) and not is_missing(cells[0])
        if comment or (nested and _indent(cells) < 2):
            continue
        if not _is_record(cells, table) or is_count_of_rows(cells[:1]):
            if _lacks_only_time(cells, table):
                untimed.append(number + 1)
            elif cells[:2] != table.headings[:2] and not set(line.strip()) <= set("-=_ \t|+"):
                stray = stray or number + 1
            continue
        if stray:  # text after the last record is a footer, but not text before one
            raise HyperspecError(
                f"{table.name}, line {stray}: {lines[stray - 1].strip()[:60]!r} is not a record. "
                "Correct it, or start it with # to skip it."
            )
        if len(cells) < (width if spaced else needed) or (len(cells) > width and any(cells[width:])):
            raise HyperspecError(
                f"{table.name}, line {number + 1} has {len(cells)} cells under {width} headings. "
                "It is cut off or damaged: correct or remove it."
            )
        for target, index in targets:
            target.append(cells[index])
        table.lines.append(number + 1)
        lengths = [lengths[1], len(cells)]
    last = len(lines) if lines[-1].strip() else 0
    cut_record = table.lines[-1:] == [last] and lengths[1] < min(lengths[0], width - (not table.headings[-1]))
    cut_early = stray == last and re.fullmatch(r"[\d\s,;.eE+-]+", lines[-1])
    require(
        not (cut_record or cut_early),
        f"{table.name} is cut off in line {last}. Copy it again, or remove the line.",
    )
    if untimed:
        warn(
            f"Left out {len(untimed)} rows of {table.name} that have no time, the first in line {untimed[0]}."
        )


def _lacks_only_time(cells: Sequence[str], table: Table) -> bool:
    index = next(table.columns[role].index for role in TIMES if role in table.columns)
    return index < len(cells) and is_missing(cells[index]) and any(map(_NUMBER_LIKE.fullmatch, cells))
