import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning, calibrate_mixture
from hyperspec.simulate.mixtures import (
    RESPONSE,
    SOLVENTS,
    binary_fractions,
    random_fractions,
    solvent_mixtures,
    solvent_references,
)
from tests.conftest import STORED
from tests.steps.mixtures.sugars import load_sugars

REFERENCES = solvent_references()
BINARY = solvent_mixtures(binary_fractions())
TABLE = pd.DataFrame(binary_fractions(), columns=SOLVENTS)


@pytest.fixture(scope="module")
def calibration():
    return calibrate_mixture(BINARY, REFERENCES, "true_fraction")


def linear(fractions, noise=0.0, k=RESPONSE, seed=0):
    """Exact sums of the references, with noise relative to the tallest peak."""
    unit = REFERENCES.signal / REFERENCES.signal.integrate("raman_shift")
    values = (np.asarray(fractions) / k) @ unit.values
    values += noise * float(unit.max()) * np.random.default_rng(seed).normal(size=values.shape)
    return xr.DataArray(values, {"raman_shift": unit.raman_shift}, ("sample", "raman_shift"))


def test_five_solvents_from_binaries_reach_the_papers_figure(calibration):
    result = solvent_mixtures(random_fractions(200), seed=1).hs.quantify_mixture(calibration)
    assert abs(result.fraction - result.true_fraction).mean(skipna=False) <= 0.018
    assert result.detected.all() and result.missing_compound.mean() < 0.02
    np.testing.assert_allclose(calibration.k, RESPONSE, rtol=0.02)


def test_exact_mixtures_give_exact_factors_whatever_the_brightness():
    fractions = np.vstack([binary_fractions(2), random_fractions(3), np.eye(5)])
    spectra = linear(fractions) * np.geomspace(1, 1e4, len(fractions))[:, None]
    scaled = REFERENCES.signal * np.array([[1], [20], [0.3], [4], [5]])
    result = calibrate_mixture(spectra, scaled, pd.DataFrame(fractions, columns=SOLVENTS))
    np.testing.assert_allclose(result.k, RESPONSE, rtol=1e-9)
    np.testing.assert_allclose(result.fraction_ratio, result.line_slope * result.weight_ratio, rtol=1e-9)
    np.testing.assert_allclose(result.fraction, fractions, atol=1e-9)
    quantified = spectra.hs.quantify_mixture(result)
    np.testing.assert_array_equal(quantified.detected, fractions > 0)
    assert not quantified.missing_compound.any()


def test_factors_solve_the_papers_equations(calibration):
    polynomial = np.vander(np.linspace(-1, 1, 1000), 4)
    rows, sides = [np.ones(5)], [0]
    for x, spectrum in zip(binary_fractions(), BINARY.signal.values, strict=True):
        i, j = np.flatnonzero(x)
        w = np.linalg.lstsq(np.c_[calibration.signal.values[[i, j]].T, polynomial], spectrum)[0]
        rows.append(np.eye(5)[i] - np.eye(5)[j])
        sides.append(np.log(x[i] / x[j]) - np.log(w[0] / w[1]))
    np.testing.assert_allclose(calibration.k, np.exp(np.linalg.lstsq(np.array(rows), sides)[0]), rtol=1e-8)


@pytest.mark.parametrize("scatter", [0, 0.03])
def test_standard_errors_cover_the_truth(scatter):
    rng, factors, fractions = np.random.default_rng(0), [], []
    known, unknown = binary_fractions(3), random_fractions(20)
    for seed in range(25):
        k = RESPONSE * np.exp(rng.normal(0, scatter, (50, 5)))
        standards = linear(known.repeat(2, axis=0), 0.003, k[:30].repeat(2, axis=0), seed)
        result = calibrate_mixture(
            standards, REFERENCES, dict(zip(SOLVENTS, known.repeat(2, 0).T, strict=True))
        )
        found = linear(unknown, 0.003, k[30:], 100 + seed).hs.quantify_mixture(result)
        factors.append(abs(result.k - RESPONSE) < 1.96 * result.k_stderr)
        fractions.append(abs(found.fraction - unknown) < 1.96 * found.fraction_stderr)
    assert 0.9 < np.mean(factors) < 0.995 and 0.92 < np.mean(fractions) < 0.985


