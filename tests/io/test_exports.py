"""CSV, JSON and TIFF exports, judged by pandas, the json module and tifffile, and by opening them again."""

import csv
import json
import random

import fsspec
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from click.testing import CliRunner

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning
from hyperspec.cli import main
from hyperspec.io.export import document, reading, tidy, wide

pytestmark = pytest.mark.filterwarnings("error::hyperspec.HyperspecWarning")

AXIS = np.linspace(1200, 1700, 101)
PEAKS = [
    {"name": "D", "shape": "lorentzian", "center": (1320, 1380), "hwhm": 20},
    {"name": "G", "shape": "lorentzian", "center": (1560, 1600), "hwhm": 20},
]
AWKWARD = ["=SUM(A1)", "+1", "-5 C", "@x", "'=1", "007", "NA", "", 'a,"b"\nc', "µ 試料", "007", "\t=1"]


def lorentzian(center):
    return 1 / (1 + ((AXIS - center) / 20) ** 2)


def spectra(dtype=float, **coords):
    shape = [len(labels) for labels in coords.values()]
    values = np.random.default_rng(0).normal(size=(*shape, AXIS.size)).astype(dtype)
    ds = xr.Dataset({"signal": ((*coords, "raman_shift"), values, {"units": "counts"})}, coords)
    return ds.assign_coords(raman_shift=("raman_shift", AXIS, {"units": "1/cm"}))


def a_map():
    ds = spectra(y=[0.0, 2.0], x=[-0.5, 0.0, 0.5])
    ds.y.attrs["units"] = ds.x.attrs["units"] = "µm"
    return ds


@pytest.fixture(scope="module")
def fit():
    ds = a_map()
    heights = np.arange(1.0, 7).reshape(2, 3, 1)
    ds["signal"].values = heights * lorentzian(1350) + 10 * lorentzian(1580) + 3
    ds["signal"][1, 2] = np.nan
    ds["baseline"] = ds.signal.copy(data=np.broadcast_to(AXIS / 100, ds.signal.shape))
    return hyperspec.fit_peaks(ds, PEAKS)


def reopened(ds, path, **options):
    hyperspec.save(ds, path, **options)
    return hyperspec.open_dataset(path)


