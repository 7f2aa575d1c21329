"""Real text files against the content that their manifest expects."""

import json

import numpy as np
import pytest

import hyperspec
from hyperspec import HyperspecWarning

FORMATS = ("xy", "chi", "prisma_csv", "labspec_map", "labspec_series", "renishaw_long")


@pytest.fixture
def manifest(data):
    return json.loads((data / "manifest.json").read_text())


def test_files_match_the_manifest(data, manifest):
    entries = [e for e in manifest["files"] if e.get("format") in (*FORMATS, "witec_table", "witec_triplet")]
    assert len(entries) > 20
    for entry in (e for e in entries if "series" not in e):
        name, expected = entry["file"], entry["expected"]
        ds = hyperspec.open_dataset(data / name)
        dim = hyperspec.spectral_dim(ds)
        measured = ds.signal.notnull().any(dim)
        assert (int(measured.sum()), ds.sizes[dim]) == (expected["n_spectra"], expected["n_points"]), name
        assert ds[dim].values[[0, -1]] == pytest.approx(sorted([expected["x_first"], expected["x_last"]]))
        assert float(ds.signal.sum()) == pytest.approx(expected["sum_y"], rel=1e-12), name
        if len(expected.get("unique_coords", ())) == 2:
            assert sorted(measured.shape) == sorted(expected["unique_coords"]), name
        if entry["format"] == "labspec_map":
            for x, y in (expected["coord_first"], expected["coord_last"]):
                assert measured.sel(x=x, y=y), name


@pytest.mark.parametrize(
    ("name", "folder"),
    [("operando-lfp", "."), ("operando-tio2", "."), ("operando-coincell8", "xrd_data")],
)
def test_series_match_the_manifest(data, manifest, name, folder):
    expected = manifest["series"][name]
    ds = hyperspec.open_dataset(data / "xrd" / name / folder)
    assert ds.signal.shape == (expected["n_spectra"], *expected["n_points"])
    assert ds.channel.values[[0, -1]].tolist() == expected["x_ranges"][0]
    assert float(ds.signal.sum()) == pytest.approx(expected["sum_y"], rel=1e-12)
    assert (np.diff(ds.number) > 0).all()


def test_witec_pixels_are_those_of_the_labels(data):
    ds = hyperspec.open_dataset(data / "raman/hyspc/Witec-Map_full.txt")
    table = np.loadtxt(data / "raman/hyspc/Witec-Map_no.txt")
    np.testing.assert_array_equal(ds.signal.sel(x=3, y=1), table[:, 1 + 5 + 3])
    assert (ds.signal.dims, ds.signal.units) == (("y", "x", "raman_shift"), "CCD cts")


def test_an_axis_that_is_not_the_first_column(data):
    ds = hyperspec.open_dataset(data / "raman/pure-and-fluorescence/pure_data_df.csv")
    assert ds.signal.sizes == {"spectrum": 4, "wavenumber": 1024}
    assert ds.signal.sel(spectrum="Alanine")[0] == 3833.875808


def test_reference_spectra(data):
    library = hyperspec.open_dataset(data / "txm/nsls2_refs/HXN_XANES/FeLibNov2021.nor")
    assert library.signal.sel(spectrum="Maghemite", energy=7090) == 0.41358e-3
    oxidized = hyperspec.open_dataset(
        data / "txm/als_stxm_fe/71214078_FigS4/Aligned/oxidized.t", axis="energy"
    )
    assert oxidized.signal.sel(energy=700) == 1.5291122e-2
    in_kev = data / "txm/nsls2_refs/TXM_XANES/ref_NiO.txt"
    with pytest.warns(HyperspecWarning, match="axis_units='keV'"):
        hyperspec.open_dataset(in_kev, axis="energy")
    assert hyperspec.open_dataset(in_kev, axis="energy", axis_units="keV").energy[0] == 8200