def test_minor_compound_follows_equation_9_and_the_hard_threshold():
    mixture = linear([[0.4, 0.3, 0.02, 0.18, 0.1]], 0.001)
    full = calibrate_mixture(BINARY, REFERENCES, TABLE, minor=None)
    w0 = mixture.hs.unmix(full, 3).weight[0]
    w1 = mixture.hs.unmix(full.signal.drop_sel(compound="DEC"), 3).weight[0].reindex_like(w0).fillna(0)
    c = float((w0.sel(compound="DEC") / w0.sum() - 0.01) / 0.04)
    assert 0.2 < c < 0.8
    for minor, expected in (
        ((0.01, 0.05), c * w0 + (1 - c) * w1),
        ({"DEC": 0.05}, w1),
        (0.01, w0),
        (None, w0),
    ):
        result = mixture.hs.quantify_mixture(calibrate_mixture(BINARY, REFERENCES, TABLE, minor=minor))
        np.testing.assert_allclose(result.weight[0], expected, atol=1e-10)
        np.testing.assert_allclose(result.fraction[0], full.k * expected / (full.k @ expected), atol=1e-10)
        np.testing.assert_array_equal(result.detected[0], expected > 0)


def test_several_minor_compounds_are_fixed_and_the_others_refitted():
    spectra = linear(np.random.default_rng(1).dirichlet(np.full(5, 0.4), 60), 0.01)
    result = calibrate_mixture(BINARY, REFERENCES, TABLE, None, minor=(0.02, 0.1))
    matrix = result.signal.values.T
    for spectrum, found in zip(
        spectra.values, spectra.hs.quantify_mixture(result).weight.values, strict=True
    ):
        w = optimize.nnls(matrix, spectrum)[0]
        c = np.clip((w / w.sum() - 0.02) / 0.08, 0, 1)
        w = np.where(c < 1, c * w, 0)
        w[c == 1] = optimize.nnls(matrix[:, c == 1], spectrum - matrix @ w)[0]
        np.testing.assert_allclose(found, w, atol=1e-10)


def test_limits_from_blanks(calibration):
    shares = BINARY.hs.unmix(calibration, 3).share.where(BINARY.true_fraction == 0)
    expected = shares.quantile([0.9, 0.99], "sample").clip(1e-6)
    np.testing.assert_allclose([calibration.lower_limit, calibration.upper_limit], expected)


@pytest.mark.filterwarnings("ignore:The lower limit")
def test_limits_from_leaving_one_out_are_roots_of_the_prediction_band():
    result = calibrate_mixture(BINARY, REFERENCES, TABLE, minor="leave_one_out")
    full, without = (BINARY.signal.hs.unmix(r, 3) for r in (result.signal, result.signal[1:]))
    held = binary_fractions()[:, 0] > 0
    x = full.share.values[held, 0]
    y = ((without.residual - full.residual) * 1000**0.5 / full.weight.sum("compound")).values[held]
    line, n = stats.linregress(x, y), held.sum()
    s = np.std(y - line.intercept - line.slope * x, ddof=2) * stats.t.ppf(0.95, n - 2)

    def edge(w, side):
        return (
            line.intercept
            + line.slope * w
            + side * s * np.sqrt(1 + 1 / n + (w - x.mean()) ** 2 / (n * x.var()))
        )

    roots = [max(optimize.brentq(edge, -1, 1, args=(side,)), 1e-6) for side in (1, -1)]
    np.testing.assert_allclose([result.lower_limit[0], result.upper_limit[0]], roots, rtol=1e-6)
    found = solvent_mixtures(random_fractions(50), seed=1).hs.quantify_mixture(result)
    assert abs(found.fraction - found.true_fraction).mean(skipna=False) <= 0.018


