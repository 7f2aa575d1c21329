"""Stray-light calibration, and the claims of the paper behind it."""

import functools

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, stats

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning, calibrate_stray_light
from hyperspec.simulate.particles import tapered_particle

EDGE = {"pre": (522, 526.5), "post": (550, 558), "pre_degree": 0, "post_degree": 0}
THIN_AND_THICK = [
    {"name": "thin", "x": (0.59, 0.68), "y": (0.14, 0.18)},
    {"x": (0.6, 0.67), "y": (0.6, 0.67)},
]
particle = functools.cache(tapered_particle)


def small(**options):
    return particle((60, 64, 64), **options)


@pytest.mark.parametrize(("kappa", "profile"), [(0.03, "sphere"), (0.0733, "cone")])
def test_kappa_from_a_raw_stack(kappa, profile):
    found = calibrate_stray_light(particle(stray_light=kappa, profile=profile), 529.1)
    assert abs(found.kappa - kappa) < min(0.003, 4 * found.kappa_stderr)
    assert found.kappa_stderr < 3e-4
    np.testing.assert_allclose(found.fitted, found.measured, atol=0.01)
    thin, thick = found.corrected
    np.testing.assert_allclose(thick, found.thickness_ratio * thin, atol=0.02)
    assert [(found.region_label == k).sum() for k in (1, 2)] == list(found.region_pixels)


def test_the_standard_error_is_the_scatter():
    results = [calibrate_stray_light(tapered_particle((30, 64, 64), seed=s), 529.4) for s in range(16)]
    scores = [(found.kappa - 0.0733) / found.kappa_stderr for found in results]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_absorbance_in_any_base_and_lazy_input_give_the_same():
    expected = calibrate_stray_light(small(), 529.1).kappa
    for ds in (small().hs.absorbance(), small().hs.absorbance(base="e").chunk(energy=7)):
        assert float(calibrate_stray_light(ds, 529.1).kappa) == pytest.approx(float(expected), abs=2e-5)


def test_a_series_with_nan_borders_a_blank_frame_and_a_support_film():
    stacks = [small(seed=seed).hs.absorbance(stray_light=0.0733).signal + 0.04 for seed in (0, 1)]
    measured = -np.log10((10 ** -xr.concat(stacks, "time") + 0.05) / 1.05).drop_attrs()
    measured[:, 30:, :12], measured[1, 40] = np.nan, np.nan
    found = calibrate_stray_light(measured, 529.1)
    assert float(found.kappa) == pytest.approx(0.05, abs=1e-3)
    np.testing.assert_allclose(found.support, [0.04, 0.04], atol=1e-3)
    assert found.measured.dims == ("time", "region", "energy")


def test_absorbance_takes_the_result_or_its_path(tmp_path):
    found = calibrate_stray_light(small(), 529.1)
    expected = small().hs.absorbance(stray_light=float(found.kappa)).signal
    for name in ("kappa.zarr", "kappa.nc"):
        hyperspec.save(found, tmp_path / name)
    for given in (found, tmp_path / "kappa.zarr", str(tmp_path / "kappa.nc")):
        xr.testing.assert_identical(small().hs.absorbance(stray_light=given).signal, expected)
    with pytest.raises(HyperspecError, match="holds one 'kappa'"):
        small().hs.absorbance(stray_light=small())


def test_even_thickness_is_refused_however_soft_its_rim():
    slab = small(profile="slab").hs.absorbance()
    soft = slab.signal.copy(data=ndimage.gaussian_filter(slab.signal, (0, 0.7, 0.7)))
    for ds in (slab, soft, slab.isel(y=slice(20, 44), x=slice(20, 44)), small(profile="slab", peak=0.3)):
        with pytest.raises(HyperspecError, match="thickness is too even"):
            calibrate_stray_light(ds, 529.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: small(peak=0.4), "too thin"),
        (lambda: small(peak=0.02), "no sample"),
        (lambda: small().drop_vars("flat"), "no flat"),
        (lambda: (small().signal / small().flat).drop_attrs(), "If the signal is transmission"),
        (lambda: small().hs.absorbance(stray_light=0.05), "corrected for stray light already"),
        (lambda: small().hs.absorbance().hs.normalize_edge(**EDGE), "normalised"),
        (lambda: small().assign(valid=small().flat[0] < 0), "'valid' is empty"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(HyperspecError, match=message):
        calibrate_stray_light(make(), 529.1)


def test_a_second_material_warns_and_a_region_avoids_it():
    ds = small().hs.absorbance()
    ds.signal[20:40, :24] *= 1.1
    with pytest.warns(HyperspecWarning, match="several materials"):
        calibrate_stray_light(ds, 529.1)
    found = calibrate_stray_light(ds, 529.1, region={"y": (0.25, 1)})
    assert float(found.kappa) == pytest.approx(0.0733, abs=1e-3)


def thin_and_thick(kappa):
    return particle(stray_light=0.0733, profile="cone").hs.absorbance(stray_light=kappa)


def test_thin_and_thick_agree_only_after_correction():
    corrected, plain = (
        abs(
            thin_and_thick(kappa).hs.region_means(THIN_AND_THICK, **EDGE).region_spectrum.diff("region")
        ).max()
        for kappa in (0.0733, 0)
    )
    assert corrected < 0.05 < 0.4 < plain


def test_the_ratio_does_not_depend_on_thickness():
    def change(kappa):
        ratio = thin_and_thick(kappa).hs.ratio_map(531.3, 529.1, (522, 526.5)).ratio
        thin, thick = (ratio.sel(x=slice(*r["x"]), y=slice(*r["y"])).mean() for r in THIN_AND_THICK)
        return abs(thin - thick)

    assert change(0.0733) < 0.01 < 0.1 < change(0)


def test_the_noise_of_the_angle_is_symmetric():
    faint = tapered_particle(profile="slab", peak=0.2, counts=1500, shape=(30, 128, 128)).hs.absorbance(
        0.0733
    )
    inner = faint.isel(y=slice(28, 100), x=slice(28, 100)).hs.ratio_map(529.4, 531.8)
    angle = inner.hs.map_distribution()
    assert abs(angle.ratio_skewness) < 0.15
    assert stats.skew(np.tan(angle.ratio.values.ravel())) > 0.8


def test_blur_does_not_pass_for_stray_light():
    raw = tapered_particle((60, 48, 48), counts=1e7)
    blurred = ndimage.gaussian_filter(raw.signal, (0, 1.5, 1.5))
    noisy = raw.signal.copy(data=np.random.default_rng(0).poisson(blurred / 500) * 500.0)
    found = calibrate_stray_light(raw.assign(signal=noisy), 529.1)
    assert abs(found.kappa - 0.0733) < min(0.001, 3 * found.kappa_stderr)


def test_a_drifting_raw_stack_is_aligned():
    assert not calibrate_stray_light(small(), 529.1).aligned
    frames = [np.roll(frame, k // 12, axis=1) for k, frame in enumerate(small().signal.values)]
    found = calibrate_stray_light(small().assign(signal=small().signal.copy(data=frames)), 529.1)
    assert found.aligned
    assert float(found.kappa) == pytest.approx(0.0733, abs=1e-3)
