import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning

X = np.arange(1.0, 101)


def line(y=X, dim="raman_shift", x=X, **attrs):
    return xr.Dataset({"signal": (("spectrum", dim)[-np.ndim(y) :], y, attrs)}, {dim: x})


@pytest.mark.parametrize("method", ["savgol", "gaussian", "median", "whittaker"])
def test_smoothing_keeps_a_line_and_its_gap(method):
    y = np.where(X == 50, np.nan, X)
    assert_allclose(line(y).hs.smooth(method).signal[5:-5], y[5:-5])
    assert line((-1) ** X * (X == 50)).hs.smooth(method).signal.max() < 0.5


def test_smoothing_follows_the_definitions():
    y = np.random.default_rng(0).normal(size=100)
    runs = np.lib.stride_tricks.sliding_window_view
    assert_allclose(line(y).hs.smooth(points=5).signal[2:-2], runs(y, 5) @ [-3, 12, 17, 12, -3] / 35)
    assert_allclose(line(y).hs.smooth("median", points=5).signal[2:-2], np.median(runs(y, 5), axis=1))
    bell = np.exp(-(np.arange(-8, 9) ** 2) / 8)
    assert_allclose(line(y).hs.smooth("gaussian", sigma=2).signal[8:-8], runs(y, 17) @ bell / bell.sum())
    bends = np.diff(np.eye(100), 2, axis=0)
    for lam in (1e-6, 50):
        exact = np.linalg.solve(np.eye(100) + lam * bends.T @ bends, y)
        assert_allclose(line(y).hs.smooth("whittaker", lam=lam).signal, exact, atol=1e-8)


def test_ignored_parameters_are_named():
    with pytest.warns(HyperspecWarning, match="'gaussian' ignores points. It takes sigma"):
        line().hs.smooth("gaussian", points=11)
    with pytest.warns(HyperspecWarning, match="needs no source"):
        line(dim="q").hs.convert_axis("d", source=1.5)


@pytest.mark.parametrize("fwhm", [2, 2.5, 4, 12])
@pytest.mark.parametrize("lorentzian", [False, True])
def test_despike_spares_real_peaks_doublets_and_their_shot_noise(fwhm, lorentzian):
    rng = np.random.default_rng(0)
    first = rng.uniform(-2, 102, (2000, 1))  # some are cut by the ends
    u2 = (2 * (X - np.array([first, first + rng.uniform(2, 8, first.shape)])) / fwhm) ** 2
    peaks = 10 ** rng.uniform(1, 5, (2, 2000, 1)) * (1 / (1 + u2) if lorentzian else 0.5**u2)
    counts = rng.poisson(20 + peaks.sum(axis=0))
    for options in ({}, {"peak_points": fwhm, "max_points": 8}):
        result = line(counts).hs.despike(**options)
        assert (result.n_despiked > 0).sum() <= 2
    assert_array_equal((result.signal != counts).sum("raman_shift"), result.n_despiked)


@pytest.mark.parametrize("width", [1, 2, 3])
def test_despike_removes_spikes_and_nothing_else(width):
    rng = np.random.default_rng(width)
    clean = 300 * np.exp(-(((X - 50) / 20) ** 2)) + rng.normal(size=(500, 100))
    start = rng.integers(3, 100 - width, (500, 1))
    hit = (start <= X) & (start + width > X)
    result = line(clean + hit * rng.uniform(300, 5000, clean.shape)).hs.despike()
    assert_allclose(result.signal, clean, atol=8)
    assert_array_equal(result.signal.values[~hit], clean[~hit])


def test_rays_with_tails_go_once_real_peaks_are_known_to_be_wider():
    clean = np.random.default_rng(0).normal(size=100)
    ds = line(clean + np.convolve(X == 40, [60, 200, 170, 90, 30], "same"))
    assert ds.hs.despike().n_despiked == 0
    assert_allclose(ds.hs.despike(peak_points=6, max_points=6).signal, clean, atol=4)


def test_despike_on_real_repeats(data):
    """The other spectra of a well tell what is a ray, which `despike` does not use."""
    stored = np.load(data / "raman/sugars/high_snr.npz")
    counts, wells = stored["counts"], stored["well"]
    scale = np.median(counts, axis=1, keepdims=True)
    usual = np.empty(counts.shape)
    for well in np.unique(wells):
        usual[wells == well] = np.median((counts / scale)[wells == well], axis=0) * scale[wells == well]
    excess = (counts - usual) / (1.48 * np.median(abs(counts - usual), axis=0))
    changed = line(counts, x=stored["shift_cm1"]).hs.despike().signal.values != counts
    assert changed.sum() > 300 and (excess[changed] > 4).mean() > 0.98


