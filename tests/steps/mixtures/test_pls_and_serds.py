import numpy as np
import pytest
import xarray as xr
from scipy.stats import zscore
from sklearn.cross_decomposition import PLSRegression

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning, calibrate_mixture, calibrate_pls
from hyperspec.simulate.mixtures import (
    binary_fractions,
    random_fractions,
    solvent_mixtures,
    solvent_references,
)

BINARY = solvent_mixtures(binary_fractions(3), repeats=2, points=300)
MIXED = solvent_mixtures(random_fractions(12), repeats=6, points=300, seed=1)


@pytest.fixture(scope="module")
def models():
    cls = calibrate_mixture(BINARY, solvent_references(), "true_fraction")
    return {"CLS": cls, "PLS": calibrate_pls(BINARY, "true_fraction")}


def prepared(ds):
    rows, x = ds.signal.values.reshape(-1, 300), np.linspace(-1, 1, 300)
    rest = rows - (np.vander(x, 4) @ np.polyfit(x, rows.T, 3)).T
    return rest / abs(rest).sum(axis=1, keepdims=True)


def scikit_learn(x, y, components, new):
    predicted = (
        PLSRegression(components, scale=False, tol=1e-22, max_iter=20000).fit(x, y).predict(new).clip(0)
    )
    return predicted / predicted.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("components", [1, 4, 7])
def test_pls_equals_scikit_learn(components):
    model = calibrate_pls(BINARY, "true_fraction", components=components, folds=3)
    x, y, held = prepared(BINARY), binary_fractions(3).repeat(2, axis=0), model.fold.values == 1
    found = MIXED.hs.quantify_pls(model).fraction.values.reshape(-1, 5)
    np.testing.assert_allclose(found, scikit_learn(x, y, components, prepared(MIXED)), atol=1e-6)
    np.testing.assert_allclose(
        model.fraction[held], scikit_learn(x[~held], y[~held], components, x[held]), atol=1e-6
    )


def test_cross_validation_keeps_repeats_together(models):
    """Each sample has a mark of its own and a random composition: only a leak can predict it."""
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(30, 1, 200)) + rng.normal(0, 0.01, (30, 4, 200))
    ds = xr.DataArray(signal, dims=("well", "repeat", "channel"))
    x = rng.random(30)
    for samples in (None, "well"):
        assert calibrate_pls(ds, {"a": x, "b": 1 - x}, samples=samples).cv_rmse.min() > 0.2
    assert calibrate_pls(ds, {"a": x, "b": 1 - x}, samples=["well", "repeat"]).cv_rmse.min() < 0.05
    assert 4 <= models["PLS"].components <= 8


def test_pls_invents_nothing_for_a_blank(models):
    blanks = MIXED.signal.copy(data=np.random.default_rng(0).normal(50, 1, MIXED.signal.shape))
    blanks[0, 0], blanks[0, 1] = 3, np.nan
    result = blanks.hs.quantify_pls(models["PLS"])
    assert result.fraction.isnull().all() and result.pls_status[0, :3].values.tolist() == [4, 3, 4]


def test_an_unnamed_axis_suits_a_named_one(models):
    unnamed = MIXED.rename(raman_shift="channel").assign_coords(channel=MIXED.raman_shift.values)
    for step, model in zip(
        (hyperspec.quantify_mixture, hyperspec.quantify_pls), models.values(), strict=True
    ):
        xr.testing.assert_equal(step(unnamed, model).fraction, step(MIXED, model).fraction)


def test_bad_pls_input(models):
    with pytest.raises(HyperspecError, match="components must be from 1 to 53"):
        calibrate_pls(BINARY, "true_fraction", components=100)
    with pytest.raises(HyperspecError, match="at least 3 different samples"):
        calibrate_pls(BINARY.isel(sample=[0, 1]), "true_fraction")
    with pytest.raises(HyperspecError, match="No calibration mixture holds 'EC' and 'PC'"):
        calibrate_pls(BINARY.isel(sample=slice(6)), "true_fraction")
    with pytest.raises(HyperspecError, match="another axis"):
        MIXED.hs.trim((500, 1500)).hs.quantify_pls(models["PLS"])


