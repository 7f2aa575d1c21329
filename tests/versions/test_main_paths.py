"""One pass through each library that a result depends on, for `make test-lowest` and `make test-newest`.

These run with the core dependencies, pytest and hypothesis alone.
"""

import subprocess

import dask
import holoviews as hv
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from tifffile import imread

import hyperspec
from hyperspec import viz
from hyperspec.pipeline.workflows import shipped_file
from hyperspec.simulate import txm_stack
from hyperspec.store.zarr_arrays import ZarrArray
from tests.pipeline.support import BIN, SMALL_BLOCKS, stopped_in

RECIPE = shipped_file("txm")


@pytest.fixture(autouse=True)
def small_blocks():
    with dask.config.set(SMALL_BLOCKS):
        yield


@pytest.fixture(scope="module")
def stack():
    return txm_stack((60, 64, 64))[0]


@pytest.fixture(scope="module")
def raw(stack, tmp_path_factory):
    path = tmp_path_factory.mktemp("raw") / "raw.zarr"
    hyperspec.save(stack, path)
    return path


@pytest.fixture(scope="module")
def result(raw, tmp_path_factory):
    path = tmp_path_factory.mktemp("result") / "result.zarr"
    with dask.config.set(SMALL_BLOCKS):
        hyperspec.run(RECIPE, raw, path)
    return hyperspec.open_dataset(path).load()


def assert_holds(path, expected):
    xr.testing.assert_equal(hyperspec.open_dataset(path).load(), expected)


def test_a_store_opens_here_and_in_plain_xarray(raw, stack):
    assert_holds(raw, stack)
    xr.testing.assert_equal(xr.open_zarr(raw).load(), stack)


def test_labels_from_a_store_pass_through_a_step(stack, tmp_path):
    labels = [f"row {number}" for number in range(stack.sizes["y"])]
    hyperspec.save(stack.assign_coords(label=("y", labels)), tmp_path / "labelled.zarr")
    ds = hyperspec.open_dataset(tmp_path / "labelled.zarr").hs.absorbance().hs.ratio_map(530.3, 529.1)
    assert ds.label.values.tolist() == labels


def test_the_txm_job_from_the_command_line(raw, result, tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_HYPERSPEC__MEMORY", SMALL_BLOCKS["hyperspec.memory"])
    subprocess.run([BIN / "hyperspec", "run", RECIPE, raw, "-o", tmp_path / "out.zarr"], check=True)
    assert_holds(tmp_path / "out.zarr", result)
    assert result.c_over_b.where(result.valid).count() > 1000


def test_a_stopped_run_goes_on(raw, result, tmp_path, monkeypatch):
    writes, write = [], ZarrArray.write
    monkeypatch.setattr(ZarrArray, "write", lambda *args: writes.append(None) or write(*args))
    hyperspec.run(RECIPE, raw, tmp_path / "whole.zarr")
    in_a_whole_run = len(writes)
    with stopped_in("writing"):
        hyperspec.run(RECIPE, raw, tmp_path / "out.zarr")
    writes.clear()
    hyperspec.run(RECIPE, raw, tmp_path / "out.zarr")
    assert 0 < len(writes) < in_a_whole_run
    assert_holds(tmp_path / "out.zarr", result)


def test_the_txm_job_on_a_cluster(raw, result, tmp_path):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **local) as cluster,
        Client(cluster),
    ):
        hyperspec.run(RECIPE, raw, tmp_path / "out.zarr")
        assert cluster.scheduler.n_tasks > 10
    assert_holds(tmp_path / "out.zarr", result)


def test_netcdf(result, tmp_path):
    hyperspec.save(result, tmp_path / "out.nc")
    assert_holds(tmp_path / "out.nc", result)


@pytest.mark.parametrize("suffix", [".csv", ".tif"])
def test_a_map_is_exported(result, tmp_path, suffix):
    path = tmp_path / f"map{suffix}"
    hyperspec.save(result[["c_over_b"]], path)
    values = pd.read_csv(path, comment="#").filter(like="c_over_b") if suffix == ".csv" else imread(path)
    np.testing.assert_allclose(np.ravel(values), result.c_over_b.values.ravel(), rtol=1e-5)


def test_a_map_is_drawn(result):
    plot = viz.image(result.c_over_b)
    drawn = hv.render(plot).renderers[0].data_source.data["image"][0]
    assert np.nanmax(drawn) == pytest.approx(float(result.c_over_b.max()))


def test_a_report_holds_pictures(result, tmp_path):
    viz.write_report(result, tmp_path / "report.html")
    assert "data:image/" in (tmp_path / "report.html").read_text("utf-8")
