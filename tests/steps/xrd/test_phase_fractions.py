import json

import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecError
from hyperspec.simulate import powder

PHASES = powder.phases()
WINDOWS = [{key: phase[key] for key in ("name", "window")} for phase in PHASES]
MIX = np.array([0.2, 0.5, 0.3])
KNOWN = {"corundum": 0.2, "zincite": 0.5, "fluorite": 0.3}


def covered(result, name, truth):
    return (abs(result[name] - truth) < 1.96 * result[f"{name}_stderr"]).mean("spectrum").values


@pytest.mark.parametrize("order", [1, -1])
def test_noiseless_areas_and_fractions_on_an_uneven_axis(order):
    ds = powder.pattern(MIX, seed=None).isel(two_theta=np.flatnonzero(np.arange(1501) % 7)[::order])
    result = ds.hs.quantify_phases(PHASES)
    np.testing.assert_allclose(result.intensity, 1000 * MIX * [1, 2.7, 3.3], rtol=2e-3)
    np.testing.assert_allclose(result.weight_fraction, MIX, atol=1e-3)
    assert result.intensity.units == "counts degree"


@pytest.mark.parametrize("noise", [{}, {"weights": "poisson"}, {"sigma": "sd"}])
def test_errors_cover_the_truth(noise):
    truth = np.array([0.2, 0.45, 0.05])
    ds = powder.pattern(np.tile(truth, (1500, 1))).assign(sd=powder.pattern(truth, seed=None).signal ** 0.5)
    result = ds.hs.quantify_phases(PHASES, internal_standard={"corundum": 0.2}, **noise)
    for share in (
        *covered(result, "weight_fraction", truth / truth.sum()),
        *covered(result, "absolute_fraction", truth / 0.8)[1:],
        covered(result, "amorphous_fraction", 0.3 / 0.8),
    ):
        assert 0.92 < share < 0.97


def test_errors_of_the_ratios_are_propagated():
    phases = [{**PHASES[0], "rir_stderr": 0.1}, PHASES[1]]
    result = powder.pattern([0.5, 0.5, 0], seed=None, counts=1e7).hs.quantify_phases(
        phases, weights="poisson"
    )
    np.testing.assert_allclose(result.weight_fraction_stderr, 0.5 * 0.5 * 0.1, rtol=1e-3)


def test_blank_flat_and_broken_patterns_have_no_composition():
    ds = powder.pattern([*np.zeros((500, 3)), MIX, [0, 1, 0]])
    ds.signal[0], ds.signal[1], ds.signal[2] = 0, 7.3, np.linspace(1, 2, 1501)
    ds.signal[500].loc[43.3:43.4] = np.nan
    result = ds.hs.quantify_phases(PHASES, internal_standard={"corundum": 0.2})
    assert result.weight_fraction_status.values.tolist() == [2] * 500 + [3, 1]
    assert result.weight_fraction[:501].isnull().all()
    assert result.amorphous_fraction.isnull().all()  # no pattern shows the standard
    assert result.phase_detected[501].values.tolist() == [False, True, False]
    assert result.weight_fraction[501].min() >= 0


@pytest.fixture(scope="module")
def overlapping():
    x = np.linspace(28, 34, 301)
    lines = ((30.0, 300), (30.2, 200), (33.0, 500))
    clean = 5 + sum(a * np.exp(-0.5 * ((x - at) / 0.1) ** 2) / (0.1 * np.sqrt(2 * np.pi)) for at, a in lines)
    noisy = clean + np.random.default_rng(1).normal(0, 10, (400, x.size))
    ds = xr.Dataset({"signal": (("spectrum", "two_theta"), noisy)}, {"two_theta": x})
    peaks = [{"name": str(at), "center": (at - 0.09, at + 0.09)} for at, _ in lines]
    return ds.hs.fit_peaks(peaks, shape="gaussian")


@pytest.mark.parametrize(
    ("last", "quantity"),
    [({"peak": "33.0"}, "area"), ({"peak": "33.0"}, "height"), ({"window": (32.3, 33.7)}, "area")],
)
def test_fitted_peaks_with_their_correlation(overlapping, last, quantity):
    phases = [{"name": "c", "rir": 5, **last}, {"name": "a", "peak": "30.0", "rir": 1}]
    phases.append({"name": "b", "peak": ["30.2"], "rir": 2})
    result = overlapping.hs.quantify_phases(phases, quantity=quantity)
    np.testing.assert_allclose(result.weight_fraction.mean("spectrum"), [0.2, 0.6, 0.2], atol=0.003)
    scatter = result.weight_fraction.std("spectrum")
    np.testing.assert_allclose(result.weight_fraction_stderr.mean("spectrum"), scatter, rtol=0.15)


