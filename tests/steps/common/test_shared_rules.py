"""Rules for all steps: second names, tables, names of results, replaced results, masks and windows."""

import warnings
from typing import Required, TypedDict

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning, Recipe
from hyperspec.steps import registry
from hyperspec.steps.registry import traits_of
from tests.steps.contract.cases_chemistry import NICKEL, mapped, nickel
from tests.steps.contract.test_contract import apply, cases

pytestmark = pytest.mark.filterwarnings("error::hyperspec.HyperspecWarning")

X = np.linspace(100, 200, 201)
BANDS = xr.DataArray(np.exp(-(((X - [[130], [170]]) / 4) ** 2)), {"compound": ["a", "b"], "raman_shift": X})
PEAKS = [{"name": "D", "center": (120, 140)}, {"name": "G", "center": (160, 180)}]
NOISE = 0.01


def spectra():
    noise = np.random.default_rng(0).normal(0, NOISE, (3, 4, X.size))
    return xr.Dataset(
        {"signal": (("y", "x", "raman_shift"), [1, 2] @ BANDS.values + noise)}, {"raman_shift": X}
    )


def fitted():
    return spectra().hs.fit_peaks(PEAKS, shape="gaussian")


@pytest.fixture
def own_steps(monkeypatch):
    monkeypatch.setattr(registry, "_steps", registry.all_steps())


def renamed_arguments(case):
    aliases = getattr(getattr(hyperspec, case.step), "aliases", {})
    return {own: alias for alias, own in aliases.items() if own in case.arguments}


@cases(renamed_arguments)
def test_a_second_name_works_in_a_recipe_whose_history_reruns(case):
    warnings.filterwarnings("ignore", "normalize_edge: ")  # a tiny, noisy stack
    ds, aliases = case.make(), renamed_arguments(case)
    entry = {"use": case.step, **{aliases.get(key, key): value for key, value in case.arguments.items()}}
    result = Recipe.from_toml(Recipe([entry]).to_toml()).apply(ds)
    xr.testing.assert_identical(result, apply(case, ds))
    xr.testing.assert_identical(Recipe(hyperspec.history(result)[-1:]).apply(ds), result)
    with pytest.raises(HyperspecError, match="is another name for"):
        Recipe([entry | case.arguments]).check()


def test_second_names_of_optional_and_positional_arguments():
    assert hyperspec.history(spectra().hs.fit_peaks(PEAKS, tol=1e-4))[-1]["tolerance"] == 1e-4
    with pytest.raises(HyperspecError, match="at is another name for window"):
        spectra().hs.band_image(130, at=170)
    with pytest.raises(HyperspecError, match="n_components is another name for components"):
        hyperspec.calibrate_pls(spectra(), None, components=2, n_components=2)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"use": "fit_peaks", "peaks": [{"name": "G", "centre": 1}]}, "peak 'G' has the unknown.*'center'"),
        ({"use": "fit_peaks", "peaks": [{}, {"hwhm": "2"}]}, "hwhm of the peak at place 2 must be a number,"),
        ({"use": "fit_peaks", "peaks": [{"name": "G", "hwhm": {"ratio": 2}}]}, "'G', the tie needs.*'tie'"),
        ({"use": "quantify_phases", "phases": [{"rir": 1}]}, "phase at place 1 needs the key 'name'"),
        ({"use": "quantify_phases", "phases": [{"name": "a", "rir": True}]}, "rir of the phase 'a' must be"),
        ({"use": "quantify_survey", "lines": [{"name": "O"}]}, "line 'O' needs the key 'window'"),
        ({"use": "select_zones", "zones": [{"angle": [0, np.nan]}]}, "angle of the zone.*pair of numbers"),
        ({"use": "region_means", "regions": [{"polygon": [1, 2, 3]}]}, "three or more corners"),
    ],
)
def test_a_recipe_has_its_tables_checked_before_any_data_is_read(entry, message):
    with pytest.raises(HyperspecError, match=message):
        Recipe([entry]).check()


