import decimal
import json

import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning

pytestmark = pytest.mark.filterwarnings("ignore:The baseline cuts")
METHODS = "asls arpls airpls snip polynomial modpoly shirley linear rubberband tougaard"
X = np.linspace(280, 300, 600)


def dataset(values, x=X, dim="binding_energy"):
    return xr.Dataset({"signal": (("spectrum", dim), np.atleast_2d(values))}, {dim: x})


def noisy(count=20, x=X):
    rng = np.random.default_rng(1)
    peaks = rng.uniform(50, 200, (count, 1)) / (1 + ((x - rng.uniform(285, 295, (count, 1))) / 0.3) ** 2)
    return 100 + 20 * np.sin(x / 5) + peaks + rng.normal(0, 1, peaks.shape)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((m, {"lam": lam}) for m in ("asls", "arpls", "airpls") for lam in (1e2, 1e4, 1e6)),
        ("asls", {"p": 0.2, "max_iter": 2}),
        ("snip", {"half_window": 1}),
        ("snip", {"half_window": 40}),
        ("snip", {"half_window": 40, "decreasing": True, "smooth_half_window": 3}),
        ("modpoly", {"degree": 5}),
    ],
)
def test_agrees_with_pybaselines(method, options):
    peer = getattr(pytest.importorskip("pybaselines").Baseline(X), method)
    renamed = {
        {"half_window": "max_half_window", "degree": "poly_order"}.get(k, k): v for k, v in options.items()
    }
    values = noisy()
    result = dataset(values).hs.baseline(method, **options)
    expected = [peer(y, **renamed)[0] for y in values]
    np.testing.assert_allclose(result.baseline, expected, rtol=0, atol=1e-6 * np.ptp(values, axis=1).min())
    np.testing.assert_allclose(result.signal + result.baseline, values)


def precise_asls(y, lam, p):
    """Banded Gaussian elimination with 60 digits."""
    n, number = len(y), decimal.Decimal
    finite = np.isfinite(y)
    weights, y = finite * 1.0, np.nan_to_num(y)
    with decimal.localcontext(prec=60):
        for _ in range(51):
            band = [[number(w), number(0), number(0)] for w in weights] + [[number(0)] * 3 for _ in range(2)]
            z = [number(w) * number(v) for w, v in zip(weights, y, strict=True)] + [number(0)] * 2
            for i in range(n - 2):
                for row, offset, value in (
                    (0, 0, 1),
                    (0, 1, -2),
                    (0, 2, 1),
                    (1, 0, 4),
                    (1, 1, -2),
                    (2, 0, 1),
                ):
                    band[i + row][offset] += number(lam) * value
            for i in range(n):
                for j in (1, 2):
                    factor = band[i][j] / band[i][0]
                    z[i + j] -= factor * z[i]
                    for k in range(j, 3):
                        band[i + j][k - j] -= factor * band[i][k]
            for i in reversed(range(n)):
                z[i] = (z[i] - band[i][1] * z[i + 1] - band[i][2] * z[i + 2]) / band[i][0]
            fit = np.array(z[:n], float)
            previous, weights = weights, np.where(y > fit, p, 1 - p) * finite
            if (previous == weights).all():
                break
    return fit


@pytest.mark.parametrize("lam", [1, 1e7, 1e10, 1e14, 1e18])
def test_any_stiffness_matches_a_precise_solve(lam):
    x = np.linspace(280, 300, 2000)
    y = noisy(1, x)[0]
    y[[0, 1, 700, 701, 702, -1]] = np.nan
    result = dataset(y, x).hs.baseline("asls", lam=lam, p=0.001)
    np.testing.assert_allclose(result.baseline[0], precise_asls(y, lam, 0.001), rtol=0, atol=1e-7)


def test_prisma_baseline_sums(data):
    folder = data / "synthetic/prisma"
    table = np.loadtxt(folder / "synthetic_dataset.csv", delimiter=",", skiprows=1)
    stored = json.loads((folder / "prisma_results.json").read_text())["results"]
    result = dataset(table[:, 1:].T, table[:, 0]).hs.trim((402, 1198)).hs.baseline("asls", lam=1e5, p=0.01)
    for name, entry in stored.items():
        total = result.baseline[int(name.split("_")[1])].sum().item()
        assert total == pytest.approx(entry["baseline_sum"], rel=1e-8)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("dim", ["binding_energy", "kinetic_energy"])
def test_shirley_matches_avantage(data, dim, direction):
    book = pytest.importorskip("openpyxl").load_workbook(data / "xps/khervefitting/Hard_carbon_Thermo.xlsx")
    rows = [(row[0], row[2], row[6]) for row in list(book["O1s Scan"].values)[16:] if row[6]]
    x, y, vendor = np.array(rows, float)[::direction].T
    x = x if dim == "binding_energy" else 1486.6 - x
    result = dataset(y, x, dim).hs.baseline("shirley", end_levels=vendor[[x.argmin(), x.argmax()]])
    np.testing.assert_allclose(result.baseline[0], vendor, rtol=0, atol=2)


