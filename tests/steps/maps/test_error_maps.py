"""Errors are judged by how often their 95 % intervals hold the result of the same stack without noise."""

import functools

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning
from hyperspec.kernels.stack_noise import Sources, shared_variance
from hyperspec.simulate import txm_stack

pytestmark = pytest.mark.filterwarnings("error::hyperspec.HyperspecWarning")

ENERGY = np.r_[np.linspace(8290, 8325, 12), 8330 + np.arange(34), np.linspace(8368, 8440, 14)]
EDGE = {"pre": (8290, 8325), "post": (8375, 8440)}
BANDS = {"numerator": (8353, 8354), "denominator": (8347, 8348), "pre_edge": (8290, 8320)}
SIDE = 64


def stack(values, **attrs):
    return xr.Dataset({"signal": (("energy", "y", "x"), values, attrs)}, {"energy": ENERGY})


def peak(centre, sigma):
    return np.exp(-0.5 * ((ENERGY[:, None, None] - centre) / sigma) ** 2)


@functools.cache
def thickness():
    y, x = np.ogrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    return np.clip(1 - (y**2 + x**2) / 0.9, 0, None)


@functools.cache
def truth():
    """A lens whose edge rises by 3 eV from left to right."""
    edge = np.linspace(8341, 8344, SIDE)
    step = 0.5 + np.arctan((ENERGY[:, None, None] - edge) / 2) / np.pi
    return stack(thickness() * (0.2 + 0.5 * (step + 0.6 * peak(edge + 9, 4))))


def measured(absorbance=None, counts=20_000, gain=1.0, base=10, seed=0):
    absorbance = truth().signal.values if absorbance is None else absorbance
    rng, beam = np.random.default_rng(seed), counts * np.linspace(0.4, 1.6, SIDE)[:, None]
    raw = stack(gain * rng.poisson(beam * 10**-absorbance))
    raw["flat"] = raw.signal.dims, gain * rng.poisson(beam * np.ones(absorbance.shape))
    return raw.hs.absorbance(base=base)


def coverage(result, expected, name="ratio", where=None):
    z = ((result[name] - expected[name]) / result[f"{name}_stderr"]).values
    z = z[(thickness() > 0.3 if where is None else where) & np.isfinite(z)]
    assert z.size > 300
    return np.mean(abs(z) < 1.96)


@pytest.mark.parametrize("base", [10, "e", None])
def test_ratio_errors_hold_in_bright_and_dim_parts_of_the_beam(base):
    ds = measured(base=base or 10)
    if base is None:
        ds.signal.attrs.clear()
    result, expected = ds.hs.ratio_map(**BANDS, errors=True), truth().hs.ratio_map(**BANDS)
    upper = np.arange(SIDE)[:, None] < SIDE // 2
    for half in (upper, ~upper):
        assert 0.92 < coverage(result, expected, where=half & (thickness() > 0.3)) < 0.98
    xr.testing.assert_equal(result.ratio, ds.hs.ratio_map(**BANDS).ratio)


def test_the_detector_gain_changes_nothing():
    one, other = (measured(gain=gain).hs.ratio_map(**BANDS, errors=True) for gain in (1.0, 37.0))
    xr.testing.assert_allclose(one.ratio_stderr, other.ratio_stderr, rtol=1e-4)


@pytest.mark.parametrize("scale", [1.0, 1e-9])
def test_fluorescence_errors_are_those_of_counting(scale):
    expected = 400 * truth().signal.values + 2
    ds = stack(scale * np.random.default_rng(1).poisson(expected))
    result = ds.hs.ratio_map(8353, 8347, errors=True)
    top, bottom = expected[ENERGY == 8353][0], expected[ENERGY == 8347][0]
    by_hand = np.sqrt(bottom**2 * top + top**2 * bottom) / (top**2 + bottom**2)
    assert np.median((result.ratio_stderr.values / by_hand)[thickness() > 0.3]) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("shared_flat", [False, True])
def test_ratio_errors_hold_after_alignment(shared_flat):
    raw, known = txm_stack((60, 96, 96), counts=1500, stray_light=0, seed=3)
    if shared_flat:
        first = raw.flat.isel(energy=0, drop=True)
        raw["flat"] = first * (raw.flat.mean(("y", "x")) / first.mean())
    bands = {"numerator": (530.1, 530.5), "denominator": (528.9, 529.3), "pre_edge": (520, 526)}
    result = raw.hs.absorbance().hs.align().hs.ratio_map(**bands, errors=True)
    inside = known.hs.mask_valid(529.1, (0.3, 1.3)).valid.values
    assert 0.9 < coverage(result, known.hs.ratio_map(**bands), where=inside) < 0.98


