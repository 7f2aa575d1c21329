"""Normalisation that fails: its status and warnings, L edges, and means of a normalised cube."""

import warnings

import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecWarning
from hyperspec.pipeline.workflows import shipped_file
from hyperspec.steps.common.means import valid_mean
from hyperspec.viz.app.settings import Settings
from hyperspec.viz.contents import Contents, Layer
from hyperspec.viz.reporting.totals import add_up
from hyperspec.viz.source import Source

pytestmark = pytest.mark.filterwarnings("error::hyperspec.HyperspecWarning")

ENERGY = np.r_[700:705:0.25, 705:715:0.2, 715:730.1:0.5]
EDGE = {"pre": (700, 704), "post": (720, 730)}
FLAT = {**EDGE, "pre_degree": 0, "post_degree": 0}
STEP = 1.0 * (ENERGY > 708)
LINE = np.exp(-0.5 * ((ENERGY - 709.5) / 0.8) ** 2)


def stack(spectrum, thickness, noise=0.01):
    values = 0.2 + spectrum[:, None, None] * thickness
    values = values + np.random.default_rng(0).normal(0, noise, values.shape)
    return xr.Dataset({"signal": (("energy", "y", "x"), values)}, {"energy": ENERGY})


def quietly(ds, **options):
    with warnings.catch_warnings(action="ignore", category=HyperspecWarning):
        return ds.hs.normalize_edge(**options)


def thin_and_thick():
    return stack(STEP + LINE, np.linspace(0, 0.3, 400).reshape(20, 20))


def normalised_mean(ds):
    """By NumPy: the mean first, and then two lines."""
    mean = ds.signal.mean(["y", "x"]).values
    pre, post = (
        np.polyval(np.polyfit(ENERGY[w], mean[w], 1), ENERGY) for w in (ENERGY <= 704, ENERGY >= 720)
    )
    return (mean - pre) / (post - pre)


def test_each_failure_has_its_flag():
    crossing = STEP * (1 - (ENERGY - 708) / 18)
    values = 0.2 + np.array([STEP, 0 * STEP, -STEP, crossing, np.nan * STEP])
    values += np.random.default_rng(0).normal(0, 0.01, values.shape)
    ds = xr.Dataset({"signal": (("x", "energy"), values), "valid": ("x", [True] * 5)}, {"energy": ENERGY})
    with pytest.warns(HyperspecWarning) as said:
        status = ds.hs.normalize_edge(**EDGE, e0=708).normalization_status
    assert "3 of 4 valid spectra" in str(said[0].message)
    meanings = np.array(status.flag_meanings.split())[status.values]
    assert meanings.tolist() == ["ok", "lost_in_noise", "wrong_sign", "changes_sign", "no_data"]


@pytest.mark.parametrize("degree", [0, 1])
def test_noise_seldom_passes_for_a_jump(degree):
    out = stack(STEP, np.zeros((100, 100))).hs.normalize_edge(**EDGE, mode="step", e0=708, post_degree=degree)
    assert 0.0003 < (out.normalization_status == 1).mean() < 0.003  # 0.00135 lie above three sigma


@pytest.mark.parametrize("masked", [False, True])
def test_empty_background_gives_no_warning(masked):
    thickness = np.pad(np.full((6, 6), 0.5), 12)
    ds = stack(STEP, thickness)
    out = (ds.hs.mask_valid(720, (0.4, 1)) if masked else ds).hs.normalize_edge(**EDGE)
    assert (out.normalization_status.values[thickness > 0] == 1).all()
    assert (out.normalization_status.values[thickness == 0] != 1).mean() > 0.99


def test_an_l_edge_warns_once_computed_or_saved(tmp_path):
    ds = stack(LINE - 0.1 * STEP, np.pad(np.full((5, 6), 2.0), 5))
    lazy = ds.chunk(y=4).hs.normalize_edge(**FLAT)
    expected = r'30 of 30 spectra that hold sample.* 30 of them are upside down.*mode="area"'
    for work in (lazy.compute, lambda: hyperspec.save(lazy, tmp_path / "out.zarr")):
        with pytest.warns(HyperspecWarning, match=expected) as said:
            work()
        assert len(said) == 1


