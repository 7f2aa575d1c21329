import itertools

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import nnls
from scipy.stats import spearmanr

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning

ENERGY = np.linspace(700, 730, 150)


def edges(energy=ENERGY, centres=(708, 709, 710.5)):
    distance = energy - np.array(centres)[:, None]
    return 0.5 + np.arctan(distance) / np.pi + 2 * np.exp(-((distance - 1) ** 2) / 2)


def library(values=None, energy=ENERGY):
    values = edges(energy) if values is None else values
    return xr.DataArray(values, {"compound": list("abcdefghijkl")[: len(values)], "energy": energy})


def spectra(values):
    return xr.DataArray(values, {"energy": ENERGY}, ("spectrum", "energy"))


def mixed(references, count=300, noise=0.02, seed=0):
    rng = np.random.default_rng(seed)
    weights = rng.uniform(-0.5, 1, (count, len(references))).clip(0)
    weights[:, 0] += 0.3
    return weights @ references + rng.normal(0, noise, (count, ENERGY.size))


@pytest.mark.filterwarnings("ignore:.*nearly collinear")
@pytest.mark.parametrize("count", [1, 3, 12])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("order", "CF")
def test_equals_scipy(count, dtype, order):
    references = edges(centres=np.linspace(707, 714, count))
    values = np.asarray(mixed(references, 301), dtype, order=order)
    values[:20] = np.random.default_rng(1).normal(size=(20, 150))
    result = spectra(values).hs.unmix(library(references))
    weights, norms = zip(*(nnls(references.T, row) for row in values), strict=True)
    np.testing.assert_allclose(result.weight, weights, atol=2e-7)
    np.testing.assert_allclose(result.residual * 150**0.5, norms, rtol=1e-5)


def test_background_and_nuisance_take_any_sign():
    solvent = np.exp(-(((ENERGY - 715) / 4) ** 2))
    free = np.vstack([np.vander(ENERGY - 715, 3).T / [[200], [15], [1]], solvent])
    values = mixed(edges(), 40) + np.random.default_rng(2).normal(0, 5, (40, 4)) @ free
    result = (
        spectra(values).hs.unmix(library(), 2, xr.DataArray(solvent, {"energy": ENERGY})).hs.unmix_model()
    )
    matrix = np.vstack([edges(), free, -free]).T
    expected = np.array([nnls(matrix, row)[0] for row in values])
    np.testing.assert_allclose(result.weight, expected[:, :3], atol=1e-8)
    np.testing.assert_allclose(result.model, expected @ matrix.T, atol=1e-8)
    np.testing.assert_allclose(result.component[5, :, 1], expected[5, 1] * edges()[1], atol=1e-8)
    np.testing.assert_allclose((result.fit_residual**2).mean("energy") ** 0.5, result.residual)


def best_on_the_simplex(references, row):
    """Tries every set of compounds, with the last weight of each eliminated."""
    candidates = []
    for size in range(1, len(references) + 1):
        for *others, last in itertools.combinations(range(len(references)), size):
            weights = np.zeros(len(references))
            weights[others] = np.linalg.lstsq(
                (references[others] - references[last]).T, row - references[last]
            )[0]
            weights[last] = 1 - weights.sum()
            candidates.append(weights)
    return min((w for w in candidates if w.min() >= 0), key=lambda w: np.sum((w @ references - row) ** 2))


def test_sum_to_one_is_a_constraint_not_a_rescaling():
    references = edges(centres=(708, 709, 710, 712))
    values = mixed(references, 60)
    result = spectra(values).hs.unmix(library(references), sum_to_one=True)
    np.testing.assert_allclose(result.weight, [best_on_the_simplex(references, v) for v in values], atol=1e-9)
    assert np.abs(result.weight - spectra(values).hs.unmix(library(references)).share).max() > 0.1


@pytest.mark.parametrize("noise", ["even", "shot", "smoothed"])
@pytest.mark.parametrize("sum_to_one", [False, True])
def test_standard_errors_cover_the_truth(noise, sum_to_one):
    truth = np.array([0.5, 0.3, 0.2])
    clean, draws = truth @ edges(), np.random.default_rng(3).normal(0, 0.01, (4000, 151))
    errors = {
        "even": draws[:, 1:],
        "shot": draws[:, 1:] * clean**0.5,
        "smoothed": draws[:, 1:] + draws[:, :-1],
    }
    result = spectra(clean + errors[noise]).hs.unmix(library(), 1, sum_to_one=sum_to_one)
    for name in ("weight", "share"):
        covered = (abs(result[name] - truth) < 1.96 * result[f"{name}_stderr"]).mean("spectrum")
        assert covered.min() > (0.92 if noise == "even" else 0.88) and covered.max() < 0.99


@pytest.mark.parametrize("order", "CF")
def test_nan_points_are_left_out(order):
    values = np.asarray(mixed(edges(), 8), order=order)
    values[1, 40], values[2:4, :20], values[4, 7], values[5], values[6, 30:] = (
        np.nan,
        np.nan,
        np.inf,
        np.nan,
        np.nan,
    )
    result = spectra(values).hs.unmix(library()).hs.unmix_model()
    assert result.unmix_status.values.tolist() == [1, 1, 1, 1, 1, 3, 3, 1]
    assert result.weight[5:7].isnull().all() and result.model[5:7].isnull().all()
    for row in (0, 1, 2, 3, 4, 7):
        known = np.isfinite(values[row])
        expected = nnls(edges().T[known], values[row, known])[0]
        np.testing.assert_allclose(result.weight[row], expected, atol=1e-9)
        np.testing.assert_allclose(result.model[row], expected @ edges(), atol=1e-8)