def test_report_of_both_models(models, tmp_path):
    ds = xr.concat([MIXED, solvent_mixtures(binary_fractions(1), repeats=6, points=300, seed=2)], "sample")
    ds = ds.assign_coords(day=("repeat", [1, 1, 2, 2, 3, 3]))
    hyperspec.save(models["PLS"], tmp_path / "pls.zarr")
    report = hyperspec.compare_mixture_models(
        ds, "true_fraction", models | {"PLS": tmp_path / "pls.zarr"}, groups="day"
    )
    for name, step in (("CLS", hyperspec.quantify_mixture), ("PLS", hyperspec.quantify_pls)):
        found, row = step(ds, models[name]).fraction.values, report.sel(model=name)
        known = ds.true_fraction.values[:, None].repeat(6, axis=1)
        miss, days = (found - known)[known > 0], np.where(known > 0, found, np.nan).reshape(-1, 3, 2, 5)
        np.testing.assert_allclose(row.fraction, found.reshape(-1, 5))
        assert row.mean_absolute_deviation == pytest.approx(abs(miss).mean())
        assert row.deviation_by_count.sel(compound_count=5) == pytest.approx(abs(found - known)[:12].mean())
        assert row.rmse == pytest.approx(np.sqrt(np.mean(miss**2)))
        assert row.false_presence == pytest.approx((found[known == 0] > 0).mean())
        assert row.repeatability_within == pytest.approx(np.nanmean(days.var(axis=2, ddof=1)) ** 0.5)
        assert row.repeatability_between == pytest.approx(
            np.nanmean(days.mean(axis=2).var(axis=1, ddof=1)) ** 0.5
        )
    hyperspec.save(report, tmp_path / "report.nc")
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "report.nc"), report)


def pairs(**options):
    return solvent_mixtures(random_fractions(3), serds=True, repeats=4, points=200, **options)


def test_serds_is_the_mean_of_all_differences_in_any_layout():
    ds = pairs(fluorescence=5)
    z = zscore(ds.signal.values, axis=-1)
    mean = (z[:, 0, :, None] - z[:, 1, None, :]).mean(axis=(1, 2))
    first, second = ds.signal[:, 0], ds.signal[:, 1]
    tidy = ds.signal.stack(frame=["repeat", "excitation"]).reset_index("frame")
    for result in (
        ds.hs.serds(),
        ds.isel(excitation=[1, 0]).hs.serds(),
        tidy.hs.serds(),
        first.hs.serds(xr.concat([second, second], "repeat")[..., ::-1]),
        first.rename(repeat="spectrum").hs.serds(second.rename(repeat="spectrum"), repeats="spectrum"),
    ):
        assert set(result.coords) <= {"wavelength", "compound"}
        np.testing.assert_allclose(result.signal, mean / abs(mean).sum(axis=1, keepdims=True), atol=1e-12)


def test_serds_leaves_out_bad_frames_and_points():
    ds = pairs().signal
    spoilt = ds.copy()
    spoilt[0, 0, 0], spoilt[0, 1, 0], spoilt[1, 1, 2, 50], spoilt[2, 0] = np.nan, 9, np.nan, np.nan
    result = spoilt.hs.serds().signal
    np.testing.assert_allclose(result[0], ds[0, :, 1:].hs.serds().signal, atol=1e-12)
    np.testing.assert_allclose(
        result[1].dropna("wavelength"), ds[1].drop_isel(wavelength=50).hs.serds().signal
    )
    assert result[2].isnull().all()


def test_bad_serds_input():
    ds = pairs().signal
    first, second = ds[:, 0], ds[:, 1]
    for call, message in (
        (lambda: first.hs.serds(), "no dimension or coordinate 'excitation'"),
        (lambda: ds.hs.serds(dim="sample"), "must have two values"),
        (lambda: ds.hs.serds(repeats="frame"), "no dimension 'frame'"),
        (lambda: first.hs.serds(second[:2]), "The two sets have the sizes"),
        (lambda: first.hs.serds(second.assign_coords(wavelength=ds.wavelength + 0.6)), "detector's axis"),
    ):
        with pytest.raises(HyperspecError, match=message):
            call()


def test_serds_beats_plain_cls_under_fluorescence():
    standards = solvent_mixtures(binary_fractions(3), serds=True, repeats=20)
    glowing = solvent_mixtures(random_fractions(40), serds=True, repeats=20, fluorescence=20, seed=1)
    references = solvent_references(serds=True)
    difference = calibrate_mixture(standards.hs.serds(), references.hs.serds(), "true_fraction")
    plain = calibrate_mixture(standards.isel(excitation=0), references.isel(excitation=0), "true_fraction")
    single = glowing.isel(excitation=0).mean("repeat")
    results = glowing.hs.serds().hs.quantify_mixture(difference), single.hs.quantify_mixture(plain)
    errors = [abs(result.fraction - glowing.true_fraction).mean(skipna=False) for result in results]
    assert errors[0] <= 0.005 and errors[0] < errors[1] / 3
    assert results[1].missing_compound.all()
    blank = glowing.signal.copy(
        data=np.random.default_rng(0).poisson(glowing.signal[:, :1], glowing.signal.shape)
    )
    assert blank.hs.serds().hs.quantify_mixture(difference).fraction.isnull().all()
    with pytest.warns(HyperspecWarning, match="calibration went through serds"):
        single.hs.quantify_mixture(difference)
