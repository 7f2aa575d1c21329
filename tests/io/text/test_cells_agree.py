"""A cell means the same in a spectrum, a log, a table of lines and a table of fractions."""

import math

import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning
from hyperspec.auto.lines import read_lines
from hyperspec.io.containers.parsing import Unreadable, to_numbers
from hyperspec.io.text.numbers import parse_number
from hyperspec.steps.mixtures.standards import standards

MISSING = ["#NV", "#N/A", "#DIV/0!", "#WERT!", "#¡VALOR!", "-nan(ind)", "1.#QNAN", "-1.#IND00", "NA", "----"]


def in_spectrum(path, cells, delimiter):
    rows = [f"{100 + n}{delimiter}{cell}\n" for n, cell in enumerate(cells)]
    path.write_text(f"Raman shift{delimiter}I\n" + "".join(rows), encoding="utf-8")
    return hyperspec.open_dataset(path).signal.values.tolist()


def in_log(path, cells, delimiter):
    rows = [f"{100 + n}{delimiter}{cell}\n" for n, cell in enumerate(cells)]
    path.write_text(f"Time (s){delimiter}Voltage (V)\n" + "".join(rows), encoding="utf-8")
    return hyperspec.open_cycler_log(path).voltage.values.tolist()


def in_lines(path, cells, delimiter):
    rows = [["name", "position", "tolerance", "source"]]
    rows += [[f"#{n}", cell, "2", "book"] for n, cell in enumerate(cells)]
    path.write_text("".join(delimiter.join(row) + "\n" for row in rows), encoding="utf-8")
    return [line.position for line in read_lines(path)]


def fractions_in(path, text, labels=("a", "b")):
    path.write_text(text, encoding="utf-8")
    ds = xr.Dataset({"signal": (("spectrum", "energy"), np.ones((2, 3)))}, {"spectrum": list(labels)})
    found = standards(ds, path, None)
    return dict(zip(found.names, found.fractions.T.tolist(), strict=True))


@pytest.mark.parametrize("read", [in_spectrum, in_log, in_lines])
@pytest.mark.parametrize(
    ("cells", "delimiter", "expected"),
    [
        (["1.350", "2"], ",", [1.35, 2]),
        (["1,350", "0,5"], ";", [1.35, 0.5]),
        (["1.350", "0.5"], ";", [1.35, 0.5]),
        (['"1,350"', '"0,5"'], ",", [1.35, 0.5]),
        (["1.5D+03", "\u22122"], "\t", [1500, -2]),
    ],
)
def test_numbers(tmp_path, read, cells, delimiter, expected):
    assert read(tmp_path / "a.csv", cells, delimiter) == expected


@pytest.mark.parametrize("read", [in_spectrum, in_log, in_lines])
@pytest.mark.parametrize(("cell", "delimiter"), [('"1,350"', ","), ("1,350", "\t"), ("1.350", ";")])
def test_a_mark_that_may_separate_thousands_is_never_passed_over(tmp_path, read, cell, delimiter):
    if read is in_lines and delimiter != ",":  # angles are typed with three decimals
        with pytest.warns(HyperspecWarning, match=r"line 3.*decimals or thousands"):
            assert read(tmp_path / "a.csv", ["2", cell, "3"], delimiter) == [2, 1.35, 3]
        return
    with pytest.raises(HyperspecError, match=r"line 3.*decimals or thousands"):
        read(tmp_path / "a.csv", ["2", cell, "3"], delimiter)


@pytest.mark.parametrize("cell", MISSING)
def test_missing_cells(tmp_path, cell):
    for read in (in_spectrum, in_log):
        np.testing.assert_equal(read(tmp_path / "a.csv", ["2", cell, "2,5"], ";"), [2, math.nan, 2.5])
    np.testing.assert_equal(to_numbers(["2", cell, "2,5"], "a line"), [2, math.nan, 2.5])
    assert fractions_in(tmp_path / "a.csv", f"A;B\n{cell};1\n0,5;0,5\n") == {"A": [0, 0.5], "B": [1, 0.5]}
    with pytest.raises(HyperspecError, match="row 2: the position must be a number"):
        in_lines(tmp_path / "a.csv", [cell], ";")


def test_typed_tables_may_mix_marks_that_are_beyond_doubt(tmp_path):
    assert in_lines(tmp_path / "a.csv", ["520.7", "0,5", "1,350.5"], ";") == [520.7, 0.5, 1350.5]
    with pytest.warns(HyperspecWarning, match=r"Write 26543 for thousands, or 26\.5430 for decimals"):
        assert in_lines(tmp_path / "a.csv", ["0,5", "26.543"], ";") == [0.5, 26.543]


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("# weighed\nspectrum,A,B,,\nb,0.25,0.75,,\n\n# a again\na,1,,,\n", "ab"),
        ('spectrum,A,B\nb,"0,25","0,75"\na,1,0\n', "ab"),
        ('"A" "B"\n"b" 0.25 0.75\n"a" 1 0\n', "ab"),
        (";A;B\n8;0,25;0,75\n7;1;0\n", (7, 8)),
        ("spectrum\tA\tB\n1,2-diol\t0.25\t0.75\nNA\t1\t0\n", ("NA", "1,2-diol")),
    ],
)
def test_spellings_of_fractions(tmp_path, text, labels):
    assert fractions_in(tmp_path / "a.csv", text, labels) == {"A": [1, 0.25], "B": [0, 0.75]}


@pytest.mark.parametrize("text", ["", "A,B\n", "A,A\n1,0\n0,1\n", "A,B\n1,0\n0,5,0,5\n"])
def test_fractions_that_are_no_table(tmp_path, text):
    with pytest.raises(HyperspecError, match="as a table"):
        fractions_in(tmp_path / "a.csv", text)


@pytest.mark.parametrize("cell", ["1_000", "1.2.3", "1,23.4", "12 34", "0x10", "#1", "1 V"])
def test_what_is_no_number(cell):
    assert parse_number(cell, ".", grouped=True) is None


def test_a_cut_off_number_in_an_instrument_file_is_no_gap():
    with pytest.raises(Unreadable, match="'-' in a line is not a number"):
        to_numbers("1.5 -", "a line")
