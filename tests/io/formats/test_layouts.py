import re

import numpy as np
import openpyxl
import pytest

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning
from tests.io.text.text_files import AXIS, LAYOUTS, VALUES, X, Y, as_text, expected, write

pytestmark = pytest.mark.filterwarnings("error::hyperspec.HyperspecWarning")


def with_comma(cell):
    return str(cell).replace(".", ",") if isinstance(cell, float) else cell


SPELLINGS = {
    "tabs": as_text,
    "commas": lambda rows: as_text(rows, ",", "\r\n"),
    "semicolons": lambda rows: as_text(rows, ";", "\r", with_comma),
    "decimal commas": lambda rows: as_text(rows, cell=with_comma),
    "quotes": lambda rows: as_text(rows, ",", cell=lambda cell: f'"{with_comma(cell)}"'),
    "trailing separators": lambda rows: as_text(rows, ",", ",,\n") + ",,,\n\n",
    "title and footer": lambda rows: (
        f"Cell 7, 25 °C\n# note\n\n{as_text(rows)}\nEnd of data\nExported by Ann"
    ),
    "empty rows": lambda rows: as_text(rows, end="\n\n"),
    "capitals": lambda rows: as_text(rows).upper(),
    "empty first column": lambda rows: as_text([["", *row] for row in rows], ";"),
}


@pytest.fixture
def opened(tmp_path):
    return lambda text, name="a.txt", **options: hyperspec.open_dataset(
        write(tmp_path / name, text), **options
    )


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_in_each_spelling(tmp_path, layout, spelling):
    for encoding in ("utf-16", "cp1252" if "title" in spelling else "utf-8-sig"):
        ds = hyperspec.open_dataset(
            write(tmp_path / "µ 測.TXT", SPELLINGS[spelling](LAYOUTS[layout]), encoding)
        )
        np.testing.assert_array_equal(ds.signal, expected(layout))
        np.testing.assert_array_equal(ds[hyperspec.spectral_dim(ds)], AXIS)
        if layout in ("map", "long"):
            assert (ds.y.values.tolist(), ds.x.values.tolist(), ds.x.units) == ([-1.5, 3], [0, 2.5, 5], "µm")


@pytest.mark.parametrize("layout", [name for name in LAYOUTS if name != "witec"])
def test_each_layout_with_spaces(opened, layout):
    ds = opened(as_text(LAYOUTS[layout], "  "))
    np.testing.assert_array_equal(ds.signal, expected(layout))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_in_a_workbook(tmp_path, layout):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("Data")
    for row in [["A title"], [], *LAYOUTS[layout]]:
        sheet.append([None, *(cell if cell != "" else None for cell in row)])
    book.save(tmp_path / "a.xlsx")
    np.testing.assert_array_equal(hyperspec.open_dataset(tmp_path / "a.xlsx").signal, expected(layout))


def test_sheets_are_regions(tmp_path):
    book = openpyxl.Workbook()
    for name, rows in {"a": [[1, 5], [2, None], [3, 7]], "b": [[1, 8], [2, 9]]}.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path := tmp_path / "a.xlsx")
    np.testing.assert_array_equal(hyperspec.open_datatree(path)["a"].signal, [5, np.nan, 7])
    assert hyperspec.open_dataset(path, region="b").signal.values.tolist() == [8, 9]


def test_empty_cells_are_nan(opened):
    for delimiter in "\t,;":
        ds = opened(
            as_text([["E", "a", "b", "c"], [1, "", 2, 3], [2, 4, "NA", ""], [3, 5, 6, ""]], delimiter)
        )
        np.testing.assert_array_equal(ds.signal.T, [[np.nan, 2, 3], [4, np.nan, np.nan], [5, 6, np.nan]])


def test_tabs_that_align_are_no_empty_cells(opened):
    assert opened("1\t\t5\n100.25\t6\n200\t\t7\n").signal.values.tolist() == [5, 6, 7]


