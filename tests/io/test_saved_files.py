"""Tables, folders and logs as other programs and people leave them, and the commands on them."""

import contextlib
import random
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
import tifffile
import xarray as xr
from click.testing import CliRunner

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning
from hyperspec.cli import main

pytestmark = pytest.mark.filterwarnings("error::hyperspec.HyperspecWarning")

X = np.linspace(100.5, 3200.25, 60).round(2)
Y = np.random.default_rng(0).gamma(2, 500, (4, 60)).round(2)
GAPS = np.where(np.arange(60) % 7, Y[0], np.nan)


def rows(form, *columns):
    return "".join(form.format(*row) + "\n" for row in zip(*(columns or (X, Y[0])), strict=True))


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(text, name="a.txt"):
    with open(name, "w", encoding="utf-8") as file:
        file.write(text)
    return name


def workbook(name, **sheets):
    book = openpyxl.Workbook()
    for title, content in sheets.items():
        sheet = book.create_sheet(title)
        for row in content:
            sheet.append(list(row))
    book.save(name)
    return name


def assert_holds(source, values, warning=None):
    with pytest.warns(HyperspecWarning, match=warning) if warning else contextlib.nullcontext():
        ds = hyperspec.open_dataset(source)
    np.testing.assert_array_equal(ds.signal.values.squeeze(), values, strict=True)
    np.testing.assert_array_equal(ds[hyperspec.spectral_dim(ds)], X)
    return ds


