import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecError

DIMS = ("energy", "y", "x")
ENERGY = np.array([700.0, 701.0, 703.0, 704.0])
BEAM = np.array([900.0, 1000.0, 1100.0, 1050.0])


def scan():
    """A scanning stack with an empty left half, and its absorbance."""
    truth = np.zeros((4, 30, 40))
    truth[:, :, 20:] = np.array([0.1, 0.2, 0.9, 0.5])[:, None, None]
    coords = {"energy": ENERGY, "y": np.arange(30) * 0.1, "x": np.arange(40) * 0.1}
    return xr.Dataset({"signal": (DIMS, BEAM[:, None, None] * 10**-truth)}, coords), truth


@pytest.mark.parametrize("base", [10, "e"])
@pytest.mark.parametrize("order", [DIMS, DIMS[::-1]])
def test_full_formula(base, order):
    rng = np.random.default_rng(0)
    counts, flat = rng.integers(50, 9000, (4, 9, 7)), rng.integers(9000, 9900, (4, 9, 7))
    dark, current = rng.integers(90, 110, (9, 7)), np.array([250.0, 249, 248, 247])
    ds = xr.Dataset(
        {"signal": (DIMS, counts), "flat": (DIMS, flat), "dark": (DIMS[1:], dark)},
        {"energy": ENERGY, "current": ("energy", current), "flat_current": 251.0, "exposure": 2.0},
    ).astype(np.uint16)
    out = ds.assign_coords(flat_exposure=1.5).transpose(*order).hs.absorbance(stray_light=0.0733, base=base)
    ratio = ((counts - dark) / (2 * current[:, None, None])) / ((flat - dark) / (1.5 * 251))
    with np.errstate(invalid="ignore"):
        expected = -np.log(1.0733 * ratio - 0.0733) / (np.log(10) if base == 10 else 1)
    assert np.isnan(expected).any()
    np.testing.assert_allclose(out.signal.transpose(*DIMS), expected, rtol=1e-4, atol=1e-6)
    assert list(out) == ["signal"]
    assert (out.signal.dtype, out.signal.attrs["base"]) == (np.float32, base)


def test_float32_logarithm_over_the_whole_range():
    ratio = np.geomspace(1e-30, 1e30, 10_001).astype(np.float32)
    signal = xr.DataArray(ratio, dims="energy", attrs={"quantity": "transmission"})
    expected = -np.log10(ratio.astype(float))
    np.testing.assert_allclose(signal.hs.absorbance().signal, expected, rtol=4e-7, atol=1e-7)


def test_exposure_counts_only_where_both_sides_have_it():
    ds, truth = scan()
    out = ds.assign(flat=("energy", BEAM)).assign_coords(exposure=3.0).hs.absorbance()
    np.testing.assert_allclose(out.signal, truth, atol=1e-12)


def test_a_single_image_needs_no_spectral_dimension():
    ds, truth = scan()
    out = ds.assign(flat=("energy", BEAM)).isel(energy=2).hs.absorbance()
    np.testing.assert_allclose(out.signal, truth[2], atol=1e-12)


def test_dead_pixels_are_nan():
    ds = xr.Dataset({"signal": ("energy", [0.0, 5, -1, 5]), "flat": ("energy", [5.0, 0, -2, 50])})
    np.testing.assert_allclose(ds.hs.absorbance().signal, [np.nan, np.nan, np.nan, 1])


@pytest.mark.parametrize(
    "form", ["spectrum", "numbers", "finer spectrum", "region", "slices", "mask", "auto", "per ms"]
)
def test_every_form_of_i0(form):
    ds, truth = scan()
    fine = np.linspace(705, 699, 13)
    i0 = {
        "spectrum": xr.DataArray(BEAM, {"energy": ENERGY}),
        "finer spectrum": xr.DataArray(np.interp(fine, ENERGY, BEAM), {"energy": fine}),
        "numbers": list(BEAM),
        "slices": {"y": slice(0, 1), "x": slice(0, 1)},
        "region": {"x": (1.5, 0)},
        "mask": ds.signal[2] > 1000,
        "auto": "auto",
        "per ms": xr.DataArray(BEAM / 4, {"energy": ENERGY}, attrs={"units": "counts/ms"}),
    }[form]
    ds = ds.assign_coords(exposure=((), 0.004, {"units": "s"}))
    np.testing.assert_allclose(ds.hs.absorbance(i0=i0).signal, truth, atol=1e-9)


def test_flats_on_their_own_axis_are_paired_and_averaged():
    ds, truth = scan()
    flats = np.concatenate([BEAM * 0.9, BEAM[::-1] * 1.1])[:, None, None] * np.ones((30, 40))
    ds["flat"] = (("flat_energy", "y", "x"), flats)
    ds["flat_energy"] = np.concatenate([ENERGY + 0.02, ENERGY[::-1]])
    np.testing.assert_allclose(ds.hs.absorbance().signal, truth, atol=1e-9)


def test_an_empty_region_rescales_each_frame():
    ds, truth = scan()
    out = ds.assign(flat=("energy", BEAM / [0.34, 0.3, 0.4, 0.5])).hs.absorbance(empty={"x": (0, 1)})
    np.testing.assert_allclose(out.signal, truth, atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "no flat.*i0"),
        ({"i0": {"x": (50, 60)}}, "holds no pixel"),
        ({"i0": xr.DataArray([1.0, 1], {"energy": [700, 702]})}, "covers"),
        ({"i0": "auto", "stray_light": 7.33}, "share"),
        ({"i0": "auto", "stray_ligth": 0.1}, "Did you mean 'stray_light'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(HyperspecError, match=message):
        hyperspec.absorbance(scan()[0], **arguments)


def test_absorbance_is_never_taken_twice():
    with pytest.raises(HyperspecError, match="already"):
        scan()[0].hs.absorbance(i0="auto").hs.absorbance(i0="auto")


def test_fluorescence_is_not_taken_for_a_transmitted_beam_unnoticed():
    energy = {"energy": [700.0, 710.0]}
    signal = xr.DataArray([10.0, 100.0], energy, attrs={"quantity": "fluorescence"})
    with pytest.warns(hyperspec.HyperspecWarning, match="is fluorescence.*quantity='counts'"):
        result = signal.hs.absorbance(i0=xr.DataArray([1000.0, 1000.0], energy))
    np.testing.assert_allclose(result.signal, [2, 1])
