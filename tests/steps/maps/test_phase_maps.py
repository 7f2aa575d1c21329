"""Band images, distributions, the phase map, zones and regions."""

import functools
import pickle
import queue

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, stats
from skimage.measure import points_in_poly

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning
from hyperspec.pipeline.workflows import shipped_file
from hyperspec.simulate import txm_stack

PRE = (520, 527.2)
EDGE = {"pre": PRE, "post": (545, 560)}


@functools.cache
def stack(seed=0):
    absorbed = txm_stack((40, 64, 72), drift=0, seed=seed)[0].hs.absorbance(stray_light=0.0733)
    masked = absorbed.hs.mask_valid(529.1, (0.15, 1.08)).hs.ratio_map(530.3, 529.1, PRE)
    return masked.hs.phase_map(529.1, 530.3, PRE, bins=30)


def test_band_images_and_their_composite():
    ds = stack().hs.band_image((530, 531), PRE, name="oxide").hs.band_image(PRE, name="all")
    means = [ds.signal.sel(energy=slice(*window)).mean("energy") for window in ((530, 531), PRE)]
    np.testing.assert_allclose(ds.oxide, means[0] - means[1], atol=1e-6)
    rgb = ds.hs.color_composite(
        {"all": "red", "oxide": "#ff8000"}, {"all": (0, 0.2), "oxide": (0, 1)}
    ).composite
    red, orange = np.clip(ds["all"] / 0.2, 0, 1), np.clip(ds.oxide, 0, 1)
    np.testing.assert_allclose(
        rgb, np.dstack([np.minimum(red + orange, 1), orange * 128 / 255, 0 * red]), atol=1e-6
    )
    masked = ds.hs.color_composite({"oxide": "blue"}, masked=True)
    assert (masked.composite.isnull().all("rgb") == ~ds.valid).all()
    expected = np.quantile(ds.oxide.values[ds.valid], [0.001, 0.999])
    np.testing.assert_allclose(masked.composite_limits[0], expected, rtol=1e-5)


def test_distributions_side_by_side(tmp_path):
    other = stack(1).isel(x=slice(50))
    hyperspec.save(other, tmp_path / "other.zarr")
    out = stack().hs.map_distribution(bins=20, others={"b": tmp_path / "other.zarr"}, label="a").compute()
    half = float(out.ratio_center.diff("ratio_bin")[0]) / 2
    edges = np.r_[out.ratio_center - half, out.ratio_center[-1] + half]
    for name, ds in (("a", stack()), ("b", other)):
        values, found = ds.ratio.values[ds.valid].astype(float), out.sel(sample=name)
        np.testing.assert_array_equal(found.ratio_histogram, np.histogram(values, edges)[0])
        np.testing.assert_allclose(
            [found[f"ratio_{key}"] for key in ("pixels", "mean", "median", "std", "skewness")],
            [values.size, values.mean(), np.median(values), values.std(), stats.skew(values)],
        )


def test_the_phase_histogram_counts_valid_pixels():
    ds = stack().hs.phase_map("ratio", 530.3, bins=10, x_limits=(0, 1), y_limits=(0, 2))
    x, y = ds.ratio.values[ds.valid], ds.signal.sel(energy=530.3, method="nearest").values[ds.valid]
    np.testing.assert_array_equal(ds.phase_histogram, np.histogram2d(y, x, 10, [(0, 2), (0, 1)])[0])
    np.testing.assert_allclose(ds.phase_y_center, np.arange(0.1, 2, 0.2))
    assert stack().phase_histogram.sum() >= 0.995 * stack().valid.sum()


