"""The shipped recipes recover the trends that the simulators put in."""

import numpy as np
import pytest

import hyperspec
from hyperspec.pipeline.recipe import load_recipe
from hyperspec.pipeline.workflows import shipped_file
from hyperspec.simulate import prisma


def run(name, source, *settings):
    recipe = load_recipe(shipped_file(name)).with_settings(settings)
    return recipe.apply(hyperspec.open_dataset(source, **recipe.input)).compute()


def stored(ds, folder):
    hyperspec.save(ds, folder / "spectra.nc")
    return folder / "spectra.nc"


@pytest.mark.parametrize("seed", [0, 1])
def test_ethylene_carbonate_melts(seed, tmp_path):
    ds, truth = prisma.ethylene_carbonate(seed)
    fit = run("ethylene-carbonate", stored(ds, tmp_path))
    assert (fit.fit_status == 1).all()
    np.testing.assert_allclose(fit.center, truth.center, atol=0.5)
    solid, liquid = (fit.sel(temperature=part).mean("temperature") for part in (slice(25, 33), slice(40, 65)))
    np.testing.assert_allclose(
        [solid.center, liquid.center], [(2926, 2990, 3040), (2930, 2998, 3030)], atol=0.1
    )
    assert (liquid.height / solid.height).sel(peak="v1").item() == pytest.approx(3, rel=0.02)
    halfway = (fit.center.sel(peak="v2") > 2994).idxmax()
    assert halfway.item() == pytest.approx(prisma.MELTING_POINT, abs=0.3)


@pytest.mark.parametrize("seed", [0, 1])
def test_graphite_scan_tells_chemistry_from_topography(seed, tmp_path):
    ds, truth = prisma.graphite_line_scan(seed)
    fit = run("graphite-line-scan", stored(ds, tmp_path))
    expected = truth.height.sel(peak="G") / truth.height.sel(peak="D")
    np.testing.assert_allclose(fit.g_over_d, expected, rtol=0.06)
    assert abs((fit.g_over_d / expected).mean() - 1) < 0.005
    rough, flat = fit.sel(x=slice(-30, -15)), fit.sel(x=slice(-5, 30))
    assert rough.g_over_d.std() < 0.1 * flat.g_over_d.std()
    assert rough.covariance.median() > 10 * flat.covariance.max()
    assert flat.covariance.median() < 0 < rough.covariance.median()


@pytest.mark.parametrize("seed", [0, 1])
def test_linio2_collapses_above_4_1_volts(seed, tmp_path):
    ds, truth = prisma.operando_linio2(seed)
    log = prisma.linio2_cycler_log().to_dataframe()
    log.to_csv(tmp_path / "log.csv", index_label="time/s", header=["voltage/V", "current/A"])
    fit = run("operando-linio2", stored(ds, tmp_path), f"join_log.log='{tmp_path / 'log.csv'}'")
    np.testing.assert_allclose(fit.voltage, truth.voltage, atol=1e-3)
    strong = truth.height.values > 500
    np.testing.assert_allclose(fit.d_spacing.values[strong], truth.d_spacing.values[strong], atol=2e-3)
    assert np.isnan(fit.d_spacing.values[truth.height.values == 0]).all()
    assert fit.voltage[fit.d_spacing.sel(peak="H3").notnull()].min() > 4.1
    for peak in fit.peak.values:
        assert np.corrcoef(fit.height.sel(peak=peak), truth.height.sel(peak=peak))[0, 1] > 0.999


def test_real_lifepo4_gives_way_to_fepo4(data):
    fit = run("operando-lfp", data / "xrd" / "operando-lfp")
    assert fit.sizes["spectrum"] == 99
    assert (fit.fit_status <= 2).all()
    # From the cells, 10.33 x 6.01 x 4.69 and 9.82 x 5.79 x 4.79 angstrom in Pnma.
    typical = fit.d_spacing.where(fit.height > fit.height.max("spectrum") / 2).median("spectrum")
    np.testing.assert_allclose(typical, [3.006, 2.950, 2.895], atol=0.015)
    assert np.corrcoef(fit.height.sel(peak="LiFePO4"), fit.height.sel(peak="FePO4 020"))[0, 1] < -0.9
