"""`suggest_recipe`, and the commands that use it."""

import warnings

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import ndimage
from scipy.stats import spearmanr

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning
from hyperspec.cli import main
from hyperspec.cli.stacks import is_stack

pytestmark = pytest.mark.filterwarnings("error::hyperspec.HyperspecWarning")

Y, X = np.ogrid[:64, :72]
BALLS = [(20, 20, 15), (42, 48, 18), (50, 14, 9)]
THICKNESS = sum(np.sqrt(np.clip(r**2 - (Y - y) ** 2 - (X - x) ** 2, 0, None)) for y, x, r in BALLS) / 18
SHARE = 0.5 + 0.5 * np.sin(Y / 7) * np.cos(X / 9)
DIMS = ("energy", "y", "x")

NICKEL = np.r_[8290:8330:4, 8330:8366, 8366:8440:6].astype(float)
CARBON = np.r_[278:283:0.5, 283:291:0.25, 291:320:2]


def nickel_spectra():
    distance = NICKEL - np.array([[8341], [8343.5]])
    return NICKEL, 0.5 + np.arctan(distance / 1.5) / np.pi + 0.6 * np.exp(-(((distance - 9) / 5) ** 2))


def carbon_spectra():
    peaks = np.exp(-(((CARBON - np.array([[285.2], [288.5]])) / 0.5) ** 2))
    return CARBON, 0.5 + np.arctan(CARBON - 290) / np.pi + np.array([[1.5, 0.1], [0.3, 1.3]]) @ peaks


def stack(spectra, kind, *, share=SHARE, thickness=THICKNESS, jump=0.3, stray_light=0.0):
    energy, (first, second) = spectra
    rng = np.random.default_rng(0)
    net = jump * thickness * (first[:, None, None] * (1 - share) + second[:, None, None] * share)
    drift = np.cumsum(rng.normal(0, 0.25, (energy.size, 2)), axis=0)
    whole = net if kind == "fluorescence" else net + 0.2 * thickness
    moved = np.array(
        [ndimage.shift(a, d - drift[0], order=1, mode="nearest") for a, d in zip(whole, drift, strict=True)]
    )
    carbon_on_optics = 0.35 * np.exp(-(((energy - 284.7) / 1.5) ** 2))
    beam = 10_000 * (1 - carbon_on_optics)[:, None, None]
    counts = rng.poisson(beam * (10**-moved + stray_light) / (1 + stray_light))
    values = {"fluorescence": rng.poisson(1000 * moved + 0.3), "absorbance": -np.log10(counts / beam)}
    attrs = {"quantity": "absorbance"} if kind == "absorbance" else {}
    ds = xr.Dataset(
        {"signal": (DIMS, values.get(kind, counts).astype(np.float32), attrs)}, {"energy": energy}
    )
    return (
        ds.assign(flat=(DIMS, rng.poisson(beam, counts.shape).astype(np.float32))) if kind == "flats" else ds
    )


def rank_correlation(result, name, truth):
    valid = (result.valid & result[name].notnull()).values
    return spearmanr(result[name].values[valid], truth[valid])[0]


def entry(recipe, use):
    return next(step for step in recipe.steps if step["use"] == use)


@pytest.mark.parametrize("kind", ["flats", "counts", "absorbance", "fluorescence"])
def test_a_hard_edge_in_each_kind_of_stack(kind):
    ds = stack(nickel_spectra(), kind)
    out = hyperspec.suggest_recipe(ds).apply(ds)
    assert out.attrs["edge"] == "Ni K"
    assert out.valid.values[THICKNESS > 0.4].mean() > 0.95
    assert not out.valid.values[ndimage.maximum_filter(THICKNESS, 5) == 0].any()
    assert abs(rank_correlation(out, "ratio", SHARE)) > 0.9
    assert rank_correlation(out, "edge_energy", SHARE) > 0.8
    assert out.ratio_stderr.where(out.valid).median() < out.ratio.where(out.valid).std() / 2


def test_carbon_with_carbon_on_the_optics():
    ds = stack(carbon_spectra(), "counts")
    recipe = hyperspec.suggest_recipe(ds)
    out, ratio = recipe.apply(ds), entry(recipe, "ratio_map")
    assert out.attrs["edge"] == "C K"
    assert ratio["denominator"][0] < 285.2 < ratio["denominator"][1] < ratio["numerator"][0] < 288.5
    assert rank_correlation(out, "ratio", SHARE) > 0.95