def test_despike_on_sparse_counts_steps_gaps_ends_and_spared_lines():
    rng = np.random.default_rng(0)
    sparse = rng.poisson(0.05, (200, 100))
    assert_array_equal(line(sparse).hs.despike().signal, sparse)
    y = 500.0 * (X > 70) + rng.normal(size=100)
    y[40] = np.nan
    result = line(y + 900 * np.isin(X, (3, 20, 42))).hs.despike(spare=[(19, 21)])
    assert_allclose(result.signal, y + 900 * (X == 20), atol=4)
    assert_allclose(line(1 + 50.0 * (X == 9)).hs.despike().signal, 1)


def test_normalize():
    for method, norm in {"max": 100, "area": 4999.5, "vector": 338350**0.5, "snv": X.std(ddof=1)}.items():
        result = line(np.array([X, 0 * X, np.nan * X])).hs.normalize(method)
        assert_allclose(result.signal[0], (X - 50.5 * (method == "snv")) / norm)
        assert result.signal[1:].isnull().all()
    assert line().hs.normalize(window=(2, 4)).norm == 4
    assert line().hs.normalize(window=7.2).norm == 7
    assert line().hs.normalize("area", window=(2, 4)).norm == 6
    assert line(np.where(X == 5, np.inf, X)).hs.normalize().norm == 100


@pytest.mark.parametrize("direction", [1, -1])
def test_band_area_on_an_uneven_axis(direction):
    x = (X**1.2)[::direction]
    ds = line(3 + x + np.exp(-(((x - 120) / 10) ** 2)), x=x, units="counts")
    area = ds.hs.integrate_band((200, 50), background="linear").band_area
    assert_allclose(area, 10 * np.sqrt(np.pi), rtol=1e-4)
    assert area.units == "counts 1/cm"
    assert line().hs.integrate_band((4, 2)).band_area == 6


def test_absorbance_takes_its_scale_from_the_labels():
    assert_allclose(line().hs.transmittance_to_absorbance(percent=True).signal[[0, 9]], [2, 1])
    assert_allclose(line(X - 1, units="%").hs.transmittance_to_absorbance().signal[:2], [np.nan, 2])
    with pytest.warns(HyperspecWarning, match="labels signal as absorbance"):
        assert line(long_name="Absorbance").hs.transmittance_to_absorbance(percent=True).signal[0] == 2
    fraction = line(X / 100, units="1", long_name="Transmittance")
    assert_allclose(fraction.hs.transmittance_to_absorbance().signal[0], 2)


def test_repeats_leave_out_nan():
    mean = line(np.array([X, 3 * X, np.nan * X])).hs.average_repeats("spectrum")
    assert_allclose([mean.signal, mean.signal_std, mean.signal_stderr], [2 * X, 2**0.5 * X, X])
    assert (mean.n_repeats == 2).all()


@pytest.mark.parametrize("direction", [1, -1])
def test_resample_agrees_with_numpy(direction):
    rng = np.random.default_rng(0)
    x, y = np.cumsum(rng.uniform(0.1, 2, 100)), rng.normal(size=100)
    y[30] = np.nan
    new = np.r_[rng.uniform(-5, 115, 200), x]
    result = line(y[::direction], x=x[::direction]).hs.resample(new)
    assert_allclose(result.signal, np.interp(new, x, y, np.nan, np.nan))


def test_resample_by_spacing_or_onto_another_dataset():
    even = line(x=X / 10).hs.resample(spacing=0.1)
    assert_allclose([even.raman_shift * 10, even.signal], [X, X])
    other = line(x=X / 2 + 3)
    for axis in (other, other.raman_shift):
        assert_allclose(line().hs.resample(axis).signal, X / 2 + 3)


def test_calibration_from_positions_reports_what_is_left():
    assert_allclose(line().hs.calibrate_axis(measured=[1, 9], known=[2, 18], degree=1).raman_shift, 2 * X)
    axis = line().hs.calibrate_axis(measured=[10, 90], known=[11, 93]).raman_shift
    assert_allclose(axis, X + 2)
    assert_allclose(axis.calibration_residual, [1, -1])


def test_calibration_from_a_standard_spectrum():
    true, known = np.linspace(400, 1700, 1300), [620.9, 1001.4, 1602.3]
    y = 50 + sum(900 / (1 + ((true - center) / 3) ** 2) for center in known)
    standard = line(np.random.default_rng(0).normal(y, 2, (3, 1300)), x=1.002 * true + 1.5)
    result = standard.hs.calibrate_axis(known=known, standard=standard, search=20, degree=1)
    assert_allclose(result.raman_shift, true, atol=0.03)
    with pytest.raises(HyperspecError, match="no whole line within 20 of 1300"):
        standard.hs.calibrate_axis(known=[1300], standard=standard, search=20)


