"""Spectra that each lack other points get the fit that they would get without those points."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import nnls

import hyperspec

AXIS = np.linspace(0, 1, 300) ** 1.2
BANDS = np.exp(-(((AXIS - np.array([[0.2], [0.5], [0.6]])) / 0.06) ** 2))
REFERENCES = xr.DataArray(BANDS, {"compound": list("abc"), "energy": AXIS})


def gappy(count):
    rng = np.random.default_rng(0)
    noise = rng.normal(0, 0.01, (count, 301))
    values = rng.uniform(-0.3, 1, (count, 3)).clip(0) @ BANDS + noise[:, 1:] + noise[:, :-1]
    values[0] = 0.3 * AXIS + noise[0, 1:]  # no signal
    values[rng.random(values.shape) < 0.1] = np.nan
    values[1, :4] = values[2, -4:] = np.inf
    return xr.DataArray(values, {"energy": AXIS}, ("spectrum", "energy"))


@pytest.mark.parametrize(
    "options", [{}, {"background_degree": 0}, {"background_degree": 3}, {"sum_to_one": True}]
)
def test_as_if_the_points_were_not_there(options):
    spectra = gappy(8)
    together = hyperspec.unmix(spectra, REFERENCES, **options).drop_dims("energy")
    for row, spectrum in enumerate(spectra):
        alone = hyperspec.unmix(spectrum[np.isfinite(spectrum.values)], REFERENCES, **options)
        xr.testing.assert_allclose(
            together.isel(spectrum=row), alone.drop_dims("energy"), rtol=1e-8, atol=1e-11
        )


def test_weights_equal_nnls_and_a_lost_band_gives_nan():
    spectra = gappy(200)
    spectra[5, AXIS < 0.35] = np.nan
    result = hyperspec.unmix(spectra, REFERENCES)
    expected = np.array([nnls(BANDS.T[np.isfinite(row)], row[np.isfinite(row)])[0] for row in spectra.values])
    expected[5] = np.nan
    np.testing.assert_allclose(result.weight, expected, atol=1e-10)