def test_equal_labels_keep_all_spectra(opened):
    ds = opened(',a,a,a (2),"=SUM(A1,B1)"\n1,1,2,3,4\n2,1,2,3,4\n')
    assert ds.spectrum.values.tolist() == ["a", "a (3)", "a (2)", "=SUM(A1,B1)"]
    assert ds.signal[:, 0].values.tolist() == [1, 2, 3, 4]


def test_three_columns(opened):
    text = "1 50 7\n2 60 8\n"
    ds = opened(text, "a.xye")
    assert (ds.signal.values.tolist(), ds.raw_stderr.values.tolist()) == ([50, 60], [7, 8])
    with pytest.warns(HyperspecWarning, match="layout='columns'"):
        assert opened(text).identical(ds)
    assert opened(text, layout="columns").signal.values.tolist() == [[50, 60], [7, 8]]
    assert opened("x,left,right\n" + text.replace(" ", ","), column="Right").signal.values.tolist() == [7, 8]


def test_numbers_along_both_edges(opened):
    rows = [["", *range(20, 80, 5)], *([a, *VALUES[0, :12]] for a in AXIS.tolist())]
    assert opened(as_text(rows, ",")).number.values.tolist() == list(range(20, 80, 5))
    with pytest.raises(HyperspecError, match="layout='rows'"):
        opened(as_text(rows))
    assert opened(as_text(rows), layout="columns").signal.shape == (12, 40)
    ds = opened(as_text(rows), positions=["Time (min)"])
    assert (ds.signal.shape, ds.time.units, ds.time.values.tolist()) == ((40, 12), "min", AXIS.tolist())


@pytest.mark.parametrize("layout", ["two", "errors", "wide", "long"])
@pytest.mark.parametrize("headed", [True, False])
def test_a_lost_first_cell_is_no_heading(opened, layout, headed):
    heading, first, *rest = LAYOUTS[layout]
    with pytest.raises(HyperspecError):
        opened(as_text([*[heading] * headed, ["", *first[1:]], *rest], ","), "a.xye")


def test_a_map_with_gaps_in_any_order(opened):
    heading, *rows = LAYOUTS["map"]
    ds = opened(as_text([heading, *rows[:0:-1]]))
    assert ds.signal[0, 0].isnull().all()
    for number in range(1, 6):
        np.testing.assert_array_equal(ds.signal.sel(y=Y[number], x=X[number]), VALUES[number])


def test_labspec_header_names_axis_and_positions(opened):
    axes = [("Intens", "Cnt"), ("Spectr", "1/cm"), ("Time", "s")]
    header = "".join(
        f"#AxisType[{n}]={kind}\n#AxisUnit[{n}]={units}\n" for n, (kind, units) in enumerate(axes)
    )
    ds = opened(header + as_text(LAYOUTS["series"]))
    assert (ds.signal.dims, ds.time[1], ds.time.units) == (("spectrum", "raman_shift"), 1.5, "s")


def test_long_tables(opened):
    heading, *rows = LAYOUTS["long"]
    assert opened(as_text(rows)).y.values.tolist() == [0, 2.5, 5]
    assert opened(as_text(rows), positions=["x", "y"]).identical(opened(as_text([heading, *rows])))
    by_axis = [
        ["Wavelength", "Time", "I"],
        *([a, t, VALUES[t, i]] for i, a in enumerate(AXIS) for t in range(6)),
    ]
    np.testing.assert_array_equal(opened(as_text(by_axis)).signal, VALUES)
    for damaged, spectrum in ((rows[:-3], 6), (rows[:50] + rows[51:], 2)):
        with pytest.raises(HyperspecError, match=f"spectrum {spectrum} breaks off"):
            opened(as_text(damaged))


def test_an_axis_before_each_spectrum(opened):
    assert opened("nm,A,nm,B\n1,5,1,7\n2,6,2,8\n").signal.values.tolist() == [[5, 6], [7, 8]]
    with pytest.raises(HyperspecError, match="axis before each spectrum"):
        opened("nm,A,nm,B\n1,5,1,7\n2,6,3,8\n")