def test_a_pixel_that_lacks_the_frames_of_the_edge_is_nan():
    values = np.where(abs(ENERGY - 710) < 5, np.nan, mixed(edges(), 2))
    assert spectra(values).hs.unmix(library()).weight.isnull().all()


def test_pixels_outside_valid_are_nan():
    ds = spectra(mixed(edges(), 4)).to_dataset(name="signal")
    result = ds.assign(valid=("spectrum", [True, False, True, True])).hs.unmix(library())
    assert result.unmix_status.values.tolist() == [1, 2, 1, 1]
    xr.testing.assert_equal(result.weight, ds.hs.unmix(library()).weight.where(result.valid))


@pytest.mark.parametrize("degree", [None, 0, 1])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_edge_gives_no_chemistry(degree, dtype):
    values = np.random.default_rng(4).normal(0, 0.02, (3000, 150))
    values[:3] = 0
    values[1::3] += 0.7
    values[2::3] += 0.7 + 0.01 * (ENERGY - 700)
    result = spectra(values.astype(dtype)).hs.unmix(library(), degree)
    assert result.share.isnull().all() and (result.unmix_status == 4).all()
    assert spectra(values.astype(dtype)).hs.unmix(library(), degree, sum_to_one=True).weight.isnull().all()


def test_references_from_files_on_their_own_grids(tmp_path):
    (tmp_path / "refs").mkdir()
    for index, name in enumerate("abc"):
        grid = np.linspace(731 + index, 699, 3000 + 100 * index)
        np.savetxt(tmp_path / "refs" / f"{name}.txt", np.c_[grid, edges(grid)[index]])
    files = sorted((tmp_path / "refs").iterdir())
    hyperspec.save(library(), tmp_path / "all.zarr")
    hyperspec.save(library(), tmp_path / "all.nc")
    ds = spectra([[0.2, 0.3, 0.5]] @ edges())
    table = dict(zip("abc", map(str, files), strict=True))
    sources = [tmp_path / name for name in ("refs", "refs/*.txt", "all.zarr", "all.nc")]
    for source in (*sources, files, table, library().to_dataset("compound"), list(library())):
        weight = ds.hs.unmix(source).weight
        assert weight.compound.values.tolist() == ["a", "b", "c"]
        np.testing.assert_allclose(weight[0], [0.2, 0.3, 0.5], atol=1e-4)
    (tmp_path / "recipe.toml").write_text('[[step]]\nuse = "unmix"\nreferences = "refs"')
    result = hyperspec.load_recipe(tmp_path / "recipe.toml").apply(ds)
    np.testing.assert_allclose(result.weight[0], [0.2, 0.3, 0.5], atol=1e-4)


def test_a_second_fit_replaces_the_first():
    ds = spectra(mixed(edges(), 4))
    again = ds.hs.unmix(library(), 1, library()[0] ** 2).hs.unmix_model().hs.unmix(library()[:2])
    xr.testing.assert_equal(again, ds.hs.unmix(library()[:2]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([{"ok": library()[0], "short": library()[1, 5:]}], "'short' in references does not cover.*701.007"),
        ([library().where(abs(library().energy - 710) > 2)], "'a' in references does not cover.*NaN between"),
        ([library(np.vstack([edges(), edges()[0] + 2 * edges()[2]]))], "'a', 'c' and 'd' are collinear"),
        ([library(np.vstack([edges(), edges()[1] + 1])), 0], "'b' and 'd' are collinear"),
        ([library(), None, library()[1]], "Nothing is left of 'b'"),
        ([library().rename(energy="wavelength")], "is on wavelength, and the data on energy"),
        ([[library(), library()]], "several spectra called 'a'"),
        ([{"a": library().drop_vars("compound")}], "'a' stands for 3 spectra"),
        ([edges()], "DataArray with their axis"),
        ([[]], "references is empty"),
        (["absent.txt"], "absent.txt does not exist"),
        ([library(), -1], "0 or more"),
        ([library(), 150], "needs at least 157 points"),
    ],
)
def test_bad_references(arguments, message):
    with pytest.raises(HyperspecError, match=message):
        spectra(mixed(edges(), 2)).hs.unmix(*arguments)


def test_nearly_collinear_references_warn():
    with pytest.warns(HyperspecWarning, match="'a' and 'b' are nearly collinear"):
        spectra(mixed(edges(), 2)).hs.unmix(library(edges(centres=(708, 708.001))))


def test_real_iron_stack_agrees_with_its_ratio_map(data):
    folder = data / "txm/als_stxm_fe/71214078_FigS4/Aligned"
    result = (
        hyperspec.open_dataset(folder / "71214078.hdr")
        .hs.absorbance(i0=folder / "i0.xsp")
        .hs.mask_valid(at=(709.2, 709.8), limits=(0.15, 1.08))
        .hs.ratio_map(numerator=(709.2, 709.8), denominator=(707.5, 708.1), pre_edge=(700, 705))
        .hs.unmix([folder / "oxidized.t", folder / "reduced.t"], background_degree=1)
        .compute()
    )
    valid = result.valid.values
    oxidized = (result.weight.sel(compound="oxidized") / result.weight.sum("compound")).values[valid]
    share, ratio = result.share.sel(compound="oxidized").values[valid], result.ratio.values[valid]
    assert np.isnan(share).mean() < 0.05  # two thick particles hold next to no iron
    assert spearmanr(share, ratio, nan_policy="omit")[0] >= 0.8
    assert spearmanr(oxidized, ratio, nan_policy="omit")[0] >= 0.8