def without_pc():
    rows = binary_fractions()[:, 4] == 0
    return BINARY.signal[rows], TABLE[rows].drop(columns="PC")


def test_a_compound_missing_from_the_library_is_flagged():
    spectra, table = without_pc()
    four = calibrate_mixture(spectra, REFERENCES.signal[:4], table)
    fractions = [[*np.full(4, (1 - pc) / 4), pc] for pc in (0, 0, 0.05, 0.3)]
    result = solvent_mixtures(fractions, seed=2).signal.hs.quantify_mixture(four)
    assert result.missing_compound.values.tolist() == [False, False, True, True]


def test_an_uncalibrated_compound_has_a_weight_and_no_fraction():
    spectra, table = without_pc()
    partial = calibrate_mixture(spectra, REFERENCES, table)
    result = linear([[0.1, 0.2, 0.2, 0.3, 0.2], *[[0, 0, 0, 0, 1]] * 50], 0.001).hs.quantify_mixture(partial)
    np.testing.assert_allclose(result.fraction[0], [0.125, 0.25, 0.25, 0.375, np.nan], atol=0.01)
    np.testing.assert_allclose(result.weight[:2, 4], np.array([0.2, 1]) / RESPONSE[4], rtol=0.02)
    assert (
        result.fraction[1:].isnull().all()
        and result.detected[:, 4].all()
        and not result.detected[1:, :4].any()
    )


def test_a_blank_has_no_composition(calibration):
    blanks = linear(np.zeros((500, 5)), 0.01) + np.linspace(1, 3, 1000) ** 2
    blanks[0], blanks[1], blanks[2] = 0, 7, np.nan
    result = blanks.hs.quantify_mixture(calibration)
    assert result.fraction.isnull().all() and not result.detected.any() and not result.missing_compound.any()
    assert result.unmix_status[:4].values.tolist() == [4, 4, 3, 4]


@pytest.mark.parametrize("width", [0.2, 0.4, 1, 2])
@pytest.mark.parametrize("noise", [0, 0.001])
def test_fluorescence_alone_has_no_composition(calibration, width, noise):
    glow = np.exp(-(((np.linspace(-2, 2, 1000) - np.linspace(-2, 2, 40)[:, None]) / width) ** 2))
    result = (linear(np.zeros((40, 5)), noise) + glow).hs.quantify_mixture(calibration)
    assert result.fraction.isnull().all() and not result.detected.any()


def test_a_mixture_under_fluorescence_is_flagged_and_no_blank(calibration):
    mixed = linear(random_fractions(20), 0.001)
    glow = 20 * float(mixed.max()) * np.exp(-(np.linspace(-2, 2, 1000) ** 2))
    result = (mixed + glow).hs.quantify_mixture(calibration)
    assert result.fraction.notnull().all() and result.missing_compound.all()


def test_bare_fractions_follow_the_references(calibration):
    bare = binary_fractions()
    for fractions in (bare, bare.tolist(), xr.DataArray(bare, dims=("sample", "compound"))):
        np.testing.assert_allclose(calibrate_mixture(BINARY, REFERENCES, fractions).k, calibration.k)
    with pytest.raises(HyperspecError, match="4 columns without names"):
        calibrate_mixture(BINARY, REFERENCES, bare[:, :4])


def test_the_split_adds_up_to_the_spectrum(calibration):
    one = solvent_mixtures(random_fractions(1), counts=1e8).isel(sample=0)
    split = one.hs.quantify_mixture(calibration).hs.unmix_model()
    total = split.component.sum("compound") + split.fit_background
    assert abs(total - one.signal).max() < 0.03 * one.signal.max()