def test_fit2d_count_is_checked(opened):
    text = "a.tif\nQ (Inverse Nanometres)\nIntensity\n  3\n 1.0 5.0\n 2.0 6.0\n"
    ds = opened(text + " 3.0 7.0\n", "a.chi")
    assert (ds.q.units, ds.signal.values.tolist()) == ("1/nm", [5, 6, 7])
    with pytest.raises(HyperspecError, match="cut off"):
        opened(text, "a.chi")


def test_a_cut_in_the_last_number(opened):
    text = as_text(LAYOUTS["two"][1:], cell="{:.3f}".format)
    assert opened(text[:-1]).signal[-1] == VALUES[0, -1]
    for cut in (2, 4, 5):
        with pytest.raises(HyperspecError, match=r"line 40 .* cut off"):
            opened(text[:-cut])


@pytest.mark.parametrize(
    ("text", "mark"),
    [
        ("700\t1,234\n701\t12,345\n", ","),
        ("700;1.234\n701;12.345\n", "."),
        ('700,"1,234.0"\n701,"12,345.0"\n', ","),
        ("700;1 234,0\n701;12\xa0345,0\n", " "),
    ],
)
def test_thousands_need_the_option(opened, text, mark):
    with pytest.raises(HyperspecError, match=re.escape(f"thousands={mark!r}")):
        opened(text)
    assert opened(text, thousands=mark).signal.values.tolist() == [1234, 12345]


def test_energies_without_units(opened):
    for text, options in (("8.2 1\n8.3 2\n", {"axis": "energy"}), ("Energy,I\n8.2,1\n8.3,2\n", {})):
        with pytest.warns(HyperspecWarning, match="axis_units='keV'"):
            assert opened(text, **options).energy[0] == 8.2
        assert opened(text, **options, axis_units="eV").energy[0] == 8.2
        energy = opened(text, **options, axis_units="keV").energy
        assert (energy.values.tolist(), energy.attrs) == (
            [8200, 8300],
            {"units": "eV", "long_name": "Energy"},
        )
    with pytest.raises(HyperspecError, match="contradicts"):
        opened("Energy (eV),I\n8.2,1\n8.3,2\n", axis_units="keV")


def test_options_that_do_not_apply_are_refused(opened):
    for layout, options in (
        ("map", {"column": 2}),
        ("wide", {"positions": ["x"]}),
        ("two", {"layout": "row"}),
    ):
        with pytest.raises(HyperspecError, match=r"does not apply|Did you mean 'rows'"):
            opened(as_text(LAYOUTS[layout]), **options)


def test_headings_longer_than_what_is_sniffed(opened):
    rows = [["", *(f"spectrum_{number}" for number in range(3000))], [1, *range(3000)], [2, *range(3000)]]
    assert opened(as_text(rows, ",")).signal.sel(spectrum="spectrum_2999", channel=2) == 2999


def test_witec_three_files(tmp_path):
    header = "SizeX = 3\nSizeY = 2\nSizeGraph = 40\nScanWidth = 6\nScanHeight = 8\nXAxisUnit = rel. 1/cm"
    write(tmp_path / "a (Header).txt", header)
    np.savetxt(tmp_path / "a (X-Axis).txt", AXIS)
    np.savetxt(path := tmp_path / "a (Y-Axis).txt", VALUES.ravel())
    for source in (path, tmp_path):
        ds = hyperspec.open_dataset(source)
        np.testing.assert_array_equal(ds.signal.sel(y=4, x=2, raman_shift=AXIS), VALUES[4])
    write(tmp_path / "a (Header).txt", header.replace("SizeX = 3", "SizeX = 3000000000"))
    with pytest.raises(HyperspecError, match="holds 240 values"):
        hyperspec.open_dataset(path)
    (tmp_path / "a (X-Axis).txt").unlink()
    with pytest.raises(HyperspecError, match="X-Axis"):
        hyperspec.open_dataset(path)
