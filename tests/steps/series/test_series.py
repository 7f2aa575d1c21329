import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec.pipeline.recipe import load_recipe
from tests.steps.peaks.test_fit_peaks import X, mixed, noise, spectra

PAIR = [{"name": "a", "center": (40, 48)}, {"name": "b", "center": (48.5, 56)}]
START = np.datetime64("2025-07-02T19:00", "ns")
SECOND = np.timedelta64(1, "s")


@pytest.mark.parametrize(("quantity", "truth"), [("height", 10 / 6), ("area", 40 / 30)])
def test_ratio_errors_match_the_scatter_of_overlapping_peaks(quantity, truth):
    fit = spectra(mixed(X, 10, 45, 4) + mixed(X, 6, 52, 5) + noise(0.05, 3000)).hs.fit_peaks(PAIR)
    out = fit.hs.peak_ratio("a", "b", quantity=quantity)
    assert 0.93 < (abs(out.peak_ratio - truth) < 1.96 * out.peak_ratio_stderr).mean() < 0.97
    observed = np.corrcoef(fit[quantity].values.T)
    np.testing.assert_allclose(fit[f"{quantity}_correlation"].mean("spectrum"), observed, atol=0.03)
    with pytest.warns(hyperspec.HyperspecWarning, match="independent"):
        naive = fit.drop_dims("other_peak").hs.peak_ratio("a", "b", quantity=quantity)
    assert naive.peak_ratio_stderr.mean() < 0.85 * out.peak_ratio_stderr.mean()


def test_a_tied_ratio_is_exact_and_a_missing_denominator_gives_nan():
    y = mixed(X, 10, 45, 4) + noise(0.05)
    tied = spectra(y).hs.fit_peaks([PAIR[0], {**PAIR[1], "height": {"tie": "a", "ratio": 0.5}}])
    ratio = tied.hs.peak_ratio("a", "b")
    assert ratio.peak_ratio.item() == pytest.approx(2)
    assert ratio.peak_ratio_stderr < 1e-5
    absent = spectra(y).hs.fit_peaks([PAIR[0], {"name": "b", "center": (70, 80), "hwhm": (2, 5)}])
    assert absent.hs.peak_ratio("a", "b").peak_ratio.isnull()
    assert abs(absent.hs.peak_ratio("b", "a").peak_ratio) < 0.01


def test_covariance_is_the_product_of_centred_differences():
    ds = xr.Dataset({"a": ("x", [0, 1, 4, 9, 16]), "b": ("x", [5, 3, 1, 3, 5])})
    assert ds.hs.pointwise_covariance("a", "b").covariance.values.tolist() == [-2, -4, 0, 12, 14]
    rolled = ds.hs.pointwise_covariance("a", "b", window=3).covariance
    np.testing.assert_allclose(rolled, [-3, -2, 8 / 3, 26 / 3, 13])


def centres(value, error, units):
    return xr.Dataset({"center": ("peak", [value], {"units": units}), "center_stderr": ("peak", [error])})


def test_d_spacing_of_silicon():
    spacing = 5.43102 / 3**0.5
    angle = centres(28.4419, 0.01, "degree").assign_attrs(xray_wavelength=1.540593).hs.d_spacing()
    assert angle.d_spacing.item() == pytest.approx(spacing, rel=1e-5)
    moved = centres(28.4519, 0, "degree").hs.d_spacing(1.540593)
    assert angle.d_spacing_stderr.item() == pytest.approx((angle - moved).d_spacing.item(), rel=1e-3)
    for q, units in ((2.00382, "1/angstrom"), (20.0382, "1/nm")):
        found = centres(q, q / 1000, units).hs.d_spacing()
        np.testing.assert_allclose([found.d_spacing[0], 1000 * found.d_spacing_stderr[0]], spacing, rtol=1e-5)


def log():
    time = np.array([0.0, 100, 200, 1200])
    variables = {"voltage": ("time", 3 + time / 1000, {"units": "V"}), "cycle": ("time", [1, 1, 2, 3])}
    return xr.Dataset(variables, {"time": time, "timestamp": ("time", START + time.astype(int) * SECOND)})