@pytest.mark.parametrize(
    ("dim", "value", "to", "attrs", "expected"),
    [
        ("wavelength", 547.157, "raman_shift", {"laser_wavelength": 532}, 520.7),
        ("wavenumber", 4000, "wavelength", {}, 2500),
        ("two_theta", 28.442, "d", {"xray_wavelength": 1.5406}, 3.1356),  # silicon 111
        ("two_theta", 28.442, "q", {"xray_wavelength": 1.5406}, 2.0038),
        ("q", 2.0038, "d", {}, 3.1356),
        ("binding_energy", 284.8, "kinetic_energy", {"source_energy": 1486.6}, 1201.8),
    ],
)
def test_conversions_there_and_back(dim, value, to, attrs, expected):
    ds = line(dim=dim, x=value + (X - 1) / 100)
    for there in (
        ds.assign_attrs(attrs).hs.convert_axis(to),
        ds.hs.convert_axis(to, source=next(iter(attrs.values()), None)),
    ):
        assert_allclose(there[to][0], expected, rtol=5e-5)
        assert_allclose(there.hs.convert_axis(dim)[dim], ds[dim])


def test_q_in_inverse_nanometres():
    ds = line(dim="q", x=("q", X, {"units": "1/nm"}))
    assert_allclose(ds.hs.convert_axis("d").d, 20 * np.pi / X)


def test_vamas_returns_to_its_stored_kinetic_energy(data):
    ds = hyperspec.open_dataset(data / "xps/pynxtools-xps/regular.vms")
    assert_allclose(ds.hs.convert_axis("kinetic_energy").kinetic_energy, ds.kinetic_energy)
    shifted = ds.hs.calibrate_axis(measured=[286], known=[285]).hs.convert_axis("kinetic_energy")
    assert_allclose(shifted.kinetic_energy, ds.kinetic_energy + 1)


@pytest.mark.parametrize(
    ("ds", "step", "options", "message"),
    [
        (line(), "smooth", {"points": 4}, "odd, from 3 to 100, not 4"),
        (line(), "smooth", {"degree": 7}, "from 0 to 6"),
        (line(), "despike", {"max_points": 0}, "max_points must be from 1"),
        (line(), "despike", {"spare": [(200, 300)]}, "spare=.*runs from 1 to 100"),
        (line(), "normalize", {"window": (200, 300)}, "^normalize: window=.*runs from 1 to 100"),
        (line(), "integrate_band", {"window": (2, 9), "name": "raman_shift"}, "another name"),
        (line(), "transmittance_to_absorbance", {}, "Set percent"),
        (line(units="%"), "transmittance_to_absorbance", {"percent": False}, "signal is in %"),
        (line(long_name="Absorbance"), "transmittance_to_absorbance", {}, "already"),
        (line(quantity="absorbance"), "transmittance_to_absorbance", {"percent": False}, "already"),
        (line(), "average_repeats", {"dim": "time"}, "single spectrum"),
        (line(X[None]), "average_repeats", {"dim": "spectra"}, "Did you mean 'spectrum'"),
        (line(), "resample", {}, "either axis"),
        (line(), "resample", {"axis": [200, 300]}, "runs from 1 to 100"),
        (line(), "resample", {"spacing": 0}, "must give from 2"),
        (line(), "resample", {"axis": line(dim="q")}, "Use convert_axis"),
        (line(), "calibrate_axis", {"known": [1]}, "either measured"),
        (line(), "calibrate_axis", {"known": [1, 2], "measured": [1]}, "Pair them"),
        (line(), "calibrate_axis", {"known": [1], "measured": [2], "degree": 1}, "one more line"),
        (line(), "calibrate_axis", {"known": [9, 1], "measured": [1, 9], "degree": 1}, "paired in order"),
        (line(), "convert_axis", {"to": "q"}, "converts to 'wavelength', not to 'q'"),
        (line(), "convert_axis", {"to": "wavelength"}, "laser's wavelength in nm"),
        (line(dim="q"), "convert_axis", {"to": "two_theta", "source": 1.5}, "92 points have no two_theta"),
        (line(dim="channel"), "convert_axis", {"to": "q"}, "axis="),
    ],
)
def test_mistakes_are_named(ds, step, options, message):
    with pytest.raises(HyperspecError, match=message):
        getattr(ds.hs, step)(**options)