def test_every_form_of_fractions(calibration, tmp_path):
    names = [f"mix{i}" for i in range(len(TABLE))]
    ds = BINARY.assign_coords(file=("sample", [f"{name}.txt" for name in names]), sample=np.arange(50))
    named = TABLE.set_axis(names).sample(frac=1, random_state=0)
    named.to_csv(tmp_path / "comma.csv")
    named.replace(0, np.nan).to_csv(
        tmp_path / "excel.csv", sep=";", decimal=",", index_label="file", encoding="utf-8-sig"
    )
    TABLE.to_csv(tmp_path / "plain.txt", sep=" ", index=False)
    forms = [
        ds.true_fraction.T[::-1, ::-1],
        ds.true_fraction.to_dataset("compound"),
        BINARY.true_fraction.rename(sample="row"),
        TABLE.sample(frac=1, random_state=0),
        named,
        TABLE.to_dict("list"),
        named.to_dict("index"),
        [{name: x for name, x in row.items() if x} for row in TABLE.to_dict("records")],
        *tmp_path.iterdir(),
    ]
    for fractions in forms:
        xr.testing.assert_allclose(calibrate_mixture(ds, REFERENCES, fractions).k, calibration.k)


def test_repeats_share_their_row():
    ds = solvent_mixtures(binary_fractions(), repeats=2)
    flat = ds.signal.stack(spectrum=["sample", "repeat"]).reset_index("spectrum")
    expected = calibrate_mixture(ds.chunk(sample=7), REFERENCES, TABLE).k
    np.testing.assert_allclose(expected, RESPONSE, rtol=0.02)
    xr.testing.assert_allclose(
        calibrate_mixture(flat, REFERENCES, TABLE.rename_axis("sample")[::-1]).k, expected
    )


def test_bad_calibration_spectra_are_left_out():
    spoilt = BINARY.assign(valid=("sample", np.arange(50) != 1)).copy(deep=True)
    spoilt.signal[0], spoilt.signal[2], spoilt.true_fraction[1] = np.nan, 5, 0
    with pytest.warns(HyperspecWarning, match="1 of 50 calibration spectra"):
        result = calibrate_mixture(spoilt, REFERENCES, "true_fraction")
    xr.testing.assert_allclose(result.k, calibrate_mixture(BINARY.signal[3:], REFERENCES, TABLE[3:]).k)


def test_mixed_up_fractions_do_not_pass_in_silence():
    with pytest.raises(HyperspecError, match="do not clearly show the compounds"):
        calibrate_mixture(BINARY, REFERENCES, TABLE.rename(columns={"DMC": "EC", "EC": "DMC"}))
    with pytest.warns(HyperspecWarning, match="misses its own mixtures"):
        calibrate_mixture(BINARY, REFERENCES, (1 - TABLE).where(TABLE > 0))


@pytest.mark.parametrize(
    ("rows", "change", "message"),
    [
        ([0, 1, 5, 45], {}, "do not link 'EC' and 'PC' to 'DMC', 'EMC' and 'DEC'"),
        ([0, 5, 10], {}, "do not link 'PC' to"),
        (slice(None), {"fractions": TABLE * 100}, "sum to one, but sample 0 has 10 DMC \\+ 90 EMC = 100"),
        (slice(None), {"fractions": TABLE.assign(PC=np.eye(50)[3] * 0.1 + TABLE.PC)}, "sample 3 has"),
        (slice(None), {"fractions": TABLE - 0.1}, "must not be negative"),
        (slice(None), {"fractions": TABLE.rename(columns={"DEC": "DEc"})}, "'DEc', which has no reference"),
        (slice(None), {"fractions": TABLE[1:]}, "49 rows"),
        (slice(None), {"fractions": TABLE.rename_axis("sample")[1:]}, "no row for sample 0"),
        (slice(None), {"fractions": np.ones(5)}, "column for each compound"),
        (slice(None), {"fractions": "absent.csv"}, "Cannot read absent.csv"),
        (slice(None), {"minor": "blank"}, "minor must be 'blanks' or 'leave_one_out'"),
        (slice(None), {"minor": (0.1, 0.05)}, "lower <= upper"),
        (slice(None), {"samples": "well"}, "no label 'well'"),
        (slice(None), {"background_degree": 1.5}, "whole number"),
    ],
)
def test_bad_calibration_input(rows, change, message):
    arguments = {"fractions": TABLE.iloc[rows]} | change
    with pytest.raises(HyperspecError, match=message):
        calibrate_mixture(BINARY.signal[rows], REFERENCES, **arguments)


