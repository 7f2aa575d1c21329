"""What every registered step promises."""

import importlib
import inspect
import pickle
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec.steps.registry import all_steps

CASES = [
    case
    for path in sorted(Path(__file__).parent.glob("cases_*.py"))
    for case in importlib.import_module(f"tests.steps.contract.{path.stem}").CASES
]


def cases(keep=lambda case: True):
    chosen = [case for case in CASES if keep(case)]
    return pytest.mark.parametrize("case", chosen, ids=[case.step for case in chosen])


def apply(case, ds):
    return getattr(hyperspec, case.step)(ds, **case.arguments)


def assert_same(case, actual, expected):
    assert set(actual.data_vars) == set(expected.data_vars)
    xr.testing.assert_allclose(
        actual.compute(), expected, rtol=case.tolerance, atol=case.tolerance, check_dim_order=False
    )


def other_dims(ds):
    return [dim for dim in ds.signal.dims if dim != hyperspec.spectral_dim(ds)]


def test_every_built_in_step_has_a_case():
    built_in = {name for name, step in all_steps().items() if step.__module__.startswith("hyperspec.")}
    assert built_in == {case.step for case in CASES}


@cases()
@pytest.mark.parametrize("cut", ["along the axis", "across it"])
def test_lazy_equals_eager_however_chunked(case, cut):
    ds = case.make()
    dims = other_dims(ds) if cut == "across it" else [hyperspec.spectral_dim(ds)]
    lazy = ds.chunk({dim: ds.sizes[dim] // 3 + 1 for dim in dims})
    with dask.config.set({"hyperspec.memory": ds.signal.size * 16}):  # keeps small data in several blocks
        assert_same(case, apply(case, lazy), apply(case, ds))


@cases(lambda case: not case.traits.learns)
def test_nothing_computes_early(case):
    def refuse(*args, **kwargs):
        raise AssertionError("computed while building the graph")

    ds = case.make()
    lazy = ds.assign({name: variable.chunk() for name, variable in ds.data_vars.items()})
    with dask.config.set(scheduler=refuse):
        result = apply(case, lazy)
    assert all(variable.chunks is not None for variable in result.data_vars.values() if variable.ndim > 1)


@cases(lambda case: case.traits.learns)
def test_a_step_that_learns_computes_when_called(case):
    def refuse(*args, **kwargs):
        raise InterruptedError

    with dask.config.set(scheduler=refuse), pytest.raises(InterruptedError):
        apply(case, case.make().chunk())


@cases()
def test_keeps_signal_tells_the_truth(case):
    ds = case.make()
    before, after = ds.signal.reset_coords(drop=True), apply(case, ds).signal.reset_coords(drop=True)
    dim = hyperspec.spectral_dim(ds)
    if dim in after.dims and ds.indexes[dim].is_unique and after[dim].isin(before[dim]).all():
        before = before.sel({dim: after[dim]})  # a step may leave points out
    assert after.equals(before) == case.traits.keeps_signal


@cases()
def test_dimension_order_changes_nothing(case):
    ds = case.make()
    assert_same(case, apply(case, ds.transpose(*reversed(ds.signal.dims), ...)), apply(case, ds))


@cases(lambda case: case.reversible)
def test_descending_axis(case):
    ds = case.make()
    result = apply(case, ds.isel({hyperspec.spectral_dim(ds): slice(None, None, -1)}))
    dim = hyperspec.spectral_dim(result)
    assert_same(case, result.sortby(dim), apply(case, ds).sortby(dim))


@cases()
def test_integers_equal_their_floats(case):
    ds = case.make()
    whole = ((ds.signal - ds.signal.min()) / np.ptp(ds.signal.values) * 30_000).round()
    integers, floats = (apply(case, ds.assign(signal=whole.astype(t))) for t in (np.uint16, np.float32))
    assert_same(case, integers, floats)
    assert floats.signal.dtype == np.float32


@cases(lambda case: case.traits.per_spectrum)
def test_a_nan_spectrum_leaves_its_neighbours_alone(case):
    ds = case.make()
    ds = ds.assign(signal=ds.signal.astype(np.result_type(ds.signal.dtype, np.float32)))
    spoilt = ds.copy(deep=True)
    spoilt.signal[dict.fromkeys(other_dims(ds), 0)] = np.nan
    result = apply(case, spoilt)
    assert result.signal[dict.fromkeys(other_dims(ds), 0)].isnull().all()
    for dim in other_dims(ds):
        assert_same(case, result.isel({dim: slice(1, None)}), apply(case, ds).isel({dim: slice(1, None)}))


@cases(lambda case: case.traits.per_spectrum)
def test_works_inside_xarray_map_blocks(case):
    ds = case.make()
    dim, expected = other_dims(ds)[0], apply(case, ds)
    chunks = {dim: ds.sizes[dim] // 2 + 1}
    result = xr.map_blocks(lambda part: apply(case, part), ds.chunk(chunks), template=expected.chunk(chunks))
    assert_same(case, result, expected)


@cases()
def test_input_unchanged_and_result_labelled(case):
    ds = case.make()
    before = ds.copy(deep=True)
    result = getattr(ds.hs, case.step)(**case.arguments)
    xr.testing.assert_identical(ds, before)
    assert inspect.getdoc(getattr(ds.hs, case.step))
    assert hyperspec.history(result)[-1]["use"] == case.step
    assert not result.chunks
    for name in set(result.data_vars) - set(ds.data_vars):
        assert {"units", "long_name"} <= set(result[name].attrs), name
        assert result[name].attrs["made_by"] == case.step, name


@cases()
def test_pickles_and_survives_a_store(case, tmp_path, recwarn):
    ds = case.make()
    hyperspec.save(pickle.loads(pickle.dumps(apply(case, ds.chunk()))), tmp_path / "result.zarr")
    recwarn.clear()
    stored = xr.open_zarr(tmp_path / "result.zarr")
    assert not recwarn.list
    assert_same(case, stored, apply(case, ds))
    assert hyperspec.history(stored)[-1]["use"] == case.step