def test_area_mode_is_the_trapezoid_rule():
    thickness = np.array([[0.3, 1.0]])
    ds = stack(LINE, thickness, noise=0)
    ds["signal"] = ds.signal - 0.002 * (ds.energy - 700)
    out = ds.hs.normalize_edge(**EDGE, mode="area")
    area = 0.8 * np.sqrt(2 * np.pi)
    np.testing.assert_allclose(out.edge_area, area * thickness, rtol=1e-4)
    np.testing.assert_allclose(out.signal[:, 0, 0], LINE * 16 / area, atol=1e-3)
    assert (out.normalization_status == 1).all()
    assert "edge_area" not in quietly(out, **FLAT)


@pytest.mark.parametrize("lazy", [False, True])
def test_means_of_a_normalised_cube_average_first(lazy, tmp_path):
    ds = thin_and_thick()
    cube, expected = quietly(ds, **EDGE), normalised_mean(ds)
    if lazy:
        hyperspec.save(cube, tmp_path / "cube.zarr")
        cube = hyperspec.open_dataset(tmp_path / "cube.zarr")
    assert abs(cube.signal.mean(["y", "x"]) - expected).max() > 0.05
    source = Source(Contents.of(cube))
    means = [
        cube.hs.region_means().region_spectrum[0],
        cube.hs.region_means(**EDGE).region_spectrum[0],
        add_up(source).means["signal"],
        valid_mean(cube)["mean"],
        source.mean({}, xr.ones_like(cube.edge_jump, bool))["data"],
    ]
    for mean in means:
        np.testing.assert_allclose(mean, expected, atol=1e-6)
    before = ds.hs.region_means(**EDGE).region_stderr
    np.testing.assert_allclose(cube.hs.region_means().region_stderr, before, rtol=1e-5)


def test_a_store_with_only_the_jump_weighs_by_it():
    ds = thin_and_thick()
    cube = quietly(ds, **FLAT).drop_vars("normalization_status")
    mean = ds.signal.mean(["y", "x"]).values
    pre, post = mean[ENERGY <= 704].mean(), mean[ENERGY >= 720].mean()
    np.testing.assert_allclose(
        cube.hs.region_means().region_spectrum[0], (mean - pre) / (post - pre), atol=1e-9
    )


def test_a_mean_without_a_jump_is_never_upside_down_in_silence():
    ds = stack(LINE - 0.02 * STEP, np.ones((6, 6)))
    cube = quietly(ds, **FLAT)
    mean = add_up(Source(Contents.of(cube))).means["signal"]
    np.testing.assert_allclose(mean, LINE - 0.02 * STEP, atol=0.01)
    assert mean.long_name == "Absorbance above the pre-edge"
    with pytest.warns(HyperspecWarning, match="mean spectrum is upside down"):
        cube.hs.region_means()


def test_learning_and_pictures_leave_failed_pixels_out():
    ds = thin_and_thick()
    cube = quietly(ds.hs.ratio_map(709.5, 712), **EDGE)
    sound = cube.normalization_status == 1
    assert 0.5 < sound.mean() < 0.95
    assert ((cube.hs.pca(2).pca_status == 1) == sound).all()
    clusters = cube.hs.kmeans(1)
    assert ((clusters.cluster_label == 1) == sound).all()
    np.testing.assert_allclose(clusters.cluster_spectrum[0], normalised_mean(ds.where(sound)), atol=1e-9)
    source = Source(Contents.of(cube))
    assert (source.layer(Layer("", "signal", {}), {"energy": 50}, False).notnull() == sound).all()
    assert source.layer(Layer("", "ratio", {}), {}, False).notnull().all()


@pytest.mark.parametrize("name", ["normalize_edge", "edge_energy", "white_line"])
def test_a_line_through_a_ripple_warns(name):
    energy = np.arange(8290.0, 8800)
    edge = 0.5 + np.tanh((energy - 8340) / 3) / 2 + 0.6 * np.exp(-0.5 * ((energy - 8350) / 4) ** 2)
    ripple = 0.1 * np.sin((energy - 8400) / 15) * np.exp(-0.5 * ((energy - 8400) / 40) ** 2) * (energy > 8355)
    plain, rippled = (xr.DataArray(values, {"energy": energy}) for values in (edge, edge + ripple))
    run = getattr(hyperspec, name)
    with pytest.warns(HyperspecWarning, match="tilts the edge"):
        run(rippled.sel(energy=slice(8420)), (8290, 8320), (8385, 8420))
    run(rippled, (8290, 8320), (8385, 8420), post_degree=0)
    run(rippled, (8290, 8320), (8385, 8799))
    run(plain, (8290, 8320), (8385, 8420))


