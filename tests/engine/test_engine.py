import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from dask.sizeof import sizeof
from threadpoolctl import threadpool_info, threadpool_limits

import hyperspec
from hyperspec import HyperspecError, Output
from hyperspec.engine.chunks import rechunk
from hyperspec.engine.graph import checkpoints_in
from hyperspec.engine.threads import single_threaded_blas
from hyperspec.simulate import txm_stack
from tests.conftest import STORED


@pytest.fixture
def cube():
    values = np.random.default_rng(0).random((60, 50, 70), np.float32)
    return xr.DataArray(values, {"energy": np.arange(60.0)}, ("energy", "y", "x")).to_dataset(name="signal")


def test_map_blocks_infers_simple_outputs_and_protects_the_input(cube):
    def centred(block):
        block -= block.mean(axis=1, keepdims=True)
        return {"signal": block, "top": block.argmax(axis=1)}

    ds = cube.transpose("y", "x", "energy").copy(deep=True)
    out = hyperspec.map_blocks(centred, ds)
    xr.testing.assert_allclose(out.signal, ds.signal - ds.signal.mean("energy"), atol=1e-6)
    xr.testing.assert_equal(out.top, cube.signal.argmax("energy"))
    assert ds.signal.min() >= 0


def test_map_blocks_with_new_dimensions_and_over_frames(cube):
    outputs, lazy = {"low": Output(("rank",), units="1")}, cube.chunk(energy=7)
    out = hyperspec.map_blocks(lambda b, n: np.sort(b)[:, :n], lazy, outputs=outputs, sizes={"rank": 2}, n=2)
    np.testing.assert_array_equal(out.low.transpose("rank", ...), np.sort(cube.signal, 0)[:2])
    totals = hyperspec.map_blocks(lambda b: b.max(axis=(1, 2)), lazy, over="frames")
    np.testing.assert_array_equal(totals.result, cube.signal.max(["y", "x"]))
    with pytest.raises(HyperspecError, match="shape"):
        hyperspec.map_blocks(lambda b: b[:, :3], cube)


def test_the_turn_goes_through_scratch_and_runs_each_block_once(cube, tmp_path):
    seen = []

    def both(block):
        seen.append(len(block))
        return np.cumsum(block, axis=1), block.max(axis=1)

    with dask.config.set({"hyperspec.memory": "1MiB"}):
        out = hyperspec.map_blocks(
            both, cube.chunk(energy=1), outputs={"signal": Output(("energy",)), "top": Output()}
        )
        assert [mark.is_turn for mark in checkpoints_in(out.signal.data.dask, [out.signal.data.name])] == [
            True
        ]
        hyperspec.save(out, tmp_path / "out.zarr")
    assert sum(seen) == 50 * 70
    assert max(seen) * 60 * 4 <= 2**16
    xr.testing.assert_allclose(
        xr.open_zarr(tmp_path / "out.zarr").signal.load(),
        cube.signal.cumsum("energy").assign_coords(cube.coords),
    )
    assert [path.name for path in tmp_path.iterdir()] == ["out.zarr"]


def test_settle_learns_once(cube):
    reads = []

    def counted(block):
        reads.append(len(block))
        return block

    data = da.map_blocks(counted, cube.signal.chunk(energy=10).data, meta=np.empty((0, 0, 0), np.float32))
    with dask.config.set({"hyperspec.memory": "2MiB"}):
        settled = hyperspec.settle(cube.signal.copy(data=data).hs.normalize_edge((0, 15), (45, 59), e0=30))
    reads.clear()
    frame = settled.signal[30].compute()
    assert reads == [10]
    xr.testing.assert_allclose(frame, cube.hs.normalize_edge((0, 15), (45, 59), e0=30).signal[30])