@pytest.mark.parametrize("options", [{}, {"mode": "step", "e0": 530.0, "pre_degree": 0}])
def test_zones_are_averaged_and_then_normalised(options):
    corners = [[0.1, 0.0], [0.9, 0.3], [0.4, 0.35], [0.7, 0.9], [0.1, 0.3]]
    zones = [
        {"name": "lasso", "polygon": corners},
        {"angle": (0.6, 0.9), "thickness": (0.5, 9)},
        {"thickness": (0, 9)},
    ]
    out = stack().hs.select_zones(zones, **EDGE, **options)
    x, y = out.phase_x.values, out.phase_y.values
    lasso = points_in_poly(np.c_[x.ravel(), y.ravel()], corners).reshape(x.shape)
    core = (abs(np.arctan2(y, x) - 0.75) <= 0.15) & (np.hypot(x, y) >= 0.5)
    np.testing.assert_array_equal(out.zone_label, np.select([lasso, core], [1, 2], 3) * out.valid)
    assert list(out.zone.values) == ["lasso", "zone 2", "zone 3"]
    for k in range(3):
        inside = out.zone_label == k + 1
        expected = out.signal.where(inside).mean(["y", "x"]).hs.normalize_edge(**EDGE, **options).signal
        np.testing.assert_allclose(out.zone_spectrum[k], expected, atol=1e-4)
        assert out.zone_pixels[k] == inside.sum()


@pytest.mark.parametrize("interpolated", [False, True])
def test_the_error_of_a_mean_spectrum_is_its_scatter(interpolated):
    rng, energy = np.random.default_rng(0), np.arange(20.0)
    cube = (energy > 9)[:, None, None] * np.linspace(0.2, 2, 30) + rng.normal(0, 0.05, (100, 20, 30, 30))
    cube = ndimage.uniform_filter(cube, (1, 1, 2, 2)) if interpolated else cube
    ds = xr.DataArray(cube, dims=("time", "energy", "y", "x"), coords={"energy": energy})
    out = ds.hs.region_means(pre=(0, 5), post=(14, 19))
    assert float((out.region_stderr.mean("time") / out.region_spectrum.std("time")).mean()) == pytest.approx(
        1, abs=0.1
    )


def test_a_region_uses_the_same_pixels_at_every_energy():
    ds = stack().copy(deep=True)
    ds.signal[:10, :, :20], ds.signal[25] = np.nan, np.nan
    triangle = [[-0.005, -0.005], [0.708, -0.005], [-0.005, 0.708]]
    out = ds.hs.region_means([{"name": "top", "y": (0, 0.305)}, {"polygon": triangle}])
    for k, inside in enumerate([ds.y <= 0.305, ds.x + ds.y < 0.703]):
        chosen = ds.signal.where(inside & ds.valid & (ds.x > 0.195))
        np.testing.assert_allclose(out.region_spectrum[k], chosen.mean(["y", "x"]), atol=1e-6)
        assert out.region_pixels[k] == chosen[0].count()


def test_each_stack_of_a_series_gives_what_it_gives_alone():
    def analysed(ds):
        return (
            ds.hs.bin_pixels(2)
            .hs.correct_magnification("zone_plate")
            .hs.mask_valid(529.1, (0.15, 1.08))
            .hs.ratio_map(530.3, 529.1, PRE)
            .hs.map_distribution(limits=(0, 1))
            .hs.color_composite({"ratio": "cyan"}, {"ratio": (0, 1)})
            .hs.phase_map(529.1, 530.3, PRE, x_limits=(0, 1), y_limits=(0, 1))
            .hs.select_zones([{"angle": (0, 0.6)}, {"angle": (0.6, 1)}], **EDGE)
            .hs.region_means()
            .hs.white_line(**EDGE)
        )

    series = xr.concat([stack(seed).signal for seed in (0, 1)], "time")
    together = analysed(series.chunk(time=1, energy=16)).compute()
    xr.testing.assert_allclose(together.isel(time=1), analysed(series[1]), check_dim_order=False)


@pytest.mark.parametrize(
    ("zones", "message"),
    [
        ([], "at least one zone"),
        ([{"name": "far", "thickness": (50, 60)}], "the zone 'far' is empty"),
        ([{"angle": (30, 45)}], "radians"),
        ([{"polygon": [[0, 0], [1, 1]]}], "three or more corners"),
        ([{"thicknes": (0, 1)}], "Did you mean 'thickness'"),
        ([{"name": "a"}], "chooses nothing"),
        ([{"name": "a", "angle": (0, 1)}] * 2, "its own name"),
    ],
)
def test_bad_zones(zones, message):
    with pytest.raises(HyperspecError, match=message):
        stack().hs.select_zones(zones)


