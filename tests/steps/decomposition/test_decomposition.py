"""PCA, NMF and k-means against scikit-learn, SciPy and simulated truth."""

import tempfile

import dask
import numpy as np
import pytest
import xarray as xr
from scipy.optimize import nnls
from sklearn.cluster import KMeans
from sklearn.decomposition import NMF, PCA
from sklearn.metrics import adjusted_rand_score

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning
from hyperspec.steps.decomposition import principal

pytestmark = pytest.mark.filterwarnings("error::hyperspec.HyperspecWarning")

ENERGY = np.linspace(700, 720, 40)
BANDS = 0.1 + np.exp(-(((ENERGY - np.array([[706], [710], [715]])) / 2) ** 2))
STEPS = {
    "pca": ({"n_components": 3}, "pca_score"),
    "denoise_pca": ({"n_components": 3}, "signal"),
    "nmf": ({"n_components": 3}, "nmf_weight"),
    "kmeans": ({"n_clusters": 3}, "cluster_distance"),
}


def phases(shape=(16, 20), thinnest=0.8, noise=0.01):
    """A stack in which each pixel holds one of three phases."""
    rng, dims = np.random.default_rng(0), ("time", "y", "x")[-len(shape) :]
    phase = rng.choice(3, shape, p=[0.5, 0.3, 0.2])
    clean = np.moveaxis(BANDS[phase] * rng.uniform(thinnest, 1, (*shape, 1)), -1, 0)
    cube = ("energy", *dims)
    ds = xr.Dataset({"signal": (cube, clean + noise * rng.standard_normal(clean.shape))}, {"energy": ENERGY})
    return (
        ds.assign(phase=(dims, phase), clean=(cube, clean)).transpose(..., "energy", "y", "x").copy(deep=True)
    )


def series(values):
    return xr.DataArray(values, {"energy": np.arange(values.shape[1])}, ("spectrum", "energy"))


def rows(array, last="energy"):
    return array.transpose(..., last).values.reshape(-1, array.sizes[last])


def assert_like_sklearn(result, spectra, tolerance=1e-9):
    model = PCA(result.sizes["pc"], svd_solver="full").fit(spectra)
    scores = rows(result.pca_score, "pc")
    np.testing.assert_allclose(result.pca_component.dropna("energy"), model.components_, atol=tolerance)
    np.testing.assert_allclose(result.explained_variance, model.explained_variance_, rtol=tolerance)
    np.testing.assert_allclose(result.explained_variance_ratio, model.explained_variance_ratio_, tolerance)
    expected = (spectra - model.mean_) @ model.components_.T
    np.testing.assert_allclose(scores[np.isfinite(scores[:, 0])], expected, atol=100 * tolerance)


