import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import curve_fit, least_squares
from scipy.special import voigt_profile

import hyperspec

X = np.linspace(0, 100, 301)
LN2 = np.log(2)


def spectra(y, x=X, dim="raman_shift"):
    return xr.DataArray(np.atleast_2d(y), {dim: x}, ("spectrum", dim)).to_dataset(name="signal")


def mixed(x, h, c, w, eta=1.0, asymmetry=0.0):
    u = (x - c) / (w * (1 + np.sign(x - c) * asymmetry))
    return h * (eta / (1 + u**2) + (1 - eta) * np.exp(-LN2 * u**2))


def voigt(x, h, c, w, eta):
    sigma = w * np.sqrt(((1 - 0.5346 * eta) ** 2 - (0.4654 * eta) ** 2) / (2 * LN2))
    return h * voigt_profile(x - c, sigma, eta * w) / voigt_profile(0, sigma, eta * w)


def doniach(x, h, c, w, a):
    u = (x - c) / w
    return (
        h
        * np.cos(np.pi * a / 2 + (1 - a) * np.arctan(u))
        / (1 + u**2) ** ((1 - a) / 2)
        / np.cos(np.pi * a / 2)
    )


def noise(sigma, count=1):
    return np.random.default_rng(1).normal(0, sigma, (count, X.size))


@pytest.mark.parametrize(
    ("shape", "profile", "extras", "dim"),
    [
        ("lorentzian", mixed, {}, "q"),
        ("gaussian", lambda *p: mixed(*p, 0), {}, "q"),
        ("pseudo_voigt", mixed, {"eta": 0.3}, "q"),
        ("split_pseudo_voigt", mixed, {"eta": 0.3, "asymmetry": 0.2}, "q"),
        ("voigt", voigt, {"eta": 0.6}, "q"),
        ("doniach_sunjic", doniach, {"asymmetry": 0.15}, "kinetic_energy"),
        ("doniach_sunjic", lambda x, h, c, *p: doniach(-x, h, -c, *p), {"asymmetry": 0.15}, "binding_energy"),
    ],
)
def test_shapes_agree_with_scipy(shape, profile, extras, dim):
    truth = {"height": 10, "center": 48, "hwhm": 4, **extras}
    y = profile(X, *truth.values()) + noise(0.1)[0]
    best, covariance = curve_fit(profile, X, y, list(truth.values()))
    peak = {"shape": shape, "center": (40, 60), **dict.fromkeys(extras, (0, 0.9))}
    fit = spectra(y, dim=dim).hs.fit_peaks([peak], "none").hs.peak_model().squeeze()
    np.testing.assert_allclose([fit[name] for name in truth], best, rtol=1e-5)
    np.testing.assert_allclose(
        [fit[f"{name}_stderr"] for name in truth], np.diag(covariance) ** 0.5, rtol=1e-3
    )
    np.testing.assert_allclose(fit.residual, y - profile(X, *best), atol=1e-4)
    grid = (
        np.linspace(0, 100, 20001) if shape == "doniach_sunjic" else 48 + np.sinh(np.linspace(-16, 16, 20001))
    )
    areas = np.array(
        [np.trapezoid(profile(grid, *p), grid) for p in (best, *(best + 1e-5 * np.eye(best.size)))]
    )
    gradient = (areas[1:] - areas[0]) / 1e-5
    assert fit.area == pytest.approx(areas[0], rel=1e-4)
    assert fit.area_stderr == pytest.approx(np.sqrt(gradient @ covariance @ gradient), rel=2e-3)
    assert fit.fit_status == fit.peak_status == 1