def test_what_resampling_leaves_of_noise_on_the_detector():
    shifts, scales, weights = [0.0, 0.3, -1.5], [1.0, 1.02, 0.97], np.array([1.0, -0.6, 0.5])
    places = np.array([4 + shift + scale * np.arange(3) for shift, scale in zip(shifts, scales, strict=True)])
    grids = [np.meshgrid(place, place + 0.25, indexing="ij") for place in places]
    responses = np.array(
        [
            [ndimage.map_coordinates(pixel, grid, order=1) for grid in grids]
            for pixel in np.eye(100).reshape(-1, 10, 10)
        ]
    )
    sources = Sources(places, places + 0.25)
    np.testing.assert_allclose(sources.kept(), (responses**2).sum(axis=0))
    summed = np.einsum("k,pkyx->pyx", weights, responses)
    found = shared_variance(weights[:, None, None] * np.ones((3, 3)), *sources)
    np.testing.assert_allclose(found, (summed**2).sum(axis=0))


def test_misregistration_widens_the_errors_on_slopes():
    rng, sharp = np.random.default_rng(2), truth().signal.values * (1 + 0.5 * np.sin(np.arange(SIDE) / 2))
    moved = np.array([ndimage.shift(frame, rng.normal(0, 0.15, 2), mode="nearest") for frame in sharp])
    errors = [
        measured(cube).hs.ratio_map(**BANDS, errors=True).ratio_stderr.values for cube in (sharp, moved)
    ]
    growth, steep = (errors[1] / errors[0])[24:40, 16:48], abs(np.cos(np.arange(16, 48) / 2))
    assert growth[:, steep > 0.9].mean() > 1.5 * growth[:, steep < 0.2].mean()
    result = measured(moved).hs.ratio_map(**BANDS, errors=True)
    assert coverage(result, stack(sharp).hs.ratio_map(**BANDS)) > 0.85  # four frames' shifts are few draws


def test_a_pixel_without_the_element_may_have_any_angle():
    error = measured().hs.ratio_map(**BANDS, errors=True).ratio_stderr.values
    assert np.median(error[thickness() == 0]) == pytest.approx(np.pi / np.sqrt(3))


def with_gaps(ds):
    ds = ds.copy(deep=True)
    ds.signal[[3, 22, 50]] = np.nan
    ds.signal.values[np.random.default_rng(4).random(ds.signal.shape) < 0.01] = np.nan
    return ds


@pytest.mark.parametrize("spoil", [lambda ds: ds, with_gaps], ids=["whole", "with gaps"])
def test_errors_of_all_maps_hold(spoil):
    def maps(ds, **options):
        ds = ds.hs.ratio_map(**BANDS, **options)
        return ds.hs.edge_energy(**EDGE, **options).hs.white_line(**EDGE, **options)

    result, expected = maps(spoil(measured()), errors=True), maps(spoil(truth()))
    for name in ("ratio", "edge_energy", "white_line_energy", "white_line_height"):
        assert 0.9 < coverage(result, expected, name) < 0.98, name
        assert (result[name].notnull() == result[f"{name}_stderr"].notnull()).all(), name


def test_an_edge_between_two_points_has_an_error():
    sharp = thickness() * (0.1 + 0.25 * (1 + np.tanh((ENERGY[:, None, None] - 8341.4) / 0.3)))
    result = measured(sharp).hs.edge_energy(**EDGE, errors=True)
    assert 0.9 < coverage(result, stack(sharp).hs.edge_energy(**EDGE), "edge_energy") < 0.98


def test_a_shoulder_that_draws_the_top_counts_as_error():
    spectrum = 0.1 + peak(8345, 2.2) + 0.7 * peak(8351, 2.7)
    result = measured(thickness() * 0.6 * spectrum, counts=5000).hs.white_line(EDGE["pre"], errors=True)
    fine = np.linspace(8344, 8348, 4001)
    top = fine[
        np.argmax(np.exp(-0.5 * ((fine - 8345) / 2.2) ** 2) + 0.7 * np.exp(-0.5 * ((fine - 8351) / 2.7) ** 2))
    ]
    assert coverage(result, {"white_line_energy": top}, "white_line_energy") > 0.85