def test_a_uniform_sample_is_called_so_and_shows_its_stray_light():
    ds = stack(nickel_spectra(), "flats", share=0, jump=0.7, stray_light=0.06)
    with pytest.warns(HyperspecWarning, match="The sample is uniform"):
        recipe = hyperspec.suggest_recipe(ds)
    assert entry(recipe, "absorbance")["stray_light"] == pytest.approx(0.06, abs=0.004)
    assert "# The sample is uniform" in recipe.to_toml()


def test_no_stray_light_is_assumed():
    assert "stray_light" not in entry(
        hyperspec.suggest_recipe(stack(nickel_spectra(), "flats", jump=0.7)), "absorbance"
    )


def test_bad_stacks_name_what_settles_them():
    with pytest.raises(HyperspecError, match=r"no edge between 8290 and 8438 eV.*edge="):
        hyperspec.suggest_recipe(stack(nickel_spectra(), "flats", jump=0))
    with pytest.raises(HyperspecError, match="has 4: too few"):
        hyperspec.suggest_recipe(stack(nickel_spectra(), "flats").isel(energy=[0, 20, 30, 50]))
    with pytest.raises(HyperspecError, match="energies="):
        hyperspec.suggest_recipe(stack(nickel_spectra(), "counts").rename(energy="channel"))
    covered = stack(nickel_spectra(), "counts", thickness=0.5 + THICKNESS / 2)
    with pytest.raises(HyperspecError, match=r"no empty area.*i0="):
        hyperspec.suggest_recipe(covered)
    i0 = xr.DataArray(np.full(NICKEL.size, 10_000), {"energy": NICKEL})
    assert (
        abs(rank_correlation(hyperspec.suggest_recipe(covered, i0=i0).apply(covered), "ratio", SHARE)) > 0.9
    )