def test_peaks_of_one_phase_add_up_and_need_no_signal(overlapping):
    phases = [{"name": "a", "peak": ["30.0", "30.2"], "rir": 1}, {"name": "c", "peak": "33.0", "rir": 1}]
    result = overlapping.drop_vars("signal").hs.quantify_phases(phases)
    np.testing.assert_allclose(result.intensity.mean("spectrum"), 500, rtol=0.003)
    np.testing.assert_allclose(
        result.intensity_stderr.mean("spectrum"), result.intensity.std("spectrum"), 0.15
    )


def test_calibration_recovers_the_ratios_and_its_errors_count():
    measured = hyperspec.calibrate_phases(powder.pattern([MIX] * 20), WINDOWS, KNOWN, reference="zincite")
    np.testing.assert_allclose([phase["rir"] for phase in measured], np.array([1, 2.7, 3.3]) / 2.7, rtol=0.01)
    sample = powder.pattern([0.4, 0.3, 0.3], seed=None, counts=1e7)
    results = [
        sample.hs.quantify_phases(
            hyperspec.calibrate_phases(powder.pattern(MIX, seed=seed), WINDOWS, KNOWN), weights="poisson"
        )[["weight_fraction", "weight_fraction_stderr"]]
        for seed in range(40)
    ]
    results = xr.concat(results, "run")
    np.testing.assert_allclose(
        results.weight_fraction_stderr.mean("run"), results.weight_fraction.std("run"), 0.3
    )


def test_a_second_run_leaves_nothing_stale():
    first = powder.pattern(MIX).hs.quantify_phases(PHASES, internal_standard={"corundum": 0.1})
    assert not {"amorphous_fraction", "absolute_fraction"} & set(first.hs.quantify_phases(PHASES[1:]))


@pytest.mark.parametrize(
    ("phases", "options", "message"),
    [
        ([PHASES[0], *WINDOWS[1:]], {}, "no RIR for 'zincite', 'fluorite'"),
        ([{**PHASES[0], "rir": 0}], {}, "RIR of 'corundum' must be a number above zero"),
        ([{**PHASES[0], "RIR": 1}], {}, "unknown key 'RIR'"),
        ([], {}, "empty"),
        ([PHASES[0], PHASES[0]], {}, "Two phases are called"),
        ([PHASES[0], {**PHASES[0], "name": "b"}], {}, "lines overlap"),
        ([{"name": "a", "rir": 1}], {}, "window or else a peak"),
        ([{"name": "a", "rir": 1, "window": 43.4}], {}, "pair of axis positions"),
        ([{"name": "a", "rir": 1, "window": (60, 61)}], {}, "'a'.*runs from 20 to 50"),
        ([{"name": "a", "rir": 1, "window": (49.4, 50.6)}], {}, "past the data"),
        ([{"name": "a", "rir": 1, "peak": "x"}], {}, "Run fit_peaks first"),
        (PHASES, {"quantity": "height"}, "needs a fitted peak"),
        (PHASES, {"end_points": 40}, "end_points must be from 1 to 20"),
        (PHASES, {"internal_standard": {"corundum": 20}}, "between 0 and 1"),
        (PHASES, {"internal_standard": {"silicon": 0.2}}, "'silicon' is none of the phases"),
    ],
)
def test_bad_phases(phases, options, message):
    with pytest.raises(HyperspecError, match=message):
        powder.pattern(MIX).hs.quantify_phases(phases, **options)


@pytest.mark.parametrize(
    ("mixture", "fractions", "message"),
    [
        (MIX, {**KNOWN, "zincite": 0.4}, "'zincite'.* sum to 0.9"),
        (MIX, {"corundum": 0.5, "zincite": 0.5}, "no weight fraction for 'fluorite'"),
        ([0, 0.5, 0.5], KNOWN, "no clear line of 'corundum'"),
    ],
)
def test_bad_calibrations(mixture, fractions, message):
    with pytest.raises(HyperspecError, match=message):
        hyperspec.calibrate_phases(powder.pattern(mixture), WINDOWS, fractions)


def test_round_robin_powders_within_one_percent(data):
    entries = json.loads((data / "manifest.json").read_text())
    entries = entries["files"] if isinstance(entries, dict) else entries
    weighed = {entry["file"]: entry.get("weighed_wt_percent") for entry in entries}

    def sample(name):
        file = f"xrd/iucr-qpa/cpd-{name}.prn"
        return hyperspec.open_dataset(data / file, axis="two_theta"), weighed[file]

    known, percent = sample("1g")
    phases = hyperspec.calibrate_phases(
        known, WINDOWS, {name: value / 100 for name, value in percent.items()}
    )
    for name in ("1a", "1b", "1c"):
        ds, percent = sample(name)
        found = 100 * ds.hs.quantify_phases(phases).weight_fraction.to_series()
        assert found.to_dict() == pytest.approx(percent, abs=1)