def test_each_stack_of_a_series_has_its_own_noise(tmp_path):
    stacks = [measured(counts=counts) for counts in (5000, 80_000)]
    blank = stacks[0].assign(signal=stacks[0].signal * np.nan)
    series = xr.concat([*stacks, blank], "time").chunk(time=1, energy=25, y=40)
    with pytest.warns(HyperspecWarning, match="errors are NaN at time index 2"):
        hyperspec.save(series.hs.white_line(**EDGE, errors=True), tmp_path / "series.zarr")
    errors = xr.open_zarr(tmp_path / "series.zarr").white_line_energy_stderr
    for time, ds in enumerate(stacks):
        alone = ds.hs.white_line(**EDGE, errors=True).white_line_energy_stderr
        np.testing.assert_allclose(errors[time], alone, rtol=1e-4)
    assert errors[2].isnull().all()


def test_a_stack_without_noise_has_next_to_no_error():
    error = truth().hs.ratio_map(**BANDS, errors=True).ratio_stderr.values
    assert error[thickness() > 0.3].max() < 2e-3


def test_a_new_map_drops_the_old_errors():
    assert "ratio_stderr" not in measured().hs.ratio_map(**BANDS, errors=True).hs.ratio_map(8350, 8347)


@pytest.mark.parametrize(
    ("prepare", "message"),
    [
        (lambda ds: ds.isel(energy=[0, 1, 29, 35]), "needs 8 frames"),
        (lambda ds: ds.isel(y=slice(4), x=slice(4)), "64 pixels"),
        (lambda ds: ds.isel(y=0), "'y'"),
        (lambda ds: ds.hs.normalize_edge(**EDGE), "after normalize_edge"),
        (lambda ds: ds.hs.denoise_pca(n_components=3), "after denoise_pca"),
    ],
)
@pytest.mark.filterwarnings("ignore::hyperspec.HyperspecWarning")
def test_a_stack_that_cannot_show_its_noise_is_refused(prepare, message):
    with pytest.raises(HyperspecError, match=message):
        prepare(measured()).hs.ratio_map(**BANDS, errors=True)


def test_valid_limits_follow_from_the_tolerated_error():
    absorbance, rng = 3 * truth().signal.values, np.random.default_rng(5)
    raw = stack(rng.poisson(3000 * 10**-absorbance)).assign(
        flat=stack(rng.poisson(3000, absorbance.shape)).signal
    )
    ds, level = raw.hs.absorbance(), absorbance[ENERGY == 8352][0]
    valid = ds.hs.mask_valid(8352, max_error=0.04).valid.values
    relative = np.sqrt((10**level + 1) / 3000) / np.log(10) / np.maximum(level, 1e-9)
    assert valid[relative < 0.032].all()
    for too_far in ((relative > 0.05) & (level < 1), (relative > 0.05) & (level > 1)):
        assert too_far.any()
        assert valid[too_far].mean() < 0.05
    both = ds.hs.mask_valid(8352, (0.5, 1), max_error=0.04).valid
    np.testing.assert_array_equal(both, valid & ds.hs.mask_valid(8352, (0.5, 1)).valid)


@pytest.mark.parametrize("options", [{}, {"max_error": 0.0}, {"max_error": 10.0}])
def test_a_mask_needs_limits_or_a_share(options):
    with pytest.raises(HyperspecError, match="max_error"):
        truth().hs.mask_valid(8352, **options)


@pytest.mark.parametrize("step", ["white_line", "edge_energy"])
@pytest.mark.parametrize("light", [0.9, 1.1])
@pytest.mark.parametrize("film", [0.0, 0.3], ids=["with empty pixels", "without"])
def test_an_odd_frame_is_named(step, light, film):
    absorbance = 0.5 * truth().signal.values + film * truth().signal.values[:, 32:33, 32:33]
    absorbance[38] -= np.log10(light)
    with pytest.warns(HyperspecWarning, match=r"Frame 38 \(at 8356\).*clean_frames"):
        result = getattr(measured(absorbance).hs, step)(**EDGE)
    status = result["edge_status" if step == "edge_energy" else "white_line_status"]
    assert status.flag_meanings.split()[int(status[32, 32])] == "odd_frame"
    assert not (status == 1).any()


@pytest.mark.parametrize("sample", [thickness(), 0.4 + 0.6 * thickness(), np.ones((SIDE, SIDE))])
def test_a_white_line_of_one_frame_is_not_odd(sample):
    spectrum = 0.1 + 0.2 * (ENERGY[:, None, None] > 8345) + 0.8 * peak(8350, 0.5)
    found = measured(sample * spectrum).hs.white_line(**EDGE).white_line_energy
    assert float(found.median()) == pytest.approx(8350, abs=0.1)
