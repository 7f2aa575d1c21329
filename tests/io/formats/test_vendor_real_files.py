"""Instrument files against the manifest's numbers, their vendors' own exports and other readers."""

import json

import numpy as np
import pytest

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning

pytestmark = pytest.mark.filterwarnings("ignore::hyperspec.HyperspecWarning")

FORMATS = [
    "wdf",
    "labspec_xml",
    "witec_mat",
    "wip",
    "opus",
    "spc",
    "spa",
    "jcamp",
    "xrdml",
    "ras",
    "rasx",
    "brml",
    "uxd",
    "bruker_raw",
]
FORMATS += ["vamas", "casa_txt", "specs_xy", "avantage_xlsx"]
DIMS = {
    "nm": {"wavelength"},
    "1/cm": {"raman_shift", "wavenumber"},
    "rel. 1/cm": {"raman_shift"},
    "degree 2theta": {"two_theta"},
    "eV": {"binding_energy"},
}


def check_block(ds, expected, entry):
    dim = hyperspec.spectral_dim(ds)
    assert dim in DIMS[expected.get("x_unit", entry["expected"]["x_unit"])]
    assert (dim == "wavenumber") == entry["file"].startswith("ir/")
    assert ds.indexes[dim].is_monotonic_increasing
    assert ds.sizes[dim] == expected["n_points"]
    kinetic = "kinetic" in expected.get("x_label", "").lower()
    axis = ds["kinetic_energy" if kinetic else dim].values
    ends = sorted([expected["x_first"], expected["x_last"]])
    np.testing.assert_allclose([axis.min(), axis.max()], ends, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(np.nansum(ds.signal.values, dtype=float), expected["sum_y"], rtol=1e-7)
    if "source_eV" in expected:
        np.testing.assert_allclose(ds[dim], expected["source_eV"] - axis, atol=1e-8)
    shape = expected.get("shape", expected.get("map_shape", []))
    assert int(ds.signal.notnull().any(dim).sum()) == np.prod(shape)
    if len(shape) == 2 and min(shape) > 1:
        assert ds.signal.dims == ("y", "x", dim)
        assert list(ds.signal.shape[:2]) == shape
    if "pixel_check" in expected:
        pixels, image = expected["pixel_check"], ds.signal.values.sum(-1, dtype=float)
        assert list(np.unravel_index(image.argmax(), image.shape)) == pixels["brightest_yx"]
        np.testing.assert_allclose([image[0, 1], image[1, 0]], [pixels["sum_y0_x1"], pixels["sum_y1_x0"]])


@pytest.mark.parametrize("format", FORMATS)
def test_manifest(data, format):
    files = json.loads((data / "manifest.json").read_text())["files"]
    entries = [entry for entry in files if entry.get("format") == format]
    assert entries
    for entry in entries:
        children = hyperspec.open_datatree(data / entry["file"]).children
        blocks = entry["expected"].get("blocks", [entry["expected"]])
        for (name, child), block in zip(children.items(), blocks, strict=True):
            check_block(child.to_dataset(), block, entry)
            assert not block.get("name") or name == block["name"].replace("/", "_")


@pytest.mark.parametrize(
    ("one", "other", "x_error", "y_error"),
    [
        ("ir/orange-spectroscopy/peach_juice.0", "peach_juice.dpt", 1e-4, 1e-5),
        (
            "raman/ramanchada2/nCal_Qontor785_z005H12_100_1x3s.wdf",
            "nCal_Qontor785_z005H12_100_1x3s.txt",
            1e-5,
            1e-5,
        ),
        ("xrd/yadg/210520step1_30min.xrdml", "210520step1_30min.xy", 1e-6, 0),
        ("xrd/xylib/BT86.raw", "BT86_.UXD", 5e-3, 0),  # printed with two decimals
        ("xrd/scimap/corundum.raw", "corundum.brml", 1e-4, 0),
    ],
)
def test_twins_agree_point_by_point(data, one, other, x_error, y_error):
    a, b = (hyperspec.open_dataset(path).signal for path in (data / one, (data / one).with_name(other)))
    np.testing.assert_allclose(a[a.dims[0]], b[b.dims[0]], rtol=0, atol=x_error)
    np.testing.assert_allclose(a, b, rtol=0, atol=y_error)


def test_wip_pixels_are_those_of_witecs_text_export(data):
    ds = hyperspec.open_dataset(data / "raman/hyperspec-r/Si-data.WIP", region=0)
    table = np.loadtxt(data / "raman/hyspc/Witec-Map_full.txt", skiprows=2, encoding="latin-1")
    # The export goes line by line from the top, where y is largest.
    np.testing.assert_array_equal(ds.signal[::-1], table[:, 1:].T.reshape(5, 5, -1))
    np.testing.assert_allclose(np.diff(ds.x), 1)


def test_wip_series_and_lines(data):
    series = hyperspec.open_dataset(data / "raman/hyperspec-r/Si-data.WIP", region=1)
    np.testing.assert_allclose(series.time, 1.03492 * np.arange(100), rtol=1e-6)  # the project's own notes
    along_x, along_y = hyperspec.open_datatree(data / "raman/hyperspec-r/LineScans.WIP").children.values()
    assert (along_x.sizes["x"], along_y.sizes["y"]) == (50, 50)


def test_mat_image_is_unfolded_into_neighbours(data):
    ds = hyperspec.open_dataset(data / "raman/hyperspec-r/P_A32_006_Spec.Data 1.mat")
    image = ds.signal.sum("raman_shift").values
    assert image.shape == (17, 16)
    wrong = image.T.reshape(17, 16)
    assert np.abs(np.diff(image, axis=1)).mean() < 0.7 * np.abs(np.diff(wrong, axis=0)).mean()
    assert ds.x.units == "µm"


def test_wdf_spectra_lie_where_renishaws_library_puts_them(data):
    wdf = pytest.importorskip("wdf")
    path = data / "raman/py-wdf-reader/Streamline.wdf"
    signal = hyperspec.open_dataset(path).signal
    with wdf.Wdf(str(path)) as file:
        x, y = (file.origins[kind] for kind in (wdf.WdfDataType.Spatial_X, wdf.WdfDataType.Spatial_Y))
        for index in range(0, 2205, 97):
            found = signal.sel(x=x[index], y=y[index]).sel(raman_shift=list(file.xlist()))
            np.testing.assert_array_equal(found, file[index])


def test_attenuation_is_applied_once(data):
    path = data / "xrd/fairmat/m54313_om2th_10.xrdml"
    with pytest.warns(HyperspecWarning, match="correct_attenuation"):
        hyperspec.open_dataset(path)
    assert hyperspec.open_dataset(path, correct_attenuation=True).signal.sum() == pytest.approx(416528)
    path = data / "xrd/fairmat/23-012-AG_2thomegascan_long.brml"
    assert hyperspec.open_dataset(path, correct_attenuation=True).signal.sum() == pytest.approx(13287743.1)


@pytest.mark.parametrize(
    ("vamas", "export"),
    [("regular.vms", "MgFe2O4_small.xy"), ("FeO_analyzed.vms", "FeO_analyzed_lineshapes_cols.txt")],
)
def test_binding_energy_and_count_rate_are_the_vendors(data, vamas, export):
    ours = hyperspec.open_dataset(data / "xps/pynxtools-xps" / vamas, correct_dwell=True)
    theirs = hyperspec.open_dataset(data / "xps/pynxtools-xps" / export, region=0)
    np.testing.assert_allclose(ours.binding_energy, theirs.binding_energy, atol=1e-8)
    np.testing.assert_allclose(ours.signal, theirs.signal, rtol=1e-5)


def test_casa_csv(data):
    ds = hyperspec.open_dataset(data / "xps/theoechem/20240220_Au_MPPipTFSI4AMSIol3_C_1s.csv")
    assert ds.signal.sizes == {"binding_energy": 161}
    assert ds.signal.sum() == pytest.approx(470283.817)
    peaks = (ds.vendor_component - ds.vendor_background).sum("vendor_peak")
    np.testing.assert_allclose(peaks + ds.vendor_background, ds.vendor_envelope, atol=0.1)


def test_opus_blocks(data):
    path = data / "ir/orange-spectroscopy/peach_juice.0"
    tree = hyperspec.open_datatree(path, block="all")
    assert set(tree.children) == {"r", "r_2", "sm", "phsm", "igrf", "rf", "igsm"}
    np.testing.assert_allclose(tree["sm"].signal / tree["rf"].signal, tree["r_2"].signal, rtol=1e-5)
    with pytest.raises(HyperspecError, match="no block 'ab'"):
        hyperspec.open_dataset(path, block="ab")


@pytest.mark.parametrize(
    ("file", "advice"),
    [
        ("raman/ramanchada2/PST10_iR785_OP01_8000msx8.l6s", r"\.txt"),
        ("cycler/yadg/gcpl.issue_149.mpr", r"\.mpt"),
    ],
)
def test_closed_formats_name_the_export(data, file, advice):
    with pytest.raises(HyperspecError, match=advice):
        hyperspec.open_dataset(data / file)
