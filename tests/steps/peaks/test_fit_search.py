"""The search for the best minimum: starts, float32 steps and the names of peaks."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from tests.steps.peaks.test_fit_peaks import X, mixed, noise, spectra

PAIR = [{"center": (30, 48)}, {"center": (49, 70)}]
CLEAN = mixed(X, 10, 42, 4) + mixed(X, 6, 55, 6)


@pytest.mark.parametrize(
    ("scale", "level", "stretch", "origin"),
    [(1e-20, 0, 1, 0), (1e15, 0, 1, 0), (1, 1e8, 1, 0), (1, 0, 1e-9, 0), (1, 0, 1e12, 0), (1, 0, 1e-2, 1e4)],
)
def test_units_and_offsets_change_nothing(scale, level, stretch, origin):
    y = CLEAN + noise(0.1, 5)
    peaks = [{"center": origin + stretch * np.array(peak["center"])} for peak in PAIR]
    plain, fit = (
        spectra(y).hs.fit_peaks(PAIR),
        spectra(scale * y + level, origin + stretch * X).hs.fit_peaks(peaks),
    )
    assert (fit.fit_status == 1).all()
    np.testing.assert_allclose((fit.center - origin) / stretch, plain.center, rtol=1e-6)
    np.testing.assert_allclose(fit.area / scale / stretch, plain.area, rtol=1e-5)
    np.testing.assert_allclose(fit.area_stderr / scale / stretch, plain.area_stderr, rtol=1e-3)


def test_data_without_noise_is_fitted_to_double_precision():
    fit = spectra(CLEAN).hs.fit_peaks(PAIR).squeeze()
    np.testing.assert_allclose([fit.height, fit.center, fit.hwhm], [(10, 6), (42, 55), (4, 6)], rtol=1e-10)
    assert fit.fit_status == 1


def test_peaks_keep_their_order_in_overlapping_windows():
    heights = np.random.default_rng(0).uniform(2, 10, (2, 100, 1))
    y = mixed(X, heights[0], 42, 3) + mixed(X, heights[1], 55, 3) + noise(0.1, 100)
    fit = spectra(y).hs.fit_peaks([{"center": (30, 65)}, {"center": (35, 70)}])
    np.testing.assert_allclose(fit.center, [(42, 55)] * 100, atol=0.3)


def test_a_tied_centre_starts_in_its_own_place():
    y = mixed(X, 1, 20, 0.8, 0) + mixed(X, 50, 80, 0.6, 0) + noise(0.05)
    peaks = [{"name": "a", "center": (15, 25)}, {"center": {"tie": "a", "offset": 60}}]
    fit = spectra(y).hs.fit_peaks(peaks, shape="gaussian", restarts=0, max_iter=16).squeeze()
    assert fit.fit_status == 1
    np.testing.assert_allclose(fit.height, (1, 50), atol=0.1)


def test_absent_peaks_are_fitted_no_worse_than_scipy_does_from_the_truth():
    rng, windows = np.random.default_rng(3), [(20, 35), (40, 55), (60, 75)]
    heights = rng.uniform(3, 10, (30, 3)) * (rng.random((30, 3)) < 0.6)
    y = mixed(X, heights[..., None], np.array([[28], [47], [66]]), 4).sum(axis=1) + noise(0.2, 30)
    fit = spectra(y).hs.fit_peaks([{"center": window, "hwhm": (1, 10)} for window in windows], "none")
    bounds = np.array([pair for window in windows for pair in ((0, np.inf), window, (1, 10))]).T

    def residual(p, spectrum):
        return mixed(X, *p.reshape(3, 3).T[..., None]).sum(axis=0) - spectrum

    for n, spectrum in enumerate(y):
        start = np.transpose([heights[n] + 0.01, (28, 47, 66), (4, 4, 4)]).ravel()
        theirs = least_squares(residual, start, bounds=bounds, args=(spectrum,), ftol=1e-5)
        assert fit.rss[n] <= 1.001 * 2 * theirs.cost
    np.testing.assert_array_equal(fit.peak_status == 5, heights == 0)


def test_poisson_weights_count_a_subtracted_baseline():
    counts = spectra(np.random.default_rng(0).poisson(2000 + 100 * CLEAN, (3, X.size)))
    net = counts.assign(signal=counts.signal - 2000, baseline=0 * counts.signal + 2000)
    whole, fit = (ds.hs.fit_peaks(PAIR, weights="poisson") for ds in (counts, net))
    np.testing.assert_allclose(fit.area_stderr, whole.area_stderr, rtol=1e-4)
    np.testing.assert_allclose(fit.rss / X.size, 1, rtol=0.25)


def test_thorough_finds_the_stronger_of_two_minima():
    y = mixed(X, 10, 30, 0.4) + mixed(X, 5.5, 65, 3) + noise(1)  # the taller is not the better
    peak = [{"center": (10, 90), "hwhm": (0.3, 6)}]
    assert spectra(y).hs.fit_peaks(peak, restarts=0).center.item() == pytest.approx(30, abs=1)
    assert spectra(y).hs.fit_peaks(peak, thorough=True).center.item() == pytest.approx(65, abs=1)


def test_a_model_with_nothing_free_gives_its_residual():
    fit = spectra(CLEAN).hs.fit_peaks([{"center": 42, "height": 10, "hwhm": 4}], "none")
    assert fit.rss.item() == pytest.approx((mixed(X, 6, 55, 6) ** 2).sum())
    assert fit.area_stderr == 0