def test_zones_by_quantile_suit_a_sample_of_any_thickness():
    ds = stack().hs.phase_map(529.1, 530.3)
    halves = [{"thickness_quantile": (0, 0.25)}, {"thickness_quantile": (0.25, 1)}]
    series = xr.concat([ds[["signal"]], ds[["signal"]] / 8], "time").assign(valid=ds.phase_x > 0.15)
    out = series.hs.phase_map(529.1, 530.3).hs.select_zones(halves)
    np.testing.assert_allclose(out.zone_pixels / out.zone_pixels.sum("zone"), [[0.25, 0.75]] * 2, atol=0.01)
    thickness = np.hypot(out.phase_x, out.phase_y)
    thin, thick = (thickness.where(out.zone_label == label) for label in (1, 2))
    assert (thin.max(["y", "x"]) < thick.min(["y", "x"])).all()
    with pytest.raises(HyperspecError, match="from 0 to 1"):
        ds.hs.select_zones([{"thickness_quantile": (0, 25)}])


@pytest.mark.filterwarnings("ignore:mask_valid")
def test_an_empty_mask_warns_the_user_of_a_cluster():
    from distributed import Client

    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with Client(processes=False, **options) as client:
        events = queue.Queue()
        client.subscribe_topic("warn", events.put)
        stack().chunk().hs.mask_valid(529.1, (50, 60)).valid.compute()
        assert "the mask is empty" in pickle.loads(events.get(timeout=60)[1]["message"])


def test_an_empty_mask_is_named_by_every_step():
    with pytest.warns(HyperspecWarning, match="the mask is empty"):
        ds = stack().hs.mask_valid(529.1, (50, 60))
    calls = {
        "map_distribution": (),
        "phase_map": (529.1, 530.3),
        "region_means": (),
        "select_zones": ([{"angle": (0, 1)}],),
    }
    for name, arguments in calls.items():
        with pytest.raises(HyperspecError, match="'valid' is empty"):
            getattr(hyperspec, name)(ds.chunk(), *arguments).compute()


def test_counts_do_not_pass_for_chemistry():
    raw = txm_stack((50, 32, 32))[0]
    calls = {
        "ratio_map": (530.3, 529.1),
        "phase_map": (530.3, 529.1),
        "normalize_edge": ((520, 527), (550, 560)),
    }
    for name, arguments in calls.items():
        with pytest.warns(HyperspecWarning, match=f"{name}: .* Run absorbance first"):
            getattr(hyperspec, name)(raw, *arguments)


def test_a_blank_frame_is_named():
    series = xr.concat([stack().signal] * 2, "time")
    frame = int(np.argmin(abs(series.energy.values - 530.3)))
    series[1, frame] = np.nan
    with pytest.warns(
        HyperspecWarning, match=f"numerator=530.3 .* at time index 1: frame {frame} .* is blank"
    ):
        series.chunk(energy=5).hs.ratio_map(530.3, 529.1).compute()
    with pytest.warns(HyperspecWarning) as caught:
        series[1].hs.mask_valid(530.3, (0.1, 1))
    assert f"frame {frame} " in str(caught[0].message)


def test_the_shipped_recipe_finds_the_core_in_a_drifting_series(tmp_path):
    raw = txm_stack((50, 96, 96))[0]
    hyperspec.save(xr.concat([raw, raw.roll(x=3)], "time"), tmp_path / "raw.zarr")
    hyperspec.run(shipped_file("txm-phase-maps"), tmp_path / "raw.zarr", tmp_path / "out.zarr")
    out = hyperspec.open_dataset(tmp_path / "out.zarr").compute()
    np.testing.assert_allclose(out.shift_x.diff("time").mean(), 3, atol=0.1)
    peak_c = out.zone_spectrum.sel(energy=530.3, method="nearest")
    assert (peak_c.sel(zone="bulk") > peak_c.sel(zone="edge") + 0.2).all()
    assert (out.c_over_b_profile.isel(depth=6) > out.c_over_b_profile.isel(depth=1) + 0.1).all()
    assert out.composite.dims == ("time", "y", "x", "rgb")
    assert out.particle_c_over_b.dims == ("time", "particle")
