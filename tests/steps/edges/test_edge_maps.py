"""Edge and white-line maps, the mask on the jump, and the energy offset."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import hyperspec
from hyperspec import HyperspecError
from hyperspec.engine import chunks
from hyperspec.engine.graph import checkpoints_in
from hyperspec.pipeline.workflows import shipped_file
from hyperspec.simulate.particles import nickel_particle

ENERGY = np.arange(8290.0, 8440)
EDGE = {"pre": (8290, 8315), "post": (8385, 8439)}


def curve(offset, width=2, above=10, height=0.6):
    return 0.5 + np.arctan(offset / width) / np.pi + height * np.exp(-0.5 * ((offset - above) / 4) ** 2)


def spectra(values, noise=0.02, energy=ENERGY):
    noisy = 0.3 - 1e-3 * (energy - 8290) + values + np.random.default_rng(0).normal(0, noise, values.shape)
    return xr.DataArray(noisy, dims=("spectrum", "energy"), coords={"energy": energy})


def both(ds, **options):
    return ds.hs.edge_energy(**EDGE, **options).hs.white_line(**EDGE, **options)


@pytest.mark.parametrize(("width", "above"), [(1, 5), (1, 10), (2, 5), (2, 10), (2, 18)])
def test_energies_are_finer_than_the_step(width, above):
    edges, fine = np.linspace(8338, 8342, 1000), np.arange(-10, 30, 0.001)
    out, exact = both(spectra(curve(ENERGY - edges[:, None], width, above))), curve(fine, width, above)
    for found, feature in (
        (out.edge_energy, np.argmax(exact > 0.5)),
        (out.white_line_energy, exact.argmax()),
    ):
        assert np.sqrt(np.mean((found.values - edges - fine[feature]) ** 2)) < 0.2


def test_height_and_level_on_an_uneven_axis():
    energy = np.r_[8290:8330:4.0, 8330:8365:0.7, 8365:8440:3]
    values = 0.5 + np.tanh((energy - 8340) / 2) / 2 + 0.8 * np.exp(-0.5 * ((energy - 8355.2) / 3) ** 2)
    ds = spectra(2.5 * values[None], noise=0, energy=energy)
    for given in (ds, ds.hs.normalize_edge(**EDGE)):
        out = given.hs.white_line(**EDGE).hs.edge_energy(**EDGE, level=0.3).squeeze()
        assert float(out.white_line_height) == pytest.approx(1.8, abs=0.01)
        assert float(out.white_line_energy) == pytest.approx(8355.2, abs=0.02)
        assert float(out.edge_energy) == pytest.approx(8340 + 2 * np.arctanh(-0.4), abs=0.03)


@pytest.mark.parametrize("noise", [0, 0.02])
def test_no_edge_gives_nan(noise):
    ds = spectra(np.r_[np.zeros((5000, 150)), -curve(ENERGY - 8340)[None]], noise)
    for given in (ds, ds.astype(np.float32), ds[:-1].hs.normalize_edge(**EDGE)):
        out = both(given)
        assert out[["edge_energy", "white_line_energy", "white_line_height"]].to_dataarray().isnull().all()
    assert (both(ds).edge_status == 2).all()


def test_statuses():
    ds = spectra(curve(ENERGY - 8340, height=np.array([[0.6], [0.6], [0.6], [0.6], [0]])), 0.005)
    ds[1, 52], ds[2, 50:52] = np.nan, np.nan
    out = both(ds.to_dataset(name="signal").assign(valid=("spectrum", np.arange(5) != 3)))
    meanings = np.array(out.white_line_status.flag_meanings.split())[out.white_line_status]
    assert list(meanings) == ["ok", "ok", "missing_points", "not_valid", "no_peak"]
    assert list(out.edge_energy.notnull()) == [True, True, False, False, True]
    assert abs(out.edge_energy[1] - out.edge_energy[0]) < 0.1
    beside = both(ds[:1], window=(8354, 8380))
    assert beside.edge_status == beside.white_line_status == 3


def test_the_white_line_of_a_doublet_is_its_higher_peak():
    def doublet(energy):
        peaks = [
            height * np.exp(-0.5 * ((energy - at) / 3.5) ** 2) for at, height in ((8350, 1.7), (8360, 2))
        ]
        return curve(energy - 8340, height=0) + sum(peaks)

    fine = np.arange(8340, 8370, 0.01)
    found = spectra(np.tile(doublet(ENERGY), (300, 1))).hs.white_line(**EDGE).white_line_energy.values
    assert np.sqrt(np.mean((found - fine[doublet(fine).argmax()]) ** 2)) < 0.2


def test_a_white_line_with_no_jump_needs_no_post_window():
    centres = np.linspace(8348, 8352, 500)
    peaks = 0.5 * np.exp(-0.5 * ((ENERGY - centres[:, None]) / 4) ** 2)
    out = spectra(np.r_[peaks, np.zeros((3000, 150))], 0.01).hs.white_line(EDGE["pre"], window=(8330, 8370))
    assert np.sqrt(np.mean((out.white_line_energy.values[:500] - centres) ** 2)) < 0.1
    assert float(out.white_line_height[:500].mean()) == pytest.approx(0.5, abs=0.01)
    assert out.white_line_energy[500:].isnull().all()
    with pytest.raises(HyperspecError, match="post_degree needs post"):
        out.hs.white_line(EDGE["pre"], post_degree=0)


@pytest.mark.parametrize(("most_held", "turns"), [(2**30, 0), (2**20, 1)])
def test_frames_are_turned_in_memory_only_if_they_fit(monkeypatch, tmp_path, most_held, turns):
    monkeypatch.setattr(chunks, "_MOST_HELD_BYTES", most_held)
    monkeypatch.setattr(chunks, "block_bytes", lambda _=0: 2**17)
    ds = nickel_particle((150, 50, 47))[0].hs.absorbance()
    lazy, eager = (both(given.hs.mask_edge_jump(**EDGE)) for given in (ds.chunk(energy=1), ds))
    found = lazy.white_line_energy.data
    assert sum(mark.is_turn for mark in checkpoints_in(found.dask, [found.name])) == turns
    hyperspec.save(lazy, tmp_path / "maps.zarr")
    xr.testing.assert_allclose(xr.open_zarr(tmp_path / "maps.zarr"), eager)


def test_the_mask_is_the_jump_over_the_noise():
    jumps = np.repeat([0, 0.1, 0.5], 500)
    out = spectra(jumps[:, None] * (ENERGY > 8350)).hs.mask_edge_jump(**EDGE, min_snr=12)
    np.testing.assert_allclose(out.edge_snr.values.reshape(3, -1).mean(1), [0, 5, 25], rtol=0.06, atol=0.1)
    np.testing.assert_array_equal(out.valid, jumps == 0.5)


def test_a_window_too_short_to_show_noise_is_refused():
    with pytest.raises(HyperspecError, match="needs 4 to show the noise"):
        spectra(curve(ENERGY[None] - 8340)).hs.edge_energy((8290, 8292), EDGE["post"])


def test_energy_offsets():
    def standard(energy, error=0.0):
        return xr.DataArray(curve(energy - error - 8340, above=20), coords={"energy": energy})

    ds, measured = spectra(curve(ENERGY[None] - 8340)), 3 * standard(ENERGY, 1.37) + 0.5
    fine = standard(np.arange(8300, 8400, 0.01))
    for options in ({"known": 8340}, {"known": fine}, {"known": float(fine.idxmax()), "feature": "peak"}):
        out = ds.hs.calibrate_energy(measured, **options)
        np.testing.assert_allclose(out.energy, ENERGY - 1.37, atol=0.06)
        assert float(out.energy_offset) == pytest.approx(-1.37, abs=0.06)
    noise = spectra(np.zeros((1, 150)))
    for known, message in ((8340, "no clear edge"), (fine, "does not match")):
        with pytest.raises(HyperspecError, match=message):
            ds.hs.calibrate_energy(noise, known)


def test_the_offset_of_a_real_nickel_foil(data):
    foil = hyperspec.open_dataset(data / "txm/larch/ni_metal_rt.xdi")
    moved = foil.assign_coords(energy=foil.energy + 2.3)
    assert float(foil.hs.calibrate_energy(moved, foil).energy_offset) == pytest.approx(-2.3, abs=0.01)
    steepest = foil.signal.differentiate("energy").sel(energy=slice(8320, 8337)).idxmax()
    offset = foil.hs.calibrate_energy(foil, 8333, (8320, 8337)).energy_offset
    assert abs(offset - (8333 - steepest)) < 0.5  # a step


def test_the_white_line_of_a_real_stack_is_the_ferric_peak(data):
    folder = data / "txm/als_stxm_fe/71214078_FigS4/Aligned"
    out = (
        hyperspec.open_dataset(folder / "71214078.hdr")
        .hs.absorbance(i0=folder / "i0.xsp")
        .hs.mask_valid((709.2, 709.8), (0.15, 1.08))
        .hs.white_line((695, 705), window=(708.6, 711), pre_degree=0)
        .compute()
    )
    found = out.white_line_energy.notnull().values
    assert found.sum() > 0.6 * out.valid.sum()
    top = out.signal.where(out.valid).mean(["y", "x"]).idxmax()
    assert abs(out.white_line_energy.median() - top) < 0.1  # half a step
    assert stats.iqr(out.white_line_energy.values[found]) < 0.3


def test_the_shipped_hard_edge_recipe(tmp_path):
    raw, truth, references = nickel_particle((150, 48, 48))
    hyperspec.save(raw, tmp_path / "raw.zarr")
    hyperspec.save(references, tmp_path / "references.csv")
    recipe = hyperspec.load_recipe(shipped_file("txm-hard-edge"))
    recipe = recipe.with_settings([f"unmix.references={tmp_path / 'references.csv'}"])
    hyperspec.run(recipe, tmp_path / "raw.zarr", tmp_path / "out.zarr")
    out = hyperspec.open_dataset(tmp_path / "out.zarr").compute()
    body = truth.thickness > 0.2
    assert out.valid.values[body].all()
    assert out.white_line_energy.where(~out.valid).isnull().all()
    assert abs(out.share.sel(compound="oxidized") - truth.oxidized).where(body).mean() < 0.02
    for energy in (out.edge_energy, out.white_line_energy):
        assert stats.spearmanr(energy.values[body], truth.oxidized.values[body])[0] > 0.95