TABLES = {
    "pandas index": (pd.DataFrame({"x": X, "y": Y[0]}).to_csv(), Y[0], "counts its rows"),
    "R index": ('"x" "y"\n' + rows('"{}" {} {}', range(1, 61), X, Y[0]), Y[0], "counts its rows"),
    "pixel numbers": ("Pixel,Wavelength,Counts\n" + rows("{},{},{}", range(60), X, Y[0]), Y[0], None),
    "pandas headings": (pd.DataFrame(np.c_[X, Y[0]]).to_csv(index=False), Y[0], "read as headings"),
    "zero corner": ("0,25,50,75,100\n" + rows("{},{},{},{},{}", X, *Y), Y, "read as headings"),
    "axis row": (pd.DataFrame(Y, columns=X).to_csv(index=False), Y, None),
    "two rows": (pd.DataFrame(Y[:1], columns=X).to_csv(index=False), Y[0], None),
    "labels last": (pd.DataFrame(Y, columns=X).assign(label=[*"abcd"]).to_csv(index=False), Y, None),
    "names and values": (pd.DataFrame(np.c_[range(4), Y], [*"abcd"], ["conc", *X]).to_csv(), Y, None),
    "long settings": ("532 nm\n" + rows("Key,{0},{0}", range(99)) + "x,y\n" + rows("{},{}"), Y[0], None),
    "text column": ("x,y,note\n" + rows("{},{},ok"), Y[0], "text in column 2"),
    "one note": ("x;y;note\n" + rows("{};{};").replace(";\n", ";spike\n", 1), Y[0], "text in column 2"),
    "named groups": ("id,x,y\n" + rows("A,{},{}") + rows("B,{},{}", X, Y[1]), Y[:2], None),
    "positions last": (
        "Raman shift,Intensity,time\n" + rows("{},{},0") + rows("{},{},5", X, Y[1]),
        Y[:2],
        None,
    ),
    "Panalytical": ("Angle, TimePerStep, Intensity, ESD\n" + rows("{}, 10.0, {}, 1.5"), Y[0], None),
    "pairs": ("x1,y1,x2,y2\n" + rows("{},{},{},{}", X, Y[0], X, Y[1]), Y[:2], None),
    "bare pairs": (rows("{} {} {} {}", X, Y[0], X, Y[1]), Y[:2], None),
    "quoted rows": (rows('"{};{}"').replace(".", ","), Y[0], None),
    "dates as headings": (",2024-01-01,2024-01-02\n" + rows("{},{},{}", X, *Y[:2]), Y[:2], None),
    "mixed headings": (",1,sample 2,3\n" + rows("{},{},{},{}", X, *Y[:3]), Y[:3], None),
    "unit row": ("x\ty\n1/cm\t1\n" + rows("{}\t{}"), Y[0], None),
    "wavelength line": ("1.5406\nx y e\n" + rows("{} {} 1.0"), Y[0], None),
    "count in footer": (rows("{} {}") + "60 points\n", Y[0], None),
    "quoted headings": ('"wavenumber","absorbance [a.u.]"\n' + rows("{},{}"), Y[0], None),
    **{
        word: (rows("{};{}", X, GAPS).replace("nan", word), GAPS, None)
        for word in ("1.#QNAN", "-nan(ind)", "#NV", "#WERT!")
    },
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_from_other_programs(name):
    text, values, warning = TABLES[name]
    assert_holds(written(text), values, warning)


def test_an_xye_file_may_start_with_its_wavelength():
    assert_holds(written("1.5406\n" + rows("{} {} 1.0"), "a.xye"), Y[0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (rows("{},{}").replace(".", ","), "both between numbers and within"),
        ("x,y\n" + rows("{},{:,.0f}", range(60), Y[0] + 1000), "both between numbers and within"),
        (rows("{}\t{:,.0f}"), "thousands=','"),
        (rows("{} {} {} {}", X, Y[0], X + 0.3, Y[1]), "an axis before each spectrum"),
        ("id,x,y\n" + rows("A,{},{}") + rows("B,{},{}", X[:9], Y[1, :9]), "'B' has another axis"),
        (rows(";{};{}").replace("\n", "x\n", 1), "line 1"),
        (rows("{},{},ok")[:-6], "line 60 lacks its last cells"),
        ("Dear all,\n3 4\nBest wishes\n", "one row"),
        ("<html>\n1 2\n3 4\n</html>", "no format"),
        ("Step,Time,Voltage(V),n\n" + rows("Rest,0:00:{0:02},3.1,{0}", range(60)), "open_cycler_log"),
    ],
)
def test_tables_that_would_give_wrong_numbers_are_refused(text, message):
    with pytest.raises(HyperspecError, match=message):
        hyperspec.open_dataset(written(text))


def test_channels_from_zero_stay_the_axis():
    decay = np.exp(-np.arange(60) / 9)
    ds = hyperspec.open_dataset(written(",a,b\n" + rows("{},{},{}", range(60), decay, Y[0])))
    np.testing.assert_array_equal(ds.signal, [decay, Y[0]])
    ds = hyperspec.open_dataset(written(rows("{} {}", range(60), [1, *Y[0, 1:]])))
    assert ds.channel.values.tolist() == list(range(60))


@pytest.mark.parametrize("name", TABLES)
def test_damage_gives_data_or_an_error_that_names_the_file(name):
    warnings.simplefilter("ignore", HyperspecWarning)
    generator, text = random.Random(name), TABLES[name][0]
    for _ in range(12):
        at = generator.randrange(generator.choice([80, len(text)]))
        damage = generator.choice([*',;"\n\t #x-', "e999", "nan", ""])
        try:
            hyperspec.open_dataset(written(text[:at] + damage + generator.choice(["", text[at + 1 :]])))
        except HyperspecError as error:
            assert "a.txt" in str(error)


def test_workbooks_with_notes_and_pasted_rows():
    points = list(zip(X, Y[0], strict=True))
    assert_holds(workbook("a.xlsx", data=[["x", "y", None, "laser 532"], *points]), Y[0])
    noted = [["x", "y"], [*points[0], None, "laser", 532], *points[1:]]
    assert_holds(workbook("b.xlsx", data=noted), Y[0], "left out")
    assert_holds(workbook("c.xlsx", data=[[f"{x};{y}"] for x, y in points]), Y[0])


@pytest.fixture
def series():
    for number, values in enumerate(Y):
        written(rows("{},{}", X, values), f"cell_{5 * number}min.csv")
    return hyperspec.open_dataset(".", axis="raman_shift")


@pytest.mark.parametrize("name", ["all.csv", "all.nc", "photo.tif"])
def test_an_export_does_not_hide_the_spectra_beside_it(series, name):
    if name == "photo.tif":
        tifffile.imwrite(name, np.zeros((8, 8), "u2"))
    else:
        hyperspec.save(2 * series, name)
    assert_holds(".", Y, f"Left out {name}")


@pytest.mark.parametrize("layout", ["wide", "tidy"])
def test_an_export_keeps_its_order_and_other_coordinates(series, layout):
    ds = series.isel(raman_shift=slice(None, None, -1))
    ds = ds.assign_coords(z=((), 1.5, {"units": "µm"}), timestamp=np.datetime64("2024-03-01T10:00", "ns"))
    hyperspec.save(ds, "all.csv", layout=layout)
    back = hyperspec.open_dataset("all.csv")
    xr.testing.assert_equal(back, ds)
    assert (back.time.units, back.z.units) == ("s", "µm")


def test_a_wide_export_names_the_coordinates_that_it_lacks(series):
    with pytest.warns(HyperspecWarning, match="does not hold time, nm"):
        hyperspec.save(series.assign_coords(time=series.time + 1, nm=1e7 / series.raman_shift), "all.csv")


def test_a_wide_export_that_was_saved_again_keeps_its_axis(series):
    hyperspec.save(series, "all.csv")
    pd.read_csv("all.csv").to_csv("again.csv", index=False, sep=";", decimal=",")
    assert "raman_shift" in assert_holds("again.csv", Y).dims


def command(*words):
    result = CliRunner().invoke(main, words)
    assert result.exception is None or isinstance(result.exception, SystemExit)
    return result


def test_commands_on_several_regions():
    workbook("a.xlsx", survey=zip(X, Y[0], strict=True), carbon=zip(X[:9], Y[1, :9], strict=True))
    assert "1  carbon  (channel: 9)" in command("info", "a.xlsx").output
    assert "--set region=" in command("export", "a.xlsx", "a.csv").output
    assert command("convert", "a.xlsx", "a.zarr").exit_code == 0
    assert command("convert", "a.xlsx", "a.zarr").exit_code == 1
    assert command("convert", "a.xlsx", "a.zarr", "--overwrite").exit_code == 0
    xr.testing.assert_equal(hyperspec.open_datatree("a.zarr"), hyperspec.open_datatree("a.xlsx"))
    np.testing.assert_array_equal(hyperspec.open_dataset("a.zarr", region="carbon").signal, Y[1, :9])
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(xr.open_datatree("a.zarr")["region_0"].signal, Y[0])


def test_commands_on_a_log():
    written("time (h),voltage (V)\n0,3.1\n1,3.2\n", "log.csv")
    assert "0 to 3600 s" in command("info", "log.csv").output
    for name, output in (("convert", "log.zarr"), ("export", "tidy.csv")):
        assert command(name, "log.csv", output).exit_code == 0
        assert hyperspec.open_dataset(output).voltage.sel(time=3600) == 3.2


@pytest.mark.parametrize(
    "text",
    [
        "Time,Voltage\n23:59:00,3.1\n00:01:00,3.2\n",
        "Date,Voltage\n2024-03-25_13-00-00,3.1\n2024-03-25_13-02-00,3.2\n",
        "Date,Voltage\n25-03-2024 13.00.00,3.1\n25-03-2024 13.02.00,3.2\n",
        "time (min),U\n0,3.1\n2,3.2\n2 records\n",
        '"time (s);voltage (V)"\n"0;3,1"\n"60;3,15"\n"120;3,2"\n',
    ],
)
def test_logs_in_other_spellings(text):
    log = hyperspec.open_cycler_log(written(text)).isel(time=[0, -1])
    assert (log.time.values.tolist(), log.voltage.values.tolist()) == ([0, 120], [3.1, 3.2])


def test_a_log_in_a_workbook():
    records = [["Test_Time(s)", "Voltage(V)"], [0, 3.1], [120, 3.2]]
    log = hyperspec.open_cycler_log(workbook("a.xlsx", info=[["Channel", n] for n in range(9)], data=records))
    assert (log.time.values.tolist(), log.voltage.values.tolist()) == ([0, 120], [3.1, 3.2])
