import numpy as np
import pytest

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning
from hyperspec.io.text.decoding import read_numbers

ROWS = [[700.5, -1.25], [701.0, 2000.0]]
XDI = "# XDI/1.0\n# Column.1: energy keV\n# Column.2: itrans\n# Column.3: i0\n# Element.symbol: Fe\n#---\n"


@pytest.fixture
def write(tmp_path):
    def write(text, name="a.txt", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(write, encoding, end):
    path = write(end.join(["700.5 -1.25", "# 5 µm", "701 2000"]), encoding=encoding)
    assert hyperspec.open_dataset(path).signal.values.tolist() == [-1.25, 2000]


@pytest.mark.parametrize(
    "text",
    [
        "700.5,-1.25\n701,2e3",
        "700.5, -1.25,\n,,\n701, 2D3,",
        "Run 5\nE;I\n700,5;-1,25\n701;2000\n;\n",
        "700,5\t-1,25\n\n701\t2000",
        '"700,5","-1,25"\n"701","2000"',
        "700.5 \N{MINUS SIGN}1.25 # note\n701 +2000",
    ],
)
def test_spellings(write, text):
    assert read_numbers(write(text)).tolist() == ROWS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("700\t1,234\n701\t2,345", "decimals or thousands"),
        ("700.5\t1,234\n701.5\t2", "decimal mark"),
        ("700\t1,234.5\n701\t2", "line 1"),
        ("700 2x\n701 2\n702 3", "line 1"),
        ("E,I\nn/a,1\n701,2\n702,3", "line 2"),
        ("E,I\nabout 700,1\n701,2\n702,3", "line 2"),
        ("E,I\n700*,1\n701,2\n702,3", "line 2"),
        ("700,1\n#VALUE!,2\n702,3\n703,4", "line 2"),
        ("7.000;1.234\n7.001;25.000", "decimals or thousands"),
        ("1 5\n2 6\n1 7", "changes direction"),
        ("700 1\n701", "line 2 has 1 values"),
        ("700 1\nsecond scan\n700 2", "line 2"),
        ("700\n701", "one column"),
        ("time/s,Ewe/V\n0,3.1\n1,3.2", "open_cycler_log"),
        ("700,1\n,2\n702,3", "empty or NaN"),
    ],
)
def test_doubtful_tables_are_refused(write, text, message):
    with pytest.raises(HyperspecError, match=message):
        hyperspec.open_dataset(write(text))


def test_options_settle_doubt(write):
    ds = hyperspec.open_dataset(write("700\t1\t1,234\n701\t1\t2,345"), decimal=",", column=2)
    assert ds.signal.values.tolist() == [1.234, 2.345]


@pytest.mark.parametrize(
    ("header", "dim", "units", "axis"),
    [
        ("# Energy (keV)  I0", "energy", "eV", [1000, 2000]),
        ("Raman shift (cm-1)\tCounts", "raman_shift", "1/cm", [1, 2]),
        ("wavelength_um,counts", "wavelength", "um", [1, 2]),
        ("counts,energy", "energy", "eV", [500, 600]),
        ("Energy,I0\nkeV,counts", "energy", "eV", [1000, 2000]),
        ("Wavelength 532", "channel", "1", [1, 2]),
        ("x y", "channel", "1", [1, 2]),
    ],
)
def test_header_names_the_axis(write, header, dim, units, axis):
    ds = hyperspec.open_dataset(write(f"{header}\n1 500\n2 600\n"))
    assert (ds[dim].values.tolist(), ds[dim].units) == (axis, units)
    assert "quantity" not in ds.signal.attrs


def test_xdi_energies_out_of_order_warn(write):
    with pytest.warns(HyperspecWarning, match="changes direction"):
        hyperspec.open_dataset(write(XDI + "1 5 5\n2 6 6\n1.5 7 7\n"))


def test_xsp_is_a_count_rate_over_energy(write):
    path = write("* a comment\n700 5\n701 6\n", "i0.xsp")
    ds = hyperspec.open_dataset(path)
    assert (ds.signal.dims, ds.signal.units) == (("energy",), "counts/ms")
    with pytest.raises(HyperspecError, match="contradicts"):
        hyperspec.open_dataset(path, axis="wavelength")


def test_xdi_derives_mutrans(write):
    path = write(XDI + "7.0 50 100\n7.5 0 100\n")
    ds = hyperspec.open_dataset(path)
    np.testing.assert_allclose(ds.signal, [np.log(2), np.nan])
    assert ds.energy.values.tolist() == [7000, 7500]
    assert (ds.signal.quantity, ds.signal.attrs["base"]) == ("absorbance", "e")
    assert ds.attrs["Element.symbol"] == "Fe"
    assert "quantity" not in hyperspec.open_dataset(path, column="i0").signal.attrs
    with pytest.raises(HyperspecError, match="Did you mean 'itrans'"):
        hyperspec.open_dataset(path, column="trans")


@pytest.mark.parametrize(("name", "column"), [("feo_rt1", 1), ("cu_metal_rt", 3), ("ni_metal_rt", 1)])
def test_real_xdi_equals_loadtxt(data, name, column):
    path = data / "txm" / "larch" / f"{name}.xdi"
    ds, table = hyperspec.open_dataset(path), np.loadtxt(path)
    np.testing.assert_array_equal([ds.energy, ds.signal], table[:, [0, column]].T)