def series(**coords):
    return spectra(np.ones((4, X.size))).assign_coords(coords)


SECONDS = np.array([-60, 180, 420, 1260])
EXPECTED = [np.nan, 3.18, 3.42, np.nan]


@pytest.mark.parametrize(
    ("coords", "options"),
    [
        ({"time": ("spectrum", SECONDS)}, {}),
        ({"time": ("spectrum", SECONDS / 60, {"units": "min"})}, {}),
        ({"time": ("spectrum", SECONDS * SECOND)}, {}),
        ({"time": ("spectrum", SECONDS - 600)}, {"offset": 600}),
        ({"time": ("spectrum", SECONDS + 60), "timestamp": ("spectrum", START + SECONDS * SECOND)}, {}),
        ({"time": ("spectrum", SECONDS + 60)}, {"start": "2025-07-02 18:59"}),
        ({"number": ("spectrum", [1, 5, 9, 23])}, {"time": "number", "interval": 60, "offset": -60}),
    ],
)
def test_a_log_is_joined_by_elapsed_time_or_date(coords, options):
    joined = series(**coords).hs.join_log(log(), **options)
    np.testing.assert_allclose(joined.coords["voltage"], EXPECTED)
    np.testing.assert_array_equal(joined.coords["cycle"], [np.nan, 1, 2, np.nan])
    assert joined.voltage.units == "V"


def test_gaps_intervals_and_a_log_that_misses_the_series():
    joined = series().hs.join_log(log(), interval=100, max_gap=500, variables=["voltage"], prefix="cell_")
    np.testing.assert_allclose(joined.cell_voltage, [3, 3.1, 3.2, np.nan])
    assert joined.time.values.tolist() == [0, 100, 200, 300]
    with pytest.warns(hyperspec.HyperspecWarning, match="No spectrum lies within"):
        assert series().hs.join_log(log(), interval=1, offset=5000).voltage.isnull().all()


def test_a_recipe_finds_its_log_beside_it(tmp_path):
    (tmp_path / "furnace.csv").write_text("time (min),temperature (°C)\n0,25\n10,35\n20,45\n", "utf-8")
    (tmp_path / "r.toml").write_text('[[step]]\nuse = "join_log"\nlog = "furnace.csv"\ninterval = 300')
    np.testing.assert_allclose(load_recipe(tmp_path / "r.toml").apply(series()).temperature, [25, 30, 35, 40])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: series().hs.peak_ratio("a", "b"), "Run fit_peaks first"),
        (lambda: spectra(X).hs.fit_peaks(PAIR).hs.peak_ratio("a", "c"), "no fitted peak 'c'"),
        (lambda: spectra(X).hs.fit_peaks(PAIR).hs.peak_ratio("a", "b", name="area"), "taken"),
        (lambda: series().hs.pointwise_covariance("signal", "signal"), "along="),
        (lambda: series().hs.pointwise_covariance("signal", "signal", window=2), "odd"),
        (lambda: centres(20, 1, "degree").hs.d_spacing(), "Give the wavelength"),
        (lambda: centres(2, 1, "1/angstrom").hs.d_spacing(1.54), "needs no wavelength"),
        (lambda: centres(2, 1, "1/cm").hs.d_spacing(1.54), "must be angles"),
        (lambda: series().hs.join_log(log()), "give interval"),
        (lambda: series().hs.join_log(log().isel(time=[1, 0]), interval=1), "backwards"),
        (lambda: series().hs.join_log(log(), interval=1, variables=["volts"]), "Did you mean"),
        (lambda: series().hs.join_log(log(), interval=1, start="noon"), "start must be"),
        (lambda: series().hs.join_log("absent.csv", interval=1), "absent.csv"),
        (lambda: series(time=("spectrum", SECONDS, {"units": "1"})).hs.join_log(log()), "is no time"),
    ],
)
def test_mistakes_are_refused(call, message):
    with pytest.raises(hyperspec.HyperspecError, match=message):
        call()
