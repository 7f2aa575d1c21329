"""`absorbance(flat_components=...)`."""

import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning

DIMS, FRAMES = ("energy", "y", "x"), 12
Y, X = np.mgrid[-1:1:96j, -1:1:96j]
TRUTH = 0.5 * np.sqrt((1 - ((Y - 0.2) ** 2 + (X + 0.3) ** 2) / 0.2).clip(0))


def stack(sway, dark=0):
    rng = np.random.default_rng(0)

    def beam():
        dy, dx = rng.normal(0, sway, 2)
        return 2e4 * np.exp(-((Y - dy) ** 2 + (X - dx) ** 2) / 2) * (1 + 0.05 * np.sin(12 * (Y - dy)))

    signal, flat = (rng.poisson([beam() * share for _ in range(FRAMES)]) + dark for share in (10**-TRUTH, 1))
    variables = {"signal": (DIMS, signal), "flat": (DIMS, flat), "dark": (DIMS[1:], np.full(Y.shape, dark))}
    return xr.Dataset(variables, {"energy": np.arange(FRAMES) + 700.0})


@pytest.mark.parametrize("dark", [0, 3000])
def test_the_beam_is_fitted_and_the_sample_is_not(dark):
    raw = stack(0.05, dark)
    plain, fitted = (raw.hs.absorbance(flat_components=n).signal.values - TRUTH for n in (None, "auto"))
    assert fitted.std() < plain.std() / 3
    assert abs(fitted[:, TRUTH > 0].mean() - fitted[:, TRUTH == 0].mean()) < 0.01 * TRUTH[TRUTH > 0].mean()


def test_flats_that_show_no_movement():
    raw = stack(0)
    with pytest.warns(HyperspecWarning, match="noise only"):
        xr.testing.assert_equal(raw.hs.absorbance(flat_components="auto"), raw.hs.absorbance())


def test_bad_input():
    raw = stack(0.05)
    with pytest.raises(HyperspecError, match="from 1 to 11"):
        raw.hs.absorbance(flat_components=12)
    with pytest.raises(HyperspecError, match="several flats"):
        raw.assign(flat=raw.flat.isel(energy=0, drop=True)).hs.absorbance(flat_components="auto")
    with pytest.raises(HyperspecError, match="no i0"):
        raw.hs.absorbance(i0="auto", flat_components=1)


def test_a_real_flat_is_explained_by_the_others(data):
    paths = sorted((data / "txm/xanespy/txm-data-ssrl").glob("rep01_*_ref_*.xrm"))
    flats = np.array([hyperspec.open_dataset(path).signal.values.squeeze()[200:800, 400:] for path in paths])
    ds = xr.Dataset({"signal": (DIMS, flats[:1]), "flat": (("repeat", "y", "x"), flats[1:])})
    plain, fitted = (
        ds.hs.absorbance(flat_components=n).signal.coarsen(y=12, x=12).mean() for n in (None, "auto")
    )
    assert fitted.std() < plain.std() / 2