def test_a_users_step_is_function_method_and_recipe_entry(cube):
    @hyperspec.step
    def times(ds, *, factor: float = 2):
        """Scale the signal."""
        return ds.assign(signal=ds.signal * factor)

    recipe = hyperspec.Recipe.from_toml('[[step]]\nuse = "times"\nfactor = 3')
    for out in (times(cube.signal, factor=3), cube.hs.times(factor=3), recipe.apply(cube)):
        xr.testing.assert_equal(out.signal, cube.signal * 3)
        assert hyperspec.history(out) == [{"use": "times", "factor": 3}]
    with pytest.raises(HyperspecError, match="factor must be a number"):
        cube.hs.times(factor="3")


def test_any_dimension_can_be_the_spectral_one(cube):
    signal = cube.signal.rename(energy="delay")
    with pytest.raises(HyperspecError, match="spectral_dim"):
        hyperspec.spectral_dim(signal)
    out = signal.assign_attrs(spectral_dim="delay").hs.normalize_edge((0, 9), (50, 59))
    assert hyperspec.spectral_dim(out) == "delay"


def test_a_store_carries_its_provenance(cube, tmp_path):
    hyperspec.save(cube.assign_coords(label=("y", [f"µ{i}" for i in range(50)])), tmp_path / "in.zarr")
    hyperspec.save(hyperspec.open_dataset(tmp_path / "in.zarr").hs.ratio_map(1, 2), tmp_path / "out.zarr")
    out = xr.open_zarr(tmp_path / "out.zarr")
    step = {"use": "ratio_map", "numerator": 1, "denominator": 2, "pre_edge": None, "name": "ratio"}
    step["errors"] = False
    assert json.loads(out.attrs["hyperspec_recipe"])["step"] == [step]
    assert len(json.loads(out.attrs["hyperspec_input"])["fingerprint"]) == 64
    assert json.loads(out.attrs["hyperspec_versions"])["numpy"] == np.__version__
    assert out.attrs["hyperspec_format_version"] == 2
    assert out.label.values[3] == "µ3"


def test_the_stored_example_of_format_1_opens_whole():
    ds = hyperspec.open_dataset(STORED / "format-1.zarr")
    np.testing.assert_allclose(ds.signal, [[1, 0], [2, 1], [2, 2]], atol=1e-6)
    np.testing.assert_allclose(ds.ratio, [np.pi / 4, np.arctan(2)], atol=1e-6)
    assert ds.valid.values.tolist() == [False, True]
    assert [entry["use"] for entry in hyperspec.history(ds)] == ["absorbance", "mask_valid", "ratio_map"]


def test_import_loads_no_plotting_stack_and_no_compiler():
    code = "import sys, hyperspec; print({'numba', 'holoviews', 'panel', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_save_holds_a_few_blocks_and_not_the_cube(tmp_path):
    held = []
    with dask.config.set({"hyperspec.memory": "1MiB", "scheduler": "sync"}):
        raw, _ = txm_stack((400, 64, 64), drift=0.1)
        hyperspec.save(raw, tmp_path / "raw.zarr")
        aligned = hyperspec.open_dataset(tmp_path / "raw.zarr").hs.absorbance().hs.align(binning=4)
        out = aligned.hs.ratio_map(530.3, 529.1).hs.normalize_edge((520, 527), (550, 560))
        with Callback(posttask=lambda *task: held.append(sum(map(sizeof, task[3]["cache"].values())))):
            hyperspec.save(out, tmp_path / "out.zarr")
    assert max(held) < out.signal.nbytes / 4  # the sums of the line fits are most of it


def test_an_array_of_one_block_is_cut_up():
    values = np.arange(24.0).reshape(6, 4)
    cut = rechunk(da.from_array(values, chunks=-1) * 2, (4, 3))
    assert cut.chunks == ((4, 2), (3, 1))
    np.testing.assert_array_equal(cut + 1, 2 * values + 1)


def test_blas_is_limited_from_any_thread():
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def in_a_task():
        with single_threaded_blas():
            return blas_threads()

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        assert pool.submit(in_a_task).result() == {1}
        assert blas_threads() == {2}
