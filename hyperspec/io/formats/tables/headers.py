"""What the lines above a table say of its columns."""

import dataclasses
import re

from hyperspec.io.text import cells
from hyperspec.io.text.numbers import NUMBER
from hyperspec.io.text.rows import Table
from hyperspec.io.text.text_columns import drop_columns
from hyperspec.units import standard_name

Axis = tuple[str, str | None]
"""A spectral dimension and its units, None where the label gives none."""

_AXIS_NAMES = {
    "binding_energy": r"binding.?energy|b\.?e\.?(?=\W+k?ev)",
    "kinetic_energy": r"kinetic.?energy|k\.?e\.?(?=\W+k?ev)",
    "energy": r"(photon.?)?energy|e(?=\W+k?ev)",
    "raman_shift": "raman.?shift",
    "wavenumber": "wave.?numbers?",
    "wavelength": "wave.?length",
    "two_theta": "(2|two).?(theta|θ|th)( angle)?",
    "q": r"q(?=\W|_|$)",
}
_AXIS_PATTERNS = {dim: re.compile(rf"({name})(?![a-z])", re.IGNORECASE) for dim, name in _AXIS_NAMES.items()}
_AXIS_UNITS = ("1/cm", "1/angstrom", "1/nm", "degree", "eV", "keV", "nm")
_DIM_OF_UNITS = {"1/cm": "wavenumber", "eV": "energy", "keV": "energy", "nm": "wavelength"}
_OTHER_UNITS = re.compile(r"(ccd )?(counts?|cts|cnt|cps)(/\w+)?|a\.? ?u\.?|arb\W.*|[mµu]?[ms]|px|%|-|", re.I)
_QUANTITIES = {
    "Absorbance": r"abs(orbance)?\.?",
    "Transmittance": r"transmittance|(?<=%) ?t|t(?= ?[(\[]?%)",
    "Transmission": "transmission",
    "Reflectance": r"reflect(ance|ion)|(?<=%) ?r|r(?= ?[(\[]?%)",
    "Kubelka-Munk": "kubelka.?munk",
    "log(1/R)": r"log ?\(?1/r\)?",
}
_QUANTITY_PATTERNS = {name: re.compile(rf"%? ?({words})(?!\w)", re.I) for name, words in _QUANTITIES.items()}
_BRACKETS = re.compile(r"(.*)(?:\(([^()]*)\)|\[([^\[\]]*)\])")
_LABSPEC_AXIS = re.compile(r"#\s*Axis(Type|Unit)\[(\d)\]\s*=[\s,;]*([^\s,;\"]*)", re.IGNORECASE)
_SEPARATORS = (r"\t+", r"[\t,;|]", r"\s{2,}", r"(?<!\s)\s++(?![(\[])", r"(?<=[)\]])\s+")


@dataclasses.dataclass(frozen=True)
class Label:
    """A column's heading, and its entry in a row of units."""

    text: str = ""
    unit_row: str = ""

    @property
    def name(self) -> str:
        match = _BRACKETS.fullmatch(self.text)
        return match[1].rstrip() if match else self.text

    @property
    def units(self) -> str | None:
        match = _BRACKETS.fullmatch(self.text)
        return self.unit_row.strip("()[] ") or (match and (match[2] or match[3])) or None

    @property
    def signal_units(self) -> str | None:
        """Brackets after a sample's name hold many things besides units."""
        units = self.units
        if self.quantity and "%" in self.text + self.unit_row:
            return "%"
        return units if units and (self.unit_row or _OTHER_UNITS.fullmatch(units)) else None

    @property
    def quantity(self) -> str | None:
        """What a heading such as "%T" says the values are. Other headings name a sample as often as not."""
        return next((name for name, words in _QUANTITY_PATTERNS.items() if words.match(self.text)), None)

    @property
    def axis(self) -> Axis | None:
        """The axis that a heading such as "Energy (keV)" names."""
        text = self.text.partition(" | ")[0]  # the corner of a wide export that another program has saved
        for dim, pattern in _AXIS_PATTERNS.items():
            if match := pattern.match(text):
                rest = (self.unit_row or text[match.end() :]).strip(" _/,()[]")
                rest = rest.removeprefix("in ")
                units = _axis_units(rest)
                if units or not rest:
                    return dim, units
                bracketed = self.units == rest or re.fullmatch(r"[mµμunkMGT]?(m|eV|Hz|rad)|Å|A", rest)
                return (dim, rest) if bracketed and len(rest.split()) == 1 and not rest.isdigit() else None
        return None