def test_results_make_a_row_for_each_spectrum_and_peak(fit, tmp_path):
    with pytest.warns(HyperspecWarning, match="does not hold signal, baseline"):
        hyperspec.save(fit, tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    assert table["y (µm)"].tolist() == [0] * 6 + [2] * 6
    assert table["peak"].tolist() == ["D", "G"] * 6
    heights = [1, 10, 2, 10, 3, 10, 4, 10, 5, 10, np.nan, np.nan]
    np.testing.assert_allclose(table["height [counts]"], heights, rtol=1e-6)
    np.testing.assert_allclose(table["background_offset [counts]"][:10], 3, rtol=1e-6)


@pytest.mark.parametrize("part", [{}, {"y": [0], "peak": [1]}, {"y": 0, "x": 1}])
def test_results_open_again_in_their_shape(fit, tmp_path, monkeypatch, part):
    monkeypatch.setattr(tidy, "_CELLS_AT_ONCE", 60)
    fit = fit.isel(part)
    back = reopened(fit.chunk(), tmp_path / "a.csv", layout="tidy")
    for name in set(fit) - {"signal", "baseline", "fit_parameters"}:
        xr.testing.assert_equal(back[name], fit[name])
        assert back[name].units == fit[name].units


def test_a_second_list_of_labels_is_spread_over_columns(fit, tmp_path):
    weights = np.arange(18.0).reshape(2, 3, 3)
    ds = fit.assign(weight=(("y", "x", "compound"), weights)).assign_coords(compound=["a", "b [2]", "c"])
    xr.testing.assert_equal(reopened(ds, tmp_path / "a.csv", layout="tidy").weight, ds.weight)
    assert pd.read_csv(tmp_path / "a.csv")["weight compound=c [1]"][::2].tolist() == [2, 5, 8, 11, 14, 17]


def test_rows_may_be_sorted_and_deleted(fit, tmp_path):
    hyperspec.save(fit, tmp_path / "a.csv", variables=["r2", "height"])
    head, *rows = (tmp_path / "a.csv").read_bytes().splitlines(keepends=True)
    (tmp_path / "a.csv").write_bytes(b"".join([head, *rows[:0:-1]]))
    expected = fit.height.copy(deep=True)
    expected[0, 0, 0] = np.nan
    xr.testing.assert_equal(
        hyperspec.open_dataset(tmp_path / "a.csv").height.sortby(["y", "x", "peak"]), expected
    )


@pytest.mark.parametrize("layout", ["wide", "tidy"])
@pytest.mark.parametrize(
    "ds",
    [
        a_map(),
        spectra(np.float32, spectrum=np.array(AWKWARD, object)),
        spectra(spectrum=["only"]),
        spectra(time=[-1.5, 0.1, 1e-7]),
        spectra(time=pd.to_datetime(["2024-02-01 10:00:00.0", "2024-02-01 10:00:00.25"])),
        spectra(np.int16, sample=["a b", "b=c"], repeat=[1, 2, 3]),
        spectra(spectrum=[0, 1]).assign_coords(x=("spectrum", [0.5, -2.0])),
        spectra(),
    ],
)
def test_spectra_open_again(ds, layout, tmp_path, monkeypatch):
    monkeypatch.setattr(wide, "_VALUES_AT_ONCE", 200)
    ds = ds.assign(baseline=ds.signal.where(ds.raman_shift > 1300))
    hyperspec.save(ds.chunk(), tmp_path / "a.CSV", layout=layout)
    back = hyperspec.open_dataset(tmp_path / "a.CSV")
    xr.testing.assert_equal(back.reset_coords(), ds.reset_coords())
    assert (back.signal.units, back.raman_shift.units) == ("counts", "1/cm")


def test_the_wide_layout_is_prismas(tmp_path):
    ds = spectra(spectrum=["b", "a"])
    ds["baseline"] = 2 * ds.signal
    hyperspec.save(ds.transpose(), tmp_path / "a.csv", variables="baseline")
    table = pd.read_csv(tmp_path / "a.csv", index_col=0)
    assert table.columns.tolist() == ["b", "a"]
    np.testing.assert_array_equal(table.index, AXIS)
    np.testing.assert_allclose(table.T, ds.baseline, rtol=1e-12)
    np.testing.assert_array_equal(hyperspec.open_dataset(tmp_path / "a.csv").signal, ds.baseline)


@pytest.mark.parametrize("layout", ["wide", "tidy"])
def test_no_cell_starts_like_a_formula(layout, tmp_path):
    ds = abs(spectra(spectrum=AWKWARD)).rename(raman_shift="q").assign(**{"-a": lambda ds: ds.signal})
    hyperspec.save(ds, tmp_path / "a.csv", layout=layout)
    with open(tmp_path / "a.csv", encoding="utf-8-sig", newline="") as stream:
        cells = {cell for row in csv.reader(stream) for cell in row}
    assert "'=SUM(A1)" in cells
    assert not [cell for cell in cells if cell.startswith(tuple("=+-@\t\r"))]


def test_one_spectrum_has_each_curve_of_its_fit(fit, tmp_path):
    with pytest.warns(HyperspecWarning, match="does not hold height"):
        back = reopened(fit.isel(y=0, x=1), tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    expected = {
        "raman_shift (1/cm)": AXIS,
        "signal [counts]": 2 * lorentzian(1350) + 10 * lorentzian(1580) + 3,
        "baseline [counts]": AXIS / 100,
        "component peak=D [counts]": 2 * lorentzian(1350),
        "component peak=G [counts]": 10 * lorentzian(1580),
        "fit_background [counts]": 3,
        "model [counts]": 2 * lorentzian(1350) + 10 * lorentzian(1580) + 3,
        "residual [counts]": 0,
    }
    assert table.columns.tolist() == list(expected)
    for name, curve in expected.items():
        np.testing.assert_allclose(table[name], curve, atol=1e-6)
    np.testing.assert_allclose(back.component.sel(peak="G"), 10 * lorentzian(1580), atol=1e-6)


def test_json_is_strict_and_has_results_and_parameters(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(document, "_VALUES_AT_ONCE", 4)
    monkeypatch.setattr(document, "_MOST_SPECTRAL_VALUES", 100)
    ds = fit.assign_attrs(history=fit.history + '\n{"use": "mine", "limits": [0, Infinity]}', gap=np.nan)
    with pytest.warns(HyperspecWarning, match="does not hold signal, baseline"):
        hyperspec.save(ds.chunk(), tmp_path / "a.json")
    found = json.loads((tmp_path / "a.json").read_text(), parse_constant=pytest.fail)
    assert found["steps"][0]["peaks"][1]["center"] == [1560, 1600]
    assert found["steps"][1]["limits"] == [0, "inf"]
    assert found["versions"]["numpy"] == np.__version__
    back = xr.Dataset.from_dict(found)
    xr.testing.assert_equal(back.center.astype(float), fit.center)
    assert back.center.units == "1/cm"


def test_tiff_has_labelled_float32_maps_and_a_pixel_size(fit, tmp_path):
    hyperspec.save(fit.transpose("x", ...).chunk(), tmp_path / "a.tif", variables=["height", "fit_status"])
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert tiff.pages[0].resolution == (2, 0.5)
        assert tiff.imagej_metadata["unit"] == "um"
        assert tiff.imagej_metadata["Labels"] == [
            "height peak=D [counts]",
            "height peak=G [counts]",
            "fit_status",
        ]
        expected = np.array([*fit.height.transpose("peak", ...).values, fit.fit_status], np.float32)
        np.testing.assert_array_equal(tiff.asarray(), expected, strict=True)


def test_tiff_of_a_series_is_a_hyperstack(tmp_path):
    ds = spectra(time=[0, 1], y=[4.0, 2.0], x=[0.0, 40.0])
    ds.y.attrs["units"], ds.x.attrs["units"] = "um", "nm"
    hyperspec.save(ds, tmp_path / "a.tiff")
    with tifffile.TiffFile(tmp_path / "a.tiff") as tiff:
        assert (tiff.imagej_metadata["frames"], tiff.imagej_metadata["slices"]) == (2, AXIS.size)
        assert tiff.pages[0].resolution == (1 / 40, 1 / 2000)
        np.testing.assert_array_equal(tiff.asarray(), ds.signal.transpose(..., "y", "x").astype("f4"))


def test_uneven_pixels_get_no_size(tmp_path):
    ds = a_map().assign_coords(x=("x", [0, 1, 9], {"units": "um"}))
    with pytest.warns(HyperspecWarning, match="not evenly spaced"):
        hyperspec.save(ds.signal.sum("raman_shift").rename("total"), tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert "unit" not in tiff.imagej_metadata
        assert tiff.asarray().shape == (2, 3)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.xls", {}, "End it in"),
        ("a.zarr", {"storage_options": {}}, "for URLs"),
        ("a.json", {"layout": "wide"}, "layout is for .csv"),
        ("a.csv", {"layout": "wid"}, "Did you mean 'wide'"),
        ("a.csv", {"layout": "spectrum"}, "holds one spectrum"),
        ("a.csv", {"layout": "wide", "variables": ["signal", "r2"]}, "cannot share"),
        ("a.csv", {"layout": "wide", "variables": "r2"}, "needs spectra"),
        ("a.nc", {"variables": "centre"}, "Did you mean 'center'"),
    ],
)
def test_mistakes_write_nothing(fit, tmp_path, name, options, message):
    with pytest.raises(HyperspecError, match=message):
        hyperspec.save(fit, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["a.csv", "a.json", "a.tif"])
def test_a_failure_keeps_the_old_file(tmp_path, name):
    def fail(block):
        raise RuntimeError("disk gone")

    (tmp_path / name).write_text("old")
    ds = a_map().chunk()
    with pytest.raises(HyperspecError, match="exists"):
        hyperspec.save(ds, tmp_path / name)
    ds["signal"].data = ds.signal.data.map_blocks(fail, meta=ds.signal.data._meta)
    with pytest.raises(RuntimeError, match="disk gone"):
        hyperspec.save(ds, tmp_path / name, overwrite=True)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "old")]


