"""VAMAS (ISO 14976) `.vms` and `.npl`: one value a line, whose meaning follows from those before it."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import xarray as xr

from hyperspec.io.assembly import datasets
from hyperspec.io.containers.parsing import check, reads, to_number, to_numbers
from hyperspec.io.formats.xps.photoemission import BINDING, KINETIC, Region, regions
from hyperspec.io.text.decoding import decode, read_text

_SIGNATURE = "vamas surface chemical analysis"
_ION_TECHNIQUES = ("FABMS", "ISS", "SIMS", "SNMS")


class _Lines:
    def __init__(self, text: str) -> None:
        self.lines = text.replace("\0", "").replace("\xa0", " ").rstrip().split("\n")
        self.read = next((i for i, line in enumerate(self.lines) if _SIGNATURE in line.lower()), 0)

    def take(self, count: int, what: str = "header lines") -> list[str]:
        check(
            count <= len(self.lines) - self.read,
            f"{count} {what} are due after line {self.read}, but the file ends at line {len(self.lines)}",
        )
        self.read += count
        return self.lines[self.read - count : self.read]

    def text(self) -> str:
        return self.take(1)[0].strip()

    def number(self) -> float:
        return to_number(self.text())

    def count(self) -> int:
        text = self.text()
        value = to_number(text)
        check(value >= 0 and value.is_integer(), f"line {self.read} should be a count, not {text[:40]!r}")
        return int(value)

    def labels(self) -> list[tuple[str, str]]:
        """A count, then that many pairs of label and unit."""
        lines = [line.strip() for line in self.take(2 * self.count())]
        return list(zip(lines[::2], lines[1::2], strict=True))


@dataclasses.dataclass(frozen=True)
class _Experiment:
    mode: str
    regular: bool
    variables: list[tuple[str, str]]
    future_block_lines: int


def sniff(path: Path, head: bytes) -> bool:
    return _SIGNATURE in " ".join(decode(head[:2048]).lower().split())


@reads("VAMAS")
def read_regions(
    path: Path, *, energy: str | None = None, correct_dwell: bool = False, correct_transmission: bool = False
) -> dict[str, xr.Dataset]:
    text = read_text(path)
    lines = _Lines(text)
    experiment = _experiment(lines)
    blocks = [_block(lines, experiment) for _ in range(lines.count())]
    ending = " ".join(lines.lines[lines.read : lines.read + 10]).strip().lower()
    whole = ending.startswith("end of") if ending else text.endswith("\n")  # not cut in the last number
    check(whole, f"'end of experiment' does not follow the data at line {lines.read}")
    return regions([block for block in blocks if block], energy, correct_dwell, correct_transmission)


def _experiment(lines: _Lines) -> _Experiment:
    lines.take(5)
    lines.take(lines.count())
    mode, scan = lines.text().upper(), lines.text().upper()
    check(
        mode in ("NORM", "SDP", "SDPSV", "MAP", "MAPDP") and scan in ("REGULAR", "IRREGULAR"),
        f"line {lines.read} gives the mode {mode[:20]} {scan[:20]}, which holds no spectra",
    )
    lines.take((mode != "SDPSV") + 3 * mode.startswith("MAP"))
    variables = lines.labels()
    check(lines.number() == 0, f"line {lines.read} opens a list of omitted fields, which ISO 14976 forbids")
    lines.take(lines.count())  # items entered by hand
    future_lines, future_block_lines = lines.count(), lines.count()
    lines.take(future_lines)
    return _Experiment(mode, scan == "REGULAR", variables, future_block_lines)


def _block(lines: _Lines, experiment: _Experiment) -> Region | None:
    mapped, sputtered = experiment.mode.startswith("MAP"), "DP" in experiment.mode
    name, sample = lines.text(), lines.text()
    start = datasets.parse_time(" ".join(line.strip() for line in lines.take(6)), "%Y %m %d %H %M %S")
    lines.take(1)  # time zone
    lines.take(lines.count())
    technique = lines.text().upper()
    coords = {}
    for position in ("x", "y") * mapped:
        coords[f"position_{position}"] = datasets.coordinate(lines.number(), "1", f"Map index in {position}")
    for label, unit in experiment.variables:
        key = datasets.variable_name(label) or "variable"
        coords[key] = datasets.coordinate(lines.number(), "1" if unit in ("d", "n", "") else unit, label)
    lines.take(1 + 3 * (sputtered or technique.startswith(_ION_TECHNIQUES)))  # the source and its ions
    source_energy = lines.number()
    lines.take(3 + 2 * mapped + 2)  # strength, widths, field of view, angles
    analyser, pass_energy = lines.text().upper(), lines.number()
    lines.take((technique == "AES DIFF") + 7)  # lens, work function, bias, widths, angles
    species = " ".join(word for word in (lines.text(), lines.text()) if word.lower() != "none").strip()
    lines.take(1)  # charge of the particle
    if experiment.regular:
        abscissa, first, step = (lines.text(), lines.text()), lines.number(), lines.number()
    variables = lines.labels()
    counted, dwell, sweeps = lines.text().lower() == "pulse counting", lines.number(), lines.number()
    lines.take(1 + 7 * (sputtered and not technique.startswith(_ION_TECHNIQUES)) + 3)
    lines.take(3 * lines.count() + experiment.future_block_lines)
    count = lines.count()
    check(
        len(variables) > (not experiment.regular) and count % len(variables) == 0,
        f"line {lines.read} declares {count} values for {len(variables)} variables",
    )
    lines.take(2 * len(variables))  # minima and maxima
    where = f"the values after line {lines.read}"
    columns = list(to_numbers(lines.take(count, "values"), where).reshape(-1, len(variables)).T)
    if not count:
        return None
    if experiment.regular:
        positions = np.round(first + step * np.arange(columns[0].size), 9)
    else:
        abscissa, positions = variables.pop(0), columns.pop(0)
    others = {label.lower(): column for (label, _), column in zip(variables[1:], columns[1:], strict=True)}
    return Region(
        name=species if species and re.fullmatch(r"(block\W*(no\W*)?\d*)?", name.lower()) else name,
        values=np.where(columns[0] < 1e36, columns[0], np.nan),
        positions=positions,
        axis=_axis(*abscissa),
        quantity=_quantity(*variables[0], counted),
        technique=technique.partition(" ")[0].lower(),
        source_energy=source_energy,
        pass_energy=pass_energy if analyser == "FAT" else np.nan,
        dwell=dwell * sweeps,
        transmission=next((column for label, column in others.items() if "transmission" in label), None),
        coords={key: value for key, value in coords.items() if abs(value) < 1e36},
        start=start,
        sample="" if sample.lower() == "not specified" else sample,
    )


def _axis(label: str, unit: str) -> datasets.Axis:
    if unit.lower() == "ev":
        kinds = {"bind": BINDING, "b.e": BINDING, "kinet": KINETIC, "k.e": KINETIC}
        return next((axis for word, axis in kinds.items() if word in label.lower()), datasets.ENERGY)
    return datasets.Axis(datasets.variable_name(label) or "channel", unit)


def _quantity(label: str, unit: str, counted: bool) -> datasets.Quantity:
    if unit.lower() not in ("d", ""):
        return datasets.intensity_in(unit)
    if datasets.intensity_in(label) == datasets.COUNT_RATE:
        return datasets.COUNT_RATE
    return datasets.COUNTS if counted else datasets.INTENSITY
