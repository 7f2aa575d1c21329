"""Few counts, absent peaks, and noise that could pass for a peak."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from tests.steps.peaks.test_fit_peaks import mixed, spectra

X = np.linspace(0, 100, 400)


def test_intervals_hold_at_few_counts():
    counts = np.random.default_rng(0).poisson(1 + mixed(X, 30, 50, 4), (1500, X.size))
    fit = spectra(counts.astype(float), X).hs.fit_peaks([{"center": (40, 60)}], weights="poisson")
    for name, truth in (("center", 50), ("hwhm", 4), ("area", np.pi * 30 * 4)):
        assert 0.93 <= (abs(fit[name] - truth) < 1.96 * fit[f"{name}_stderr"]).mean() <= 0.97


@pytest.mark.parametrize("shape", ["lorentzian", "gaussian"])
def test_a_vanished_peak_rarely_gets_a_centre(shape):
    noise = np.random.default_rng(1).normal(size=(1500, X.size))
    fit = spectra(noise, X).hs.fit_peaks([{"center": (30, 70), "shape": shape}])
    assert fit.center.notnull().mean() < 0.02


def test_a_strong_peak_is_not_missing_beside_an_absent_one():
    y = mixed(X, 30, 49, 4) + np.random.default_rng(2).normal(size=(1000, X.size))
    fit = spectra(y, X).hs.fit_peaks([{"center": (40, 50)}, {"center": (50, 60)}])
    assert fit.center.notnull().any("peak").all()


@pytest.mark.parametrize(
    ("make", "most"),
    [
        (lambda rng: np.pad(rng.normal(size=(300, 400)), [(0, 0), (600, 24)]), 0),
        (lambda rng: rng.poisson(0.003, (300, 1024)).astype(float), 0),
        (lambda rng: gaussian_filter1d(rng.normal(size=(300, 1024)), 4), 0.02),
    ],
    ids=["padded", "sparse counts", "smoothed"],
)
def test_unusual_noise_gives_no_peaks(make, most):
    found = spectra(make(np.random.default_rng(3)), np.arange(1024.0)).hs.find_peaks()
    assert (found.n_peaks > 0).mean() <= most
