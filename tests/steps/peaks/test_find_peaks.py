import numpy as np
import pytest
import scipy.signal
from scipy.ndimage import gaussian_filter1d

import hyperspec
from hyperspec.pipeline.recipe import Recipe
from tests.steps.peaks.test_fit_peaks import mixed, spectra

X = np.linspace(100, 611.5, 1024)
CENTERS, HEIGHTS, WIDTHS = (200, 330, 520), (100, 30, 60), (4, 6, 2)
CLEAN = sum(mixed(X, *peak, 0) for peak in zip(HEIGHTS, CENTERS, WIDTHS, strict=True))


def white(count, points=X.size):
    return np.random.default_rng(5).normal(size=(count, points))


@pytest.mark.parametrize(
    "options",
    [
        {"prominence": 0},
        {"prominence": 2, "height": (0.5, 50)},
        {"prominence": 0, "distance": 6},
        {"prominence": (1, 40), "width": (1, 20), "distance": 3, "height": 0},
    ],
)
def test_thresholds_mean_what_they_do_in_scipy(options):
    data = CLEAN + white(5)
    if "distance" not in options:
        data = data.round()  # flat tops
    found = spectra(data, X).hs.find_peaks(max_peaks=400, **options)
    in_points = {
        k: np.multiply(v, 2).tolist() if k in ("width", "distance") else v for k, v in options.items()
    }
    for n, y in enumerate(data):
        limits = {k: tuple(v) if isinstance(v, list) else v for k, v in in_points.items()}
        at, theirs = scipy.signal.find_peaks(y, **{"width": 0, **limits})
        ours = found.isel(spectrum=n).dropna("found_peak")
        assert ours.n_peaks == at.size > 0
        np.testing.assert_array_equal(ours.peak_position, X[at])
        np.testing.assert_array_equal(ours.peak_height, y[at])
        np.testing.assert_allclose(ours.peak_prominence, theirs["prominences"])
        np.testing.assert_allclose(ours.peak_width, theirs["widths"] / 2)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_defaults_follow_the_noise(scale):
    found = spectra(scale * (CLEAN + 50 + white(200)), X).hs.find_peaks()
    assert (found.n_peaks == 3).all()
    mean = found.mean("spectrum").isel(found_peak=slice(3))
    np.testing.assert_allclose(mean.noise_level, scale, rtol=0.05)
    np.testing.assert_allclose(found.peak_centroid[:, :3], [CENTERS] * 200, atol=0.5)
    np.testing.assert_allclose(mean.peak_width, np.multiply(WIDTHS, 2), rtol=0.1)
    np.testing.assert_allclose(mean.peak_area / scale, 2.129 * np.multiply(HEIGHTS, WIDTHS), rtol=0.03)
    np.testing.assert_allclose(mean.peak_snr, HEIGHTS, rtol=0.15)


@pytest.mark.parametrize(
    "make",
    [
        lambda: white(1000),
        lambda: white(300, 128),
        lambda: white(30, 20_000),
        lambda: gaussian_filter1d(white(200), 2, mode="wrap"),
        lambda: scipy.signal.savgol_filter(white(200), 11, 3),
        lambda: white(200) * np.linspace(1, 4, X.size),
        lambda: np.random.default_rng(0).poisson(0.1, (200, 1024)),
        lambda: np.random.default_rng(0).poisson(20, (200, 1024)),
    ],
)
def test_pure_noise_gives_no_peaks(make):
    y = make()
    assert spectra(y, np.arange(y.shape[1])).hs.find_peaks().n_peaks.sum() == 0


def test_counting_noise_does_not_split_a_strong_broad_peak():
    y = np.random.default_rng(0).poisson(5 + mixed(X, 5000, 300, 25, 0), (200, X.size))
    assert (spectra(y, X).hs.find_peaks().n_peaks == 1).all()


def test_clean_truncated_and_bad_spectra():
    y = np.tile(CLEAN, (5, 1))
    y[1, ::5], y[2], y[3], y[4] = np.nan, np.nan, 0, X
    found = spectra(y, X).hs.find_peaks(max_peaks=2)
    assert found.n_peaks.values.tolist() == [3, 3, 0, 0, 0]
    assert found.find_status.values.tolist() == [2, 2, 3, 3, 1]
    np.testing.assert_allclose(found.peak_position[:2], [[200, 520]] * 2, atol=0.5)


@pytest.mark.parametrize("name", ["snr", "prominence"])
def test_a_sweep_equals_single_searches(name):
    ds = spectra(CLEAN + white(4), X)
    counts = ds.hs.sweep_peaks(**{name: [80, 3, 10, 20]}).peak_count
    for threshold in counts.threshold.values:
        np.testing.assert_array_equal(
            counts.sel(threshold=threshold), ds.hs.find_peaks(**{name: threshold}).n_peaks
        )
    assert (counts.sel(threshold=[10, 20]) == 3).all()
    assert (counts.sel(threshold=3) > 10).all()


def test_found_peaks_seed_a_fit_in_a_recipe():
    centers = np.linspace(0, 30, 40)[:, None] + (300, 325, 450)  # the first drifts past the second's start
    y = mixed(X, 80, centers[..., None], 3, 0).sum(axis=1) + white(40)
    y[7, 100] += 500  # one cosmic ray is no peak of the series
    recipe = '[[step]]\nuse="find_peaks"\n[[step]]\nuse="fit_peaks"\npeaks="found"\nshape="gaussian"'
    fit = Recipe.from_toml(recipe).apply(spectra(y, X).chunk(spectrum=15))
    np.testing.assert_allclose(np.sort(fit.center), centers, atol=0.1)
    assert len(hyperspec.seed_peaks(fit, min_share=0)) == 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds: ds.hs.find_peaks(width=(5, 2)), "cross"),
        (lambda ds: ds.hs.find_peaks(snr=-1), "negative"),
        (lambda ds: ds.hs.find_peaks(max_peaks=0), "at least 1"),
        (lambda ds: ds.hs.sweep_peaks(snr=[]), "empty"),
        (lambda ds: ds.hs.fit_peaks("found"), "Run find_peaks first"),
        (lambda ds: ds.hs.find_peaks().hs.fit_peaks("found"), "found no peaks"),
    ],
)
def test_mistakes_are_refused(call, message):
    with pytest.raises(hyperspec.HyperspecError, match=message):
        call(spectra(white(1), X))


def test_a_cosmic_ray_in_a_mostly_empty_map_seeds_no_peak():
    y = white(60)
    y[:3] += CLEAN
    y[30, 100] += 500
    assert len(hyperspec.seed_peaks(spectra(y, X).hs.find_peaks())) == 3
