import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecWarning

pytestmark = pytest.mark.filterwarnings("error::hyperspec.HyperspecWarning")

ENERGY = np.arange(7090.0, 7170, 0.5)
SHARES = np.linspace(0.2, 0.7, 300)


def edges(energy):
    distance = energy - np.array([[7119], [7122.5]])
    return 0.5 + np.arctan(distance / 1.5) / np.pi + 0.5 * np.exp(-(((distance - 8) / 4) ** 2))


def mixtures(offset, noise=0.01):
    spectra = np.column_stack([1 - SHARES, SHARES]) @ edges(ENERGY - offset)
    spectra += np.random.default_rng(0).normal(0.1, noise, spectra.shape)
    return xr.DataArray(spectra, {"energy": ENERGY}, ("spectrum", "energy"))


REFERENCES = xr.DataArray(edges(ENERGY), {"compound": ["reduced", "oxidized"], "energy": ENERGY})


@pytest.mark.parametrize("offset", [-0.8, 0.3, 2.0])
@pytest.mark.parametrize("lazy", [False, True])
def test_an_offset_is_noticed_and_fitted(offset, lazy):
    ds = mixtures(offset).chunk(spectrum=100) if lazy else mixtures(offset)
    with pytest.warns(HyperspecWarning, match="energy_offset='fit'"):
        hyperspec.unmix(ds, REFERENCES, 1).compute()
    fit = hyperspec.unmix(ds, REFERENCES, 1, energy_offset="fit").compute()
    assert abs(fit.unmix_offset - offset) < 3 * fit.unmix_offset_stderr < 0.03
    assert abs(np.mean(fit.share.sel(compound="oxidized") - SHARES)) < 0.01


@pytest.mark.parametrize("noise", [0, 0.01, 0.3])
def test_no_offset_gives_no_warning(noise):
    assert "unmix_offset" not in hyperspec.unmix(mixtures(0, noise), REFERENCES, 1)


def test_a_known_offset_moves_the_references():
    fit = hyperspec.unmix(mixtures(0.7, 0), REFERENCES, 1, energy_offset=0.7)
    np.testing.assert_allclose(fit.reference, edges(ENERGY - 0.7), atol=1e-3)
    np.testing.assert_allclose(fit.share.sel(compound="oxidized"), SHARES, atol=1e-3)


def test_real_references(data):
    folder = data / "txm/nsls2_refs/TXM_XANES"
    energy = 1000 * np.loadtxt(folder / "Ni_eng_list.txt")
    energy = energy[(energy > 8300) & (energy < 8420)]
    curves = [np.loadtxt(folder / f"ref_{name}.txt").T * [[1000], [1]] for name in ("NiO", "LiNiO2")]
    references = xr.DataArray([np.interp(energy, *c) for c in curves], {"compound": [2, 3], "energy": energy})
    mixed = sum(w * np.interp(energy - 0.4, *c) for w, c in zip((0.6, 0.4), curves, strict=True))
    spectrum = xr.DataArray(mixed, {"energy": energy})
    with pytest.warns(HyperspecWarning, match="other energies"):
        hyperspec.unmix(spectrum, references, 1)
    np.testing.assert_allclose(
        hyperspec.unmix(spectrum, references, 1, energy_offset="fit").share, [0.6, 0.4], atol=0.02
    )