def test_ties_and_sigma_agree_with_scipy():
    def model(x, h, c, w, other_w):
        other_h = 0.5 * np.pi * h * w / (np.sqrt(np.pi / LN2) * other_w)
        return (
            mixed(x, h, c, w) + mixed(x, other_h, c + 12, other_w, 0) + mixed(x, h / 4, c + 30, 2 * other_w)
        )

    sigma = 0.05 + X / 500
    y = model(X, 10, 40, 3, 4) + noise(1)[0] * sigma
    best, covariance = curve_fit(model, X, y, (10, 40, 3, 4), sigma)
    peaks = [
        {"name": "a", "center": (35, 45)},
        {
            "name": "b",
            "shape": "gaussian",
            "center": {"tie": "a", "offset": 12},
            "area": {"tie": "a", "ratio": 0.5},
        },
        {
            "center": {"tie": "b", "offset": 18},
            "height": {"tie": "a", "ratio": 0.25},
            "hwhm": {"tie": "b", "ratio": 2},
        },
    ]
    fit = spectra(y).assign(s=("raman_shift", sigma)).hs.fit_peaks(peaks, "none", sigma="s").squeeze()
    for end, expected in (("", best), ("_stderr", np.diag(covariance) ** 0.5)):
        found = [fit["height" + end][0], fit["center" + end][0], *fit["hwhm" + end][:2]]
        np.testing.assert_allclose(found, expected, rtol=1e-4)
        assert fit["area" + end][1] == pytest.approx(fit["area" + end].values[0] / 2)


@pytest.mark.parametrize("weights", [None, "poisson"])
def test_intervals_hold_the_truth(weights):
    clean = 500 + mixed(X, 3000, 42, 4) + mixed(X, 2000, 55, 6)
    y = np.random.default_rng(2).poisson(clean, (3000, X.size)) if weights else clean + noise(60, 3000)
    fit = spectra(y).hs.fit_peaks([{"center": (35, 48)}, {"center": (49, 62)}], weights=weights)
    for name, truth in {"center": (42, 55), "hwhm": (4, 6), "area": (12000 * np.pi,) * 2}.items():
        held = (np.abs(fit[name].values - truth) < 1.96 * fit[f"{name}_stderr"].values).mean(axis=0)
        assert ((held > 0.93) & (held < 0.97)).all(), name


def test_missing_peaks_and_bad_spectra_get_a_status():
    y = np.tile(mixed(X, 10, 30, 3) + noise(0.1), (6, 1))
    y[1, ::7], y[2], y[3], y[4], y[5, 3:] = np.nan, 0, 7, np.nan, np.inf
    peaks = [{"center": (25, 35)}, {"center": (60, 70), "hwhm": (2, 6)}]
    fit = spectra(y).hs.fit_peaks(peaks).hs.peak_model()
    assert fit.peak_status.values.tolist() == [[1, 5]] * 2 + [[4, 4]] * 4
    np.testing.assert_allclose(fit.center[:2], [[30, np.nan]] * 2, atol=0.05)
    assert fit.model[:2].notnull().all()
    assert fit.area[2:].isnull().all()
    assert spectra(y[0]).hs.fit_peaks([{"center": (31, 35)}]).fit_status == 2
    assert spectra(y[0]).hs.fit_peaks(peaks[:1], max_iter=1).fit_status == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"hwhm": (5, 2)}, "cross"),
        ({"center": (200, 300)}, "outside the data"),
        ({"center": {"tie": "H"}}, "unknown peak"),
        ({"hwhm": {"tie": "G"}}, "circle"),
        ({"shape": "lorenzian"}, "Did you mean"),
        ({"eta": 0.2}, "has no"),
        ({"hwhm": 0}, "above zero"),
    ],
)
def test_bad_peaks_are_refused_by_name(change, message):
    with pytest.raises(hyperspec.HyperspecError, match=message) as error:
        spectra(X).hs.fit_peaks([{"name": "G", "center": (40, 60), **change}])
    assert "'G'" in str(error.value)


def test_more_parameters_than_points_are_refused():
    with pytest.raises(hyperspec.HyperspecError, match="'G' has 4 free parameters"):
        spectra(X[:3], X[:3]).hs.fit_peaks([{"name": "G", "center": (0, 1)}])