def test_the_hard_edge_recipe_on_real_nickel_spectra(data):
    folder = data / "txm/nsls2_refs/TXM_XANES"
    steps = hyperspec.load_recipe(shipped_file("txm-hard-edge")).steps
    settings = next(entry for entry in steps if entry.pop("use") == "edge_energy")
    energy, found = 1000 * np.loadtxt(folder / "Ni_eng_list.txt"), []
    for name in ("NiO", "LiNiO2"):
        x, y = np.loadtxt(folder / f"ref_{name}.txt").T
        spectrum = xr.DataArray(np.interp(energy, 1000 * x, y), {"energy": energy})
        found.append(float(spectrum.hs.edge_energy(**settings).edge_energy))
    assert found[1] - found[0] == pytest.approx(1.77, abs=0.4)  # between the references' own half heights


@pytest.mark.parametrize("name", ["71214078_FigS4", "71214098_FigS3"])
def test_real_iron_stacks(data, name):
    raw = hyperspec.open_dataset(data / f"txm/als_stxm_fe/{name}/Aligned/{name[:8]}.hdr")
    ds = raw.hs.absorbance(i0="auto").hs.mask_valid(709.7, (0.15, 1.08)).compute()
    settings = Settings()
    settings.suit(raw)
    of_the_app = {key: value for key, value in settings.steps[-1].items() if key != "use"}
    line = ds.signal.sel(energy=slice(709, 710)).mean("energy")
    has_iron = line - ds.signal.sel(energy=slice(703.6)).mean("energy") > 0.1
    out = ds.assign(valid=ds.valid & has_iron).hs.normalize_edge(**of_the_app)
    flipped = out.valid & (out.signal.sel(energy=slice(709, 710)).mean("energy") < 0)
    assert flipped.sum() < 0.005 * out.valid.sum()
    assert not (flipped & (out.normalization_status == 1)).any()
    with pytest.warns(HyperspecWarning, match='upside down.*mode="area"'):
        by_jump = ds.hs.normalize_edge(**of_the_app | {"mode": "lines"})
    absorbance = ds.signal.where(ds.valid).mean(["y", "x"])
    assert xr.corr(add_up(Source(Contents.of(by_jump))).means["signal"], absorbance) > 0.999


def test_fits_and_statistics_leave_failed_pixels_out():
    cube = quietly(thin_and_thick().hs.band_image(709.5, name="before"), **EDGE).hs.band_image(709.5)
    sound = cube.normalization_status == 1
    references = xr.DataArray([STEP, LINE], {"compound": ["step", "line"], "energy": ENERGY})
    assert (cube.hs.unmix(references).weight.notnull().all("compound") == sound).all()
    assert cube.hs.map_distribution("band").band_pixels == sound.sum()
    assert cube.hs.map_distribution("before").before_pixels == sound.size


def test_a_run_that_drops_the_status_still_warns(tmp_path):
    hyperspec.save(stack(LINE - 0.1 * STEP, np.full((5, 6), 2.0)), tmp_path / "in.zarr")
    recipe = hyperspec.Recipe([{"use": "normalize_edge", **FLAT}], keep=["signal"])
    with pytest.warns(HyperspecWarning, match="30 of them are upside down"):
        hyperspec.run(recipe, tmp_path / "in.zarr", tmp_path / "out.zarr")
    assert list(hyperspec.open_dataset(tmp_path / "out.zarr")) == ["signal"]


def test_with_e0_a_part_of_the_image_gives_the_results_of_the_whole():
    ds = thin_and_thick()
    whole = quietly(ds, **EDGE, e0=708)
    ds.signal[:, 0, 0] = np.nan
    parts = xr.map_blocks(
        lambda part: quietly(part, **EDGE, e0=708), ds.chunk(y=7), template=whole.chunk(y=7)
    )
    parts = parts.compute(scheduler="synchronous")
    assert parts.signal[:, 0, 0].isnull().all()
    xr.testing.assert_allclose(parts.isel(x=slice(1, None)), whole.isel(x=slice(1, None)))