def test_tables_take_numbers_as_names_and_arrays_as_numbers():
    fit = spectra().hs.fit_peaks([{"name": 130, "center": np.array([120, 140])}, {"center": (160, 180)}])
    assert list(fit.peak.values) == ["130", "peak_2"]
    zones = mapped().hs.select_zones([{"angle": mapped().ratio.quantile([0, 0.5])}])
    assert list(zones.zone.values) == ["zone 1"]


def test_a_step_of_ones_own_may_take_typed_tables(own_steps):
    class GainStage(TypedDict, total=False):
        factor: Required[float]
        note: str

    @hyperspec.step
    def amplify(ds: xr.Dataset, stages: list[GainStage]) -> xr.Dataset:
        return ds * np.prod([stage["factor"] for stage in stages])

    assert_allclose(amplify(BANDS, [{"factor": 2}, {"factor": 3, "note": None}]).signal, 6 * BANDS)
    with pytest.warns(HyperspecWarning, match="the gain stage at place 1 has the unknown key 'unit'"):
        assert_allclose(amplify(BANDS, [{"factor": 2, "unit": "dB"}]).signal, 2 * BANDS)


NAMING = {
    "ratio_map": {"numerator": 130, "denominator": 170},
    "band_image": {"window": 130},
    "color_composite": {"colors": {"r2": "red"}},
    "integrate_band": {"window": (120, 140)},
    "peak_ratio": {"numerator": "D", "denominator": "G"},
    "pointwise_covariance": {"first": "D", "second": "G", "along": "x"},
}


@pytest.mark.parametrize("step", NAMING)
def test_all_steps_take_the_same_names(step, tmp_path):
    def run(ds, name):
        return getattr(hyperspec, step)(ds, name=name, **NAMING[step])

    fit = fitted()
    for name in ("", "signal", "valid", "x", "raman_shift", "area"):
        with pytest.raises(HyperspecError, match=r"empty|taken"):
            run(fit, name)
    result = run(run(fit, "D/G"), "D/G")
    hyperspec.save(result, tmp_path / "out.zarr")
    stored = hyperspec.open_dataset(tmp_path / "out.zarr")
    assert set(stored.variables) == set(result.variables)
    assert_allclose(stored["D/G"], result["D/G"])


def test_both_residuals_survive_and_the_shared_name_warns():
    unmixed = (
        spectra().hs.unmix(BANDS).hs.fit_peaks(PEAKS, shape="gaussian").hs.fit_peaks(PEAKS, shape="gaussian")
    )
    assert_allclose(unmixed.residual, NOISE, rtol=0.2)
    with pytest.warns(HyperspecWarning, match="peak_model replaces 'residual' from unmix"):
        both = unmixed.hs.peak_model()
    assert_allclose(both.unmix_residual, NOISE, rtol=0.2)
    assert_allclose(both.fit_residual, both.signal - both.model, atol=1e-12)


def test_the_two_names_of_the_residual_are_one_array(tmp_path):
    curves = fitted().hs.peak_model()
    assert np.shares_memory(curves.residual.values, curves.fit_residual.values)
    lazy = fitted().chunk().hs.peak_model()
    assert lazy.residual.data.name == lazy.fit_residual.data.name
    hyperspec.save(lazy, tmp_path / "out.zarr")
    stored = hyperspec.open_dataset(tmp_path / "out.zarr")
    for name in ("residual", "fit_residual"):
        assert_allclose(stored[name], curves.signal - curves.model, atol=1e-12)


def test_a_result_in_a_released_store_is_not_replaced_in_silence():
    unmixed = fitted().hs.unmix(BANDS)
    del unmixed.residual.attrs["made_by"]
    with pytest.warns(HyperspecWarning, match="'residual' from an earlier step"):
        unmixed.hs.peak_model()