def _axis_units(text: str) -> str | None:
    """The standard name of units that a spectral axis may have."""
    name = standard_name(text)
    return name if name in _AXIS_UNITS else None


def axis_of_units(units: str | None) -> Axis | None:
    """The axis that units alone point to. WITec writes Raman shifts as "rel. 1/cm"."""
    name = _axis_units(units or "")
    if name not in _DIM_OF_UNITS or units is None:
        return None
    return "raman_shift" if units.lower().startswith("rel") else _DIM_OF_UNITS[name], name


def column_labels(table: Table) -> list[Label]:
    """One label a column from the end of the header, with the units from a row below it; or none."""
    width = table.values.shape[1]
    lines = [line for line in table.header if re.search(r"\w", line)][-3:]
    if table.text_columns:
        split = (
            drop_columns(cells.split(line.lstrip("#"), table.delimiter), table.text_columns) for line in lines
        )
        rows = [row[:width] for row in split if len(row) >= width and cells.count_filled(row) > 1]
    else:
        rows = [row for line in lines if (row := _split_labels(line, width, table.delimiter))]
    for index in range(len(rows) - 1, 0, -1):
        if _are_units(rows[index], rows[index - 1]):
            return [Label(*pair) for pair in zip(rows[index - 1], rows[index], strict=True)]
    if len(rows) > 1 and lines[-1].startswith("#") and not lines[-2].startswith("#"):
        rows.pop()  # a comment under the headings
    is_setting = width == 2 and rows and rows[-1][0] and NUMBER.fullmatch(rows[-1][1])
    return [Label(text) for text in rows[-1]] if rows and not is_setting else []


def header_axis(table: Table) -> Axis | None:
    """The axis in a header that has no row of labels: that of LabSpec, or of Fit2D's second line."""
    for kind, units in labspec_axes(table):
        if kind == "spectr" and (axis := axis_of_units(units)):
            return ("raman_shift", "1/cm") if axis[0] == "wavenumber" else axis
    fit2d = len(table.header) >= 3 and table.header[-1].strip(' \t,;"').lower() == "intensity"
    return Label(table.header[-2].strip(' \t,;"')).axis if fit2d else None


def labspec_axes(table: Table) -> list[tuple[str, str]]:
    """Kind and units of each axis that a LabSpec header lists: intensity, spectral axis, then positions."""
    matches = (_LABSPEC_AXIS.search(line[:100]) for line in table.header)
    fields = {(match[1].lower(), match[2]): match[3] for match in matches if match}
    indices = sorted(index for field, index in fields if field == "type")
    return [(fields["type", index].lower(), fields.get(("unit", index), "")) for index in indices]


def _split_labels(line: str, width: int, delimiter: str | None) -> list[str]:
    commented = line.lstrip().startswith(("#", "%", "!", "*", "//"))
    line = line.lstrip("#%!*/ ") if commented else line
    if re.match(r"[^\t,;]*=", line) and (commented or line.startswith('"#')):
        return []  # a setting
    if delimiter:
        labels = cells.split(line, delimiter)
        # One cell with separators after it is a title that a spreadsheet has padded.
        if min(width, 2) <= cells.count_filled(labels) <= width <= len(labels):
            return [re.sub(r"^#(?=[A-Za-z])", "", label) for label in labels[:width]]
    for separator in _SEPARATORS:
        labels = [label.strip(" \"'#") for label in re.split(separator, line.strip("\t ,;"))]
        if len(labels) == width and (not delimiter or commented or any(Label(t).axis for t in labels)):
            return labels
    labels = cells.split(line, delimiter)
    quoted = not delimiter and len(labels) > 1 and line.count('"') == 2 * len(labels)
    if len(labels) == width - 1 and (quoted or (width > 3 and (delimiter or line[0].isspace()))):
        return ["", *labels]  # R leaves out the corner cell, and white space cannot show it
    return labels if len(labels) == width and not delimiter else []


def _are_units(row: list[str], above: list[str]) -> bool:
    if any(Label(text).axis for text in row):
        return False
    bare = [text.strip("()[] ") for text in row]
    known = [bool(_axis_units(text) or _OTHER_UNITS.fullmatch(text)) for text in bare]
    return all(known) or bool(_axis_units(bare[0]) and (Label(above[0]).axis or len(set(bare[1:])) == 1))