def test_bad_calibrations_are_refused(calibration):
    for wrong, message in (
        (REFERENCES, "not a calibration: it lacks"),
        (calibration.assign_attrs(calibration_version=2), "format version 2"),
        (calibration.isel(raman_shift=slice(10, None)), "does not cover the data"),
        (calibration.isel(compound=[0, 1]), "Compounds were dropped"),
        (STORED / "pls-calibration-1.nc", "Apply it with quantify_pls"),
    ):
        with pytest.raises(HyperspecError, match=message):
            BINARY.hs.quantify_mixture(wrong)


@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
def test_saved_calibration_works_in_a_recipe_on_another_grid(calibration, suffix, tmp_path):
    hyperspec.save(calibration, tmp_path / f"solvents{suffix}")
    xr.testing.assert_allclose(hyperspec.open_dataset(tmp_path / f"solvents{suffix}").compute(), calibration)
    (tmp_path / "recipe.toml").write_text(
        f'[[step]]\nuse = "quantify_mixture"\ncalibration = "solvents{suffix}"'
    )
    ds = solvent_mixtures(random_fractions(9), counts=1e5, points=777).hs.trim((450, 1500))
    result = hyperspec.load_recipe(tmp_path / "recipe.toml").apply(ds)
    np.testing.assert_allclose(result.fraction, ds.true_fraction, atol=0.01)
    hyperspec.save(result, tmp_path / f"result{suffix}")
    xr.testing.assert_allclose(
        hyperspec.open_dataset(tmp_path / f"result{suffix}").hs.unmix_model().model.compute(),
        result.hs.unmix_model().model,
    )


@pytest.mark.parametrize(("model", "step", "tolerance"), [("cls", "mixture", 0.01), ("pls", "pls", 0.06)])
def test_calibrations_of_format_1_still_work(model, step, tolerance):
    """The stored files are never made again: they stand for what users keep."""
    ds = solvent_mixtures(random_fractions(5), counts=1e5, points=200).drop_isel(raman_shift=[5, 6, 90])
    result = getattr(hyperspec, f"quantify_{step}")(ds, STORED / f"{model}-calibration-1.nc")
    np.testing.assert_allclose(result.fraction, ds.true_fraction, atol=tolerance)


@pytest.mark.filterwarnings("ignore:1 of 432 calibration spectra")  # a cosmic ray
def test_real_sugars(data):
    ds, stocks, water = load_sugars(data)
    two, more = (ds.isel(spectrum=chosen) for chosen in (ds["count"] == 2, ds["count"] > 2))
    cls = calibrate_mixture(two, stocks, "known", nuisance=water)
    pls = hyperspec.calibrate_pls(two, "known", nuisance=water)
    report = hyperspec.compare_mixture_models(more, "known", {"CLS": cls, "PLS": pls})
    np.testing.assert_allclose(cls.k, [0.78, 1.30, 0.72, 1.37], atol=0.015)
    assert report.deviation_by_count.sel(model="CLS").max() <= 0.01 and not report.unquantified.any()
    assert (
        report.false_presence.sel(model="CLS") < 0.1
        and report.mean_absolute_deviation.sel(model="PLS") < 0.04
    )
    result = ds.hs.quantify_mixture(cls)
    covered = (abs(result.fraction - ds.known) < 1.96 * result.fraction_stderr).where(ds.known > 0)
    assert 0.93 < covered[ds["count"] > 2].mean() < 0.99 and result.missing_compound.mean() < 0.03
    assert result.fraction[ds["count"] == 0].isnull().all()