@pytest.mark.parametrize("shape", [(300, 40), (12, 40), (15, 3000), (900, 800)])
@pytest.mark.parametrize("offset", [0, 1e5])
def test_pca_equals_sklearn_even_in_the_noise(shape, offset):
    values = offset + np.random.default_rng(1).standard_normal(shape)
    with dask.config.set({"hyperspec.memory": "32MB"}):  # so that 800 points take two strips
        result = hyperspec.pca(series(values).chunk(spectrum=shape[0] // 2, energy=shape[1] // 2))
    assert result.pca_score.chunks is not None
    assert_like_sklearn(result, values, 1e-8)


def test_few_long_spectra_in_several_slabs(monkeypatch):
    monkeypatch.setattr(principal, "_SLAB_VALUES", 4000)
    values = np.random.default_rng(2).random((11, 1000))
    values[3, 7] = values[:, 500] = np.nan
    with pytest.warns(HyperspecWarning, match="energy 500"):
        result = hyperspec.pca(series(values), 5)
    assert_like_sklearn(result, np.delete(np.delete(values, 3, 0), 500, 1))


def test_float32_is_summed_in_float64_and_the_scree_goes_on():
    ds = phases().astype(np.float32)
    result, spectra = ds.hs.pca(5), rows(ds.signal).astype(float)
    assert result.pca_score.dtype == np.float32
    assert_like_sklearn(result, spectra, 1e-8)
    np.testing.assert_allclose(result.scree, PCA().fit(spectra).explained_variance_ratio_, rtol=1e-7)


def test_pca_without_centring_is_the_svd():
    ds = phases()
    axes = np.linalg.svd(rows(ds.signal), full_matrices=False)[2][:4]
    np.testing.assert_allclose(
        abs(ds.hs.pca(4, center=False).pca_component.values @ axes.T), np.eye(4), atol=1e-8
    )


def test_denoising_equals_sklearn_and_nears_the_truth():
    ds = phases(noise=0.05)
    result, spectra = ds.hs.denoise_pca(3), rows(ds.signal)
    model = PCA(3).fit(spectra)
    expected = model.inverse_transform(model.transform(spectra))
    np.testing.assert_allclose(rows(result.signal), expected, atol=1e-9)
    np.testing.assert_allclose(result.pca_residual.values.ravel() ** 2, ((spectra - expected) ** 2).mean(1))
    assert (result.signal - ds.clean).std() < 0.05 / 3


@pytest.mark.parametrize("step", STEPS)
def test_masks_borders_and_blank_frames_are_as_if_cut_away(step):
    arguments, name = STEPS[step]
    ds = phases((2, 12, 14))[["signal"]]
    ds.signal[:, 20:, 0], ds.signal[:, :5, :, -1], ds.signal[:, 3, 1] = np.nan, np.nan, np.inf
    ds.signal[:, 7] = ds.signal[1, 30] = np.nan
    ds.signal[..., 0] *= 1000
    ds["valid"] = ds.x > 0
    inner = {"y": slice(2, None), "x": slice(1, -1)}
    expected = getattr(hyperspec, step)(ds.isel(inner).drop_isel(energy=[7, 30]), **arguments)
    with pytest.warns(HyperspecWarning, match="blank or mostly NaN: energy 703.59, 715.385"):
        result = getattr(hyperspec, step)(ds.chunk(time=1, energy=9, y=5), **arguments).compute()
    xr.testing.assert_allclose(result.isel(inner).drop_isel(energy=[7, 30]), expected, atol=1e-7)
    assert result[name].count() == expected[name].size
    if step == "kmeans":
        assert (result.cluster_label > 0).sum() == result.cluster_pixels.sum() == 2 * 10 * 12
        assert result.cluster_spectrum[:, [7, 30]].isnull().all()
    else:
        status = result[f"{step.removesuffix('_pca')}_status"][0]
        assert [status[5, 5], status[5, 0], status[0, 5]] == [1, 2, 3]


def test_an_aborted_scan_costs_its_own_pixels_and_no_channel():
    ds = phases((3, 8, 8))
    ds.signal[2, 10:] = np.nan
    with pytest.warns(HyperspecWarning, match="1 of 3 stacks"):
        assert_like_sklearn(ds.hs.pca(3), rows(ds.signal[:2]))


@pytest.mark.parametrize("step", ["nmf", "kmeans"])
def test_a_sample_follows_the_seed_and_not_the_layout(step):
    ds, (arguments, name) = phases()[["signal"]], STEPS[step]

    def run(data, seed):
        return getattr(hyperspec, step)(data, **arguments, sample_size=60, seed=seed)[name].compute()

    turned = ds.transpose("x", "energy", "y").chunk(x=7, y=5)
    xr.testing.assert_allclose(run(turned, 1), run(ds, 1), atol=1e-7, check_dim_order=False)
    assert abs(run(ds, 2) - run(ds, 1)).max() > 1e-4


def test_nmf_finds_the_phases_and_fits_as_well_as_sklearn():
    rng = np.random.default_rng(3)
    weights = rng.dirichlet([0.2] * 3, 400) * [3, 2, 1]
    values = (weights @ BANDS + rng.normal(0, 0.005, (400, 40))).clip(0)
    result = hyperspec.nmf(series(values), 3)
    components, found = result.nmf_component.values, result.nmf_weight.values
    np.testing.assert_allclose(components, BANDS / BANDS.max(axis=1, keepdims=True), atol=0.03)
    best = [nnls(components.T, row) for row in values]
    np.testing.assert_allclose(found, [fit[0] for fit in best], atol=1e-8)
    np.testing.assert_allclose(result.nmf_residual * 40**0.5, [fit[1] for fit in best], rtol=1e-6)
    theirs = NMF(3, max_iter=5000, random_state=0).fit(values).reconstruction_err_
    assert np.linalg.norm(values - found @ components) < 1.001 * theirs


def test_nmf_and_kmeans_of_few_long_spectra():
    rng = np.random.default_rng(4)
    pure = rng.random((2, 5000)) ** 4
    values = pure[[0, 0, 0, 1, 1]] * rng.uniform(0.9, 1, (5, 1))
    found = hyperspec.nmf(series(values), 2)
    np.testing.assert_allclose(found.nmf_weight.values @ found.nmf_component.values, values, atol=1e-6)
    assert hyperspec.kmeans(series(values), 2, 2).cluster_label.values.tolist() == [1, 1, 1, 2, 2]


def test_kmeans_is_a_fixed_point_as_good_as_sklearn():
    values = np.random.default_rng(5).random((1500, 3))
    result = hyperspec.kmeans(series(values), 8)
    means, labels = result.cluster_spectrum.values, result.cluster_label.values
    assert (np.linalg.norm(values[:, None] - means, axis=2).argmin(axis=1) + 1 == labels).all()
    assert (result.cluster_distance**2).sum() < 1.01 * KMeans(8, n_init=10, random_state=0).fit(
        values
    ).inertia_


@pytest.mark.parametrize("n_components", [None, 3])
def test_angle_sees_chemistry_where_distance_sees_thickness(n_components):
    ds = phases(thinnest=0.05, noise=0.003)
    ds["signal"] = ds.signal + 3 * ds.clean.mean("energy")  # most of the absorbance is common to the phases
    result = ds.hs.kmeans(3, n_components, distance="angle", sample_size=100)
    assert (result.cluster_label == ds.phase + 1).all()
    groups = ds.signal.groupby(ds.phase)
    np.testing.assert_allclose(result.cluster_spectrum, groups.mean().transpose("phase", ...))
    stderr = groups.std(ddof=1) / groups.count() ** 0.5
    np.testing.assert_allclose(result.cluster_stderr, stderr.transpose("phase", ...))
    assert (ds.hs.kmeans(3, n_components).cluster_label != ds.phase + 1).mean() > 0.1


@pytest.mark.parametrize("n_components", [None, 3])
def test_dropping_the_first_component_ignores_a_common_thickness(n_components):
    ds = phases()
    ds["signal"] = ds.signal + xr.DataArray(np.random.default_rng(6).uniform(0, 5, (16, 20)), dims=("y", "x"))
    with_it, without = (ds.hs.kmeans(3, n_components, drop_first=d).cluster_label for d in (False, True))
    assert (without == ds.phase + 1).all()
    assert adjusted_rand_score(with_it.values.ravel(), ds.phase.values.ravel()) < 0.1


def test_empty_pixels_have_no_angle():
    ds = phases()
    ds.signal[:, 0, 0] = 0
    assert ds.hs.kmeans(3, distance="angle").cluster_label[0, 0] == 0
    ds["signal"] = ds.signal - ds.clean * (ds.x < 5)
    with pytest.warns(HyperspecWarning, match="noise alone"):
        ds.hs.kmeans(3, distance="angle")


def test_cluster_means_are_references_even_with_a_blank_frame():
    ds = phases()
    ds.signal[7] = np.nan
    with pytest.warns(HyperspecWarning, match="blank"):
        clustered = ds.hs.kmeans(3)
    share = clustered.hs.unmix(clustered.cluster_spectrum).share
    assert share.compound.values.tolist() == ["cluster 1", "cluster 2", "cluster 3"]
    assert share.isel(compound=ds.phase).min() > 0.97


def test_a_second_call_replaces_the_first():
    result = phases().hs.pca(5).hs.kmeans(4).hs.nmf(2).hs.pca(2).hs.kmeans(3).hs.nmf(3)
    assert [result.sizes[dim] for dim in ("pc", "cluster", "factor")] == [2, 3, 3]


def test_frames_are_turned_once_and_a_recipe_gives_the_same(tmp_path, monkeypatch):
    ds, reads = phases((40, 48))[["signal"]], []

    def read(block):
        reads.append(block.size)
        return block

    frames = ds.assign(
        signal=ds.signal.copy(data=ds.signal.chunk(energy=1).data.map_blocks(read, dtype=float))
    )
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with dask.config.set({"hyperspec.memory": 2**19}):
        result = frames.hs.kmeans(3)
        assert sum(reads) == ds.signal.size and not list(tmp_path.iterdir())
        hyperspec.save(ds.chunk(energy=1), tmp_path / "in.zarr")
        recipe = hyperspec.Recipe([{"use": "kmeans", "n_clusters": 3}, {"use": "pca"}])
        hyperspec.run(recipe, tmp_path / "in.zarr", tmp_path / "out.zarr")
    xr.testing.assert_allclose(result.compute(), ds.hs.kmeans(3))
    xr.testing.assert_allclose(xr.open_zarr(tmp_path / "out.zarr").compute(), ds.hs.kmeans(3).hs.pca())


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda ds: ds.assign(valid=ds.phase > 9), "mask valid is empty"),
        (lambda ds: ds.assign(valid=ds.signal > 0), "one flag for each spectrum"),
        (lambda ds: ds * np.nan, "NaN throughout"),
        (lambda ds: ds.isel(y=0, x=0), "needs at least 3 spectra, and there are 1"),
        (lambda ds: ds.where(ds.energy != ds.energy[ds.x]), "320 of 320 spectra have NaN points"),
        (lambda ds: ds * 0 + 0.1, "the same|only 1"),
    ],
)
def test_bad_data(step, spoil, message):
    with pytest.raises(HyperspecError, match=message):
        getattr(hyperspec, step)(spoil(phases()), **STEPS[step][0])