@pytest.mark.parametrize("method", ["shirley", "tougaard"])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("dim", ["binding_energy", "kinetic_energy"])
def test_xps_backgrounds_recover_their_own_model(method, direction, dim):
    from scipy.special import erf

    peak = 100 * np.exp(-((X - 288) ** 2))
    truth = 50 + 10 * (1 + erf(X - 288))
    if method == "tougaard":
        loss = np.maximum(X[:, None] - X, 0)
        cross_section = 2866 * loss / (1643 + loss**2) ** 2 * (X[1] - X[0])
        truth = 50 + np.linalg.solve(np.eye(X.size) - cross_section, cross_section @ peak)
    x = X if dim == "binding_energy" else 1486.6 - X
    result = dataset((peak + truth)[::direction], x[::direction], dim).hs.baseline(method, end_points=1)
    np.testing.assert_allclose(result.baseline[0], truth[::direction], atol=0.005)
    assert result.baseline_status == 1


def test_shirley_without_a_peak_is_flagged():
    with pytest.warns(UserWarning, match="No Shirley background fits"):
        result = dataset(X - 50 * np.exp(-((X - 290) ** 2) / 9)).hs.baseline("shirley")
    assert result.baseline_status == 2


def test_polynomial_in_windows_skips_nan():
    values = noisy(3)
    values[1, 5:30] = np.nan
    result = dataset(values).hs.baseline("polynomial", degree=4, windows=[(280, 284), (300, 296)])
    for y, fit in zip(values, result.baseline, strict=True):
        used = ((X <= 284) | (X >= 296)) & np.isfinite(y)
        np.testing.assert_allclose(fit, np.polynomial.Polynomial.fit(X[used], y[used], 4)(X))


def test_rubberband_linear_and_compressed_snip():
    peer = pytest.importorskip("pybaselines").Baseline(X)
    y = noisy(1)[0]
    np.testing.assert_allclose(dataset(y).hs.baseline("rubberband").baseline[0], peer.rubberband(y)[0])
    clipped = peer.snip(np.log(np.log(np.sqrt(y + 1) + 1) + 1), 30)[0]
    result = dataset(y).hs.baseline("snip", half_window=30, lls=True)
    np.testing.assert_allclose(result.baseline[0], (np.exp(np.exp(clipped) - 1) - 1) ** 2 - 1)
    line = dataset(3 * X + 90 * np.exp(-((X - 290) ** 2))).hs.baseline("linear")
    np.testing.assert_allclose(line.baseline[0], 3 * X)


def test_over_subtraction_counts_points_beyond_the_noise():
    values = np.random.default_rng(2).normal(0, 1, (2, X.size))
    values[1, 240:360] -= 30
    with pytest.warns(HyperspecWarning, match="1 of 2 spectra"):
        result = dataset(values).hs.baseline("polynomial", degree=0, windows=[(280, 285)])
    np.testing.assert_allclose(result.over_subtraction, [0, 0.2], atol=0.01)


def test_a_run_on_lazy_data_warns_of_over_subtraction(tmp_path):
    values = np.random.default_rng(2).normal(0, 1, (4, X.size))
    values[1, 240:360] -= 30
    hyperspec.save(dataset(values), tmp_path / "in.zarr")
    recipe = tmp_path / "recipe.toml"
    recipe.write_text('[[step]]\nuse = "baseline"\nmethod = "linear"\nend_points = 100')
    with pytest.warns(HyperspecWarning, match="cuts into 25% of the spectra"):
        hyperspec.run(recipe, tmp_path / "in.zarr", tmp_path / "out.zarr")


@pytest.mark.parametrize("method", ["asls", "arpls", "airpls"])
def test_a_spectrum_gives_the_same_bits_in_any_lane_and_batch(method):
    values = noisy(500)
    together = dataset(values).hs.baseline(method).baseline
    for row in (0, 13, 499):
        np.testing.assert_array_equal(dataset(values[row]).hs.baseline(method).baseline[0], together[row])


@pytest.mark.parametrize("method", METHODS.split())
def test_bad_spectra_affect_only_themselves(method):
    values = noisy()
    clean = dataset(values.copy()).hs.baseline(method)
    values[0], values[1], values[2], values[3, 100:103] = np.nan, 0, 7, (np.nan, np.inf, -np.inf)
    result = dataset(values).hs.baseline(method)
    assert result.baseline_status.values[:3].tolist() == [3, 1, 1]
    assert result.baseline[0].isnull().all()
    np.testing.assert_allclose(result.signal[1:3], 0, atol=1e-10)
    assert (result.over_subtraction[1:3] == 0).all()
    np.testing.assert_allclose(result.baseline[3], clean.baseline[3], atol=2)
    np.testing.assert_allclose(result.baseline[4:], clean.baseline[4:], rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "als"}, "method must be"),
        ({"lam": 0}, "lam must be above 0"),
        ({"p": 1}, "between 0 and 1"),
        ({"max_iter": -1}, "max_iter"),
        ({"method": "snip", "lam": 10}, "does not use lam"),
        ({"method": "snip", "half_window": 300}, "at most 299"),
        ({"method": "polynomial", "windows": [(0, 1)]}, "runs from 280"),
        ({"method": "polynomial", "windows": []}, "needs 3 points"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(HyperspecError, match=message):
        dataset(noisy(1)).hs.baseline(**options)


def test_end_points_beside_end_levels_are_named():
    with pytest.warns(HyperspecWarning, match="end_points has no effect"):
        dataset(noisy(1)).hs.baseline("shirley", end_levels=(80, 90), end_points=9)


def test_an_unordered_axis_is_refused():
    with pytest.raises(HyperspecError, match="merge_points"):
        dataset(noisy(1), np.roll(X, 3)).hs.baseline()


def test_trim_is_closed_and_takes_either_order():
    result = hyperspec.trim(dataset(np.arange(6.0), np.arange(6.0)), (4, 2))
    assert result.signal.values.tolist() == [[2, 3, 4]]