@pytest.mark.parametrize("layout", ["wide", "tidy"])
def test_damaged_tables_give_data_or_our_error(fit, tmp_path, layout):
    path, rng, refused = tmp_path / "a.csv", random.Random(0), 0
    hyperspec.save(fit.isel(raman_shift=[0, 1]), path, layout=layout)
    whole = path.read_bytes()
    for _ in range(100):
        raw = bytearray(whole[: rng.choice([len(whole), rng.randrange(len(whole))])])
        for _ in range(rng.randrange(4) if raw else 0):
            raw[rng.randrange(len(raw))] = rng.choice(b'",\n|[( 0x\xff\0')
        path.write_bytes(raw)
        try:
            reading.read_regions(path)["a"]
        except HyperspecError:
            refused += 1
    assert refused > 40


@pytest.mark.parametrize("head", ['"Energy (eV)","Counts [cps]"', '"a [1]","b [1]"', '"","a","b"', '"x","y"'])
def test_tables_of_other_programs_are_not_taken_for_ours(head, tmp_path):
    assert not reading.sniff(tmp_path / "a.csv", f"{head}\n1,2\n3,4\n".encode())


def test_stores_and_files_go_to_a_url():
    hyperspec.save(a_map(), "memory://exports/a.zarr")
    xr.testing.assert_equal(hyperspec.open_dataset("memory://exports/a.zarr"), a_map())
    hyperspec.save(a_map(), "memory://exports/a.csv")
    assert fsspec.filesystem("memory").size("exports/a.csv") > 0


def test_the_export_command(fit, tmp_path):
    def export(*args):
        return CliRunner().invoke(main, ["export", str(tmp_path / "fit.nc"), str(tmp_path / "a.csv"), *args])

    hyperspec.save(fit, tmp_path / "fit.nc")
    assert "lies off the axis" in export("--select", "x=7").output
    assert "Choose from: D, G" in export("--select", "peak=other").output
    assert "from 0 to 1" in export("--index", "y=2").output
    assert export("--select", "x=-0.4", "--index", "y=1", "--layout", "spectrum").exit_code == 0
    curve = pd.read_csv(tmp_path / "a.csv")["component peak=D [counts]"]
    np.testing.assert_allclose(curve, 4 * lorentzian(1350), atol=1e-6)
    assert export("--select", "peak=G", "-v", "center,r2", "--overwrite").exit_code == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "a.csv")["center [1/cm]"][:5], 1580)


def test_a_residual_with_two_names_is_exported_once(tmp_path):
    x = np.linspace(0, 10, 50)
    ds = xr.DataArray(np.exp(-((x - 5) ** 2)), {"q": x}).hs.fit_peaks([{"center": (4, 6)}]).hs.peak_model()
    with pytest.warns(HyperspecWarning, match="does not hold height"):
        hyperspec.save(ds, tmp_path / "fit.csv")
    headings = (tmp_path / "fit.csv").read_text("utf-8-sig").splitlines()[0]
    assert headings.count("residual") == 1