@pytest.mark.parametrize(
    ("step", "arguments", "message"),
    [
        ("pca", {"n_components": 41}, "between 1 and the 40 points"),
        ("denoise_pca", {"n_components": 0}, "between 1 and"),
        ("nmf", {"n_components": 3, "seed": -1}, "seed"),
        ("nmf", {"n_components": 3, "sample_size": 2}, "sample_size"),
        ("kmeans", {"n_clusters": 0}, "n_clusters"),
        ("kmeans", {"n_clusters": 2, "n_components": 1, "drop_first": True}, "between 2 and"),
    ],
)
def test_bad_arguments_are_refused_before_computing(step, arguments, message):
    with dask.config.set(scheduler=pytest.fail), pytest.raises(HyperspecError, match=message):
        getattr(hyperspec, step)(phases().chunk(), **arguments)


def test_doubtful_results_warn():
    ds = phases()
    with pytest.warns(HyperspecWarning, match="below zero"):
        (ds - 0.35).hs.nmf(2)
    with pytest.warns(HyperspecWarning, match="did not converge"):
        ds.hs.nmf(3, max_iter=1)
    with pytest.warns(HyperspecWarning, match="did not converge"):
        ds.hs.kmeans(9, max_iter=1)


def test_real_iron_stack(data):
    folder = data / "txm" / "als_stxm_fe" / "71214078_FigS4" / "Aligned"
    ds = hyperspec.open_dataset(next(folder.glob("*.hdr"))).hs.absorbance(i0=folder / "i0.xsp")
    ds = ds.hs.mask_valid(at=(709.2, 709.8), limits=(0.15, 1.08)).transpose("y", "x", ...)
    assert_like_sklearn(ds.hs.pca(4), ds.signal.values[ds.valid.values].astype(float), 1e-7)