def test_sound_chains_replace_nothing():
    twice = spectra().hs.baseline("linear").hs.trim((110, 190)).hs.baseline("rubberband")
    assert twice.hs.trim((115, 185)).baseline.attrs["made_by"] == "baseline"
    masked = nickel().hs.mask_valid(8400, (0, 9)).hs.bin_pixels(2).hs.mask_edge_jump(**NICKEL)
    with pytest.warns(HyperspecWarning, match="mask_valid replaces 'valid' from mask_edge_jump"):
        masked.hs.mask_valid(8400, (0, 9))


def test_steps_inside_a_step_count_as_that_step(own_steps):
    @hyperspec.step
    def flatten(ds: xr.Dataset) -> xr.Dataset:
        return ds.hs.baseline("linear")

    flat = flatten(flatten(spectra()))
    with pytest.warns(HyperspecWarning, match="baseline replaces 'baseline', .* from flatten") as caught:
        flat.hs.baseline("linear")
    assert len(caught) == 1


def test_nan_in_a_mask_is_not_valid():
    ds = mapped()
    holed = ds.assign(valid=ds.valid.where(ds.valid))
    assert holed.hs.map_distribution().ratio_pixels == (ds.valid & ds.ratio.notnull()).sum()
    assert holed.hs.region_means().region_pixels == ds.hs.region_means().region_pixels


@pytest.mark.parametrize(
    "call",
    [
        lambda window: spectra().hs.integrate_band(window),
        lambda window: spectra().hs.normalize("area", window=window),
        lambda window: spectra().hs.band_image(window),
        lambda window: spectra().hs.ratio_map(130, window),
    ],
)
def test_a_band_that_is_cut_gives_a_warning(call):
    with pytest.warns(HyperspecWarning, match="160-240 reaches well past the data.*100 to 200"):
        call((160, 240))
    for whole in ((160, 201), (160, np.inf)):
        xr.testing.assert_equal(call(whole), call((160, 200)))


def test_arguments_without_effect_give_a_warning():
    with pytest.warns(HyperspecWarning, match="ignores background_origin"):
        spectra().hs.fit_peaks(PEAKS, background_origin=150)
    with pytest.warns(HyperspecWarning, match="across='cycle' is ignored"):
        mapped().hs.find_particles(529.1, across="cycle")


@pytest.mark.parametrize(
    ("i0", "per_spectrum"),
    [
        (np.full(X.size, 9.0), True),
        (BANDS[0] + 9, True),
        ({"x": (0, 1)}, False),
        (np.ones((3, 4), bool), False),
    ],
)
def test_a_call_and_its_history_have_the_same_traits(i0, per_spectrum):
    entry = hyperspec.history(spectra().hs.absorbance(i0=i0))[-1]
    assert traits_of(entry).per_spectrum == traits_of({**entry, "i0": i0}).per_spectrum == per_spectrum


def test_a_peak_is_called_as_its_name_prints():
    x = np.linspace(0, 10, 80)
    ds = xr.DataArray(sum(np.exp(-((x - c) ** 2) * 4) for c in (2, 5, 8)), {"q": x})
    names = [2.0, np.float32(5.1), (1, 0, 4)]
    peaks = [{"name": name, "center": (c - 1, c + 1)} for name, c in zip(names, (2, 5, 8), strict=True)]
    peaks[1]["hwhm"] = {"tie": 2.0}
    assert ds.hs.fit_peaks(peaks).peak.values.tolist() == ["2.0", "5.1", "(1, 0, 4)"]


def test_a_step_of_ones_own_may_narrow_the_mask(own_steps, recwarn):
    @hyperspec.step
    def first_only(ds):
        return ds.assign(valid=ds.valid.copy(data=[True, False]).drop_attrs())

    ds = xr.DataArray(np.ones((2, 5)), {"q": np.arange(5.0)}, ("x", "q")).hs.mask_valid(2, (0, 2))
    assert first_only(ds).valid.values.tolist() == [True, False]
    assert not recwarn.list