def test_the_commands_on_a_descending_series(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    one = stack(nickel_spectra(), "flats").isel(energy=slice(None, None, -1))
    hyperspec.save(xr.concat([one, one], "time"), "stack.zarr")

    def command(*arguments):
        return CliRunner().invoke(main, arguments, catch_exceptions=False)

    assert "for the Ni K edge" in command("init", "txm", "stack.zarr").stdout
    assert command("auto", "stack.zarr", "-o", "out").exit_code == 0
    text = (tmp_path / "out/recipe.toml").read_text()
    assert text == (tmp_path / "txm.toml").read_text()
    assert all(step.rstrip().splitlines()[-1].startswith("# ") for step in text.split("[[step]]")[:-1])
    result = hyperspec.open_dataset("out/result.zarr").isel(time=1).compute()
    assert (
        abs(spearmanr(result.ratio.where(result.valid).values.ravel(), SHARE.ravel(), nan_policy="omit")[0])
        > 0.9
    )
    assert "ratio" in (tmp_path / "out/report.html").read_text("utf-8")
    assert "exists" in command("auto", "stack.zarr", "-o", "out").stderr
    assert "Only `hyperspec init txm`" in command("init", "serds", "stack.zarr").stderr


@pytest.mark.parametrize("name", ["71214078_FigS4", "71214098_FigS3"])
def test_real_iron_stacks(data, name):
    folder = data / "txm/als_stxm_fe" / name / "Aligned"
    raw = hyperspec.open_dataset(next(folder.glob("*.hdr"))).load()
    out = hyperspec.suggest_recipe(raw).apply(raw)
    assert out.attrs["edge"] == "Fe L3"
    absorbed = raw.hs.absorbance(i0=folder / "i0.xsp").signal
    means = [cube.where(out.valid).mean(["y", "x"]) for cube in (out.signal, absorbed)]
    assert xr.corr(*means) > 0.95
    white_line = out.signal.sel(energy=slice(707.5, 710)).mean("energy")
    assert (white_line.values[out.valid.values] < 0).mean() < 0.01
    if name.endswith("S3"):  # the large particle at the right holds no iron
        assert absorbed[0, 60:95, 125:].median() > 0.15 and not out.valid[60:95, 125:].any()


def test_a_series_that_is_uniform_at_each_moment_is_not_uniform():
    shares = [0, 0.2, 0.5, 1]
    series = xr.concat([stack(nickel_spectra(), "counts", share=share) for share in shares], "time")
    out = hyperspec.suggest_recipe(series).apply(series)
    assert abs(np.corrcoef(out.ratio.where(out.valid).median(["y", "x"]), shares)[0, 1]) > 0.99


def test_the_report_says_that_a_sample_is_uniform(tmp_path):
    hyperspec.save(stack(nickel_spectra(), "flats", share=0), tmp_path / "stack.zarr")
    with warnings.catch_warnings(action="always"):
        CliRunner().invoke(main, ["auto", str(tmp_path / "stack.zarr"), "-o", str(tmp_path / "out")])
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert "<h2>Warnings</h2><p>The sample is uniform" in page
    assert "outside the valid mask</td>" in page and "lost in noise</td>" not in page


def test_the_mask_favours_no_phase():
    energy = np.r_[2455:2467:1.5, 2467:2487:0.5, 2487:2521:2]
    lines = np.array([[0.4], [1]]) * np.exp(-0.5 * (energy - np.array([[2472.6], [2482.5]])) ** 2)
    steps = 0.1 * (1 + np.tanh((energy - np.array([[2475], [2485]])) / 2))
    ds = stack((energy, lines + steps), "flats", share=1.0 * (SHARE > 0.5), jump=0.8)
    out = hyperspec.suggest_recipe(ds).apply(ds)
    assert out.attrs["edge"] == "S K"
    assert out.valid.values[(THICKNESS > 0.4) & (SHARE < 0.5)].mean() > 0.95


def test_a_small_peak_below_the_edge_can_be_a_band():
    energy = np.r_[340:346:0.7, 346:354:0.15, 354:361:0.7]
    main, small = (
        sum(np.exp(-8 * (energy - at) ** 2) for at in pair) for pair in ((349.2, 352.5), (348, 351.3))
    )
    ds = stack((energy, np.array([main, main + 0.3 * small])), "absorbance", jump=0.8)
    recipe = hyperspec.suggest_recipe(ds)
    assert entry(recipe, "ratio_map")["pre_edge"][1] < 347.7
    assert abs(rank_correlation(recipe.apply(ds), "ratio", SHARE)) > 0.9


def test_a_scan_of_few_energies():
    energy = np.array([630, 634, 637, 640, 641.4, 643.2, 647, 653, 660])
    spectra = np.array([[0, 0, 0, 1, 0.45, 0.2, 0.07, 0.25, 0.1], [0, 0, 0, 0.1, 0.3, 0.8, 0.07, 0.3, 0.1]])
    ds = stack((energy, spectra), "flats", jump=0.8)
    out = hyperspec.suggest_recipe(ds).apply(ds)
    assert out.attrs["edge"] == "Mn L3"
    assert abs(rank_correlation(out, "ratio", SHARE)) > 0.9
    assert (out.normalization_status.values[out.valid.values] == 1).mean() > 0.95


def test_a_window_that_is_not_in_the_flats_is_taken_off():
    ds = stack(nickel_spectra(), "flats")
    ds["signal"] = ds.signal * 10 ** (-0.8 * (ds.energy / 8290) ** -3)
    recipe = hyperspec.suggest_recipe(ds)
    absorbance = hyperspec.Recipe(recipe.steps[:2]).apply(ds).signal
    np.testing.assert_allclose(absorbance[:, :4, 50:].mean(["y", "x"]), 0, atol=0.004)
    assert entry(recipe, "edge_energy")
    film = stack(nickel_spectra(), "flats", thickness=0.3 + THICKNESS)
    assert "empty" not in entry(hyperspec.suggest_recipe(film), "absorbance")


@pytest.mark.parametrize(("spectra", "jump"), [(carbon_spectra, 0.3), (nickel_spectra, 0.05)])
def test_a_field_that_is_full_of_sample_is_refused(spectra, jump):
    thickness = 0.7 + 0.15 * (np.sin(X / 5) + np.cos(Y / 8))
    with pytest.raises(HyperspecError, match="no empty area"):
        hyperspec.suggest_recipe(stack(spectra(), "counts", thickness=thickness, jump=jump))


def test_a_folder_with_a_file_for_each_frame_is_a_stack(data):
    assert is_stack(str(data / "txm/als_stxm_fe/71214098_FigS3/Aligned"), {})
    assert not is_stack(str(data / "txm/larch"), {})