@pytest.mark.parametrize("name", ["Gauss1", "Gauss2", "Gauss3", "Eckerle4"])
def test_nist_certified_values(data, name):
    path = data / "nist" / "strd" / f"{name}.dat"
    y, x = np.loadtxt(path, skiprows=60).T
    certified = np.loadtxt(path, skiprows=40, max_rows=3 if name == "Eckerle4" else 8, usecols=(4, 5))
    if name == "Eckerle4":
        fit = spectra(y, x).hs.fit_peaks([{"shape": "gaussian", "center": (400, 500)}], "none")
        terms = [("area", 0, (2 * np.pi) ** -0.5), ("hwhm", 0, (2 * LN2) ** -0.5), ("center", 0, 1)]
    else:
        peaks = [{"shape": "gaussian", "center": window} for window in ((50, 125), (130, 200))]
        fit = spectra(y, x).hs.fit_peaks(peaks, "exponential", background_origin=0)
        terms = [("background_offset", 0, 1), ("background_rate", 0, 1)]
        terms += [(n, k, f) for k in (0, 1) for n, f in (("height", 1), ("center", 1), ("hwhm", LN2**-0.5))]
    for column, (end, rtol) in enumerate((("", 1e-6), ("_stderr", 1e-4))):
        found = [fit[key + end].values.ravel()[k] * factor for key, k, factor in terms]
        np.testing.assert_allclose(found, certified[:, column], rtol=rtol)


def test_no_worse_than_prisma(data):
    from pybaselines.whittaker import asls

    folder = data / "synthetic" / "prisma"
    table = pd.read_csv(folder / "synthetic_dataset.csv", index_col=0).loc[402:1198]
    x, stored = table.index.values, json.loads((folder / "prisma_results.json").read_text())["results"]
    for name, theirs in stored.items():
        y = table[name].values - asls(table[name].values, lam=1e5, p=0.01)[0]
        peaks = [{"center": window, "hwhm": (6, 100)} for window in ((600, 700), (700, 800), (850, 950))]
        model = theirs["y_0"] + sum(mixed(x, *(theirs[f"{key}_{k}"] for key in "hpw")) for k in (1, 2, 3))
        assert spectra(y, x).hs.fit_peaks(peaks).rss.item() <= 1.001 * ((y - model) ** 2).sum(), name


def read_series(paths, low, high):
    tables = np.array([np.loadtxt(path, usecols=(0, 1)) for path in sorted(paths)])
    return spectra(tables[..., 1], tables[0, :, 0], "q").sel(q=slice(low, high))


def test_operando_lfp_matches_four_scipy_starts(data):
    ds = read_series((data / "xrd" / "operando-lfp").glob("*.xy"), 2.02, 2.22)
    windows = [(2.07, 2.10), (2.115, 2.145), (2.15, 2.18)]
    fit = ds.hs.fit_peaks(
        [{"shape": "pseudo_voigt", "center": w, "hwhm": (0.003, 0.03)} for w in windows], "linear"
    )
    bounds = np.array(
        [b for w in windows for b in ((0, np.inf), w, (0.003, 0.03))] + [(-np.inf, np.inf)] * 2
    ).T
    x, worse = ds.q.values, 0

    def residual(p, y):
        return mixed(x, *p[:9].reshape(3, 3).T[..., None], 0.5).sum(axis=0) + p[9] + p[10] * (x - 2.12) - y

    for y, rss in zip(ds.signal.values, fit.rss.values, strict=True):
        starts = [
            [v for low, _ in windows for v in (np.ptp(y) / 2, low + 0.03 * at, width)] + [y.min(), 0]
            for at, width in ((0.5, 0.01), (0.25, 0.005), (0.75, 0.005), (0.5, 0.02))
        ]
        fits = (
            least_squares(residual, s, bounds=bounds, args=(y,), x_scale="jac", ftol=1e-5) for s in starts
        )
        worse += rss > 1.01 * 2 * min(result.cost for result in fits)
    assert ds.sizes["spectrum"] == 99
    assert worse <= 1


def test_all_zero_operando_frames_disturb_nothing(data):
    ds = read_series((data / "xrd" / "operando-tio2").glob("*.chi"), 3.0, 3.7)
    peaks = [{"shape": "pseudo_voigt", "center": (3.2, 3.5)}]
    fit = ds.hs.fit_peaks(peaks, "linear")
    assert np.flatnonzero(fit.fit_status == 4).tolist() == [30, 31]
    others = ds.drop_isel(spectrum=[30, 31]).hs.fit_peaks(peaks, "linear")
    xr.testing.assert_equal(fit.drop_isel(spectrum=[30, 31]), others)
