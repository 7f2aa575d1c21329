"""A save goes on only where the user's code is provably the same, and else says why it does not."""

import functools
import importlib
import os
import shutil
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecWarning
from hyperspec.engine.progress import reporting_to
from hyperspec.steps.registry import all_steps
from tests.pipeline.support import passes_seen

CUBE = "writing the cube"
MODULE = """
import dataclasses, functools, json, logging, os, pathlib, re
import numba, numpy as np, zarr
from scipy import signal
import own_settings

GAIN = 2
TABLE = {"gain": [np.array([2.0])], "names": {"a", "b", "c"}, "pattern": re.compile("a")}
STEM, ONE, FILE = "gain", pathlib.Path("one.txt"), pathlib.Path("gain.txt")
STORED = zarr.create_array("gain.zarr", data=np.array([2.0]), overwrite=True)
LOG = logging.getLogger(__name__)

def by_global(block): return block * GAIN
def by_table(block): return block * TABLE["gain"][0]
def by_module(block): return block * own_settings.GAIN
def by_helper(block): return [by_global(row) for row in [block]][0]
def by_default(block, gain=2): return block * gain
def by_literal_file(block): return block * np.loadtxt("gain.txt")
def by_argument(block, path): return block * np.loadtxt(path)
def by_made_name(block, stem="gain"): return block * np.loadtxt(f"{stem}.txt")
def by_sum(block): return block * np.loadtxt("one.txt") * np.loadtxt(STEM + ".txt")
def by_sibling(block): return block * float((ONE.parent / "gain.txt").read_text())
def by_listing(block): return block * np.loadtxt(json.load(open("list.json"))[0])
def read(path): return np.loadtxt(path)
def by_passing(block): return block * np.loadtxt(ONE) * read(STEM + ".txt")
def by_path(block): return block * float(FILE.read_text())
def by_store(block): return block * STORED[0]
def times(block, gain): return block * gain
def by_environment(block): return block * float(os.environ["OWN_GAIN"])

def by_import(block):
    from own_settings import GAIN
    return block * GAIN

@functools.cache
def gain(): return GAIN
def by_cache(block): return block * gain.__wrapped__()

@dataclasses.dataclass(frozen=True)
class Scaler:
    offset: float = 0
    @property
    def gain(self): return GAIN
    def __call__(self, block): return block * self.gain + self.offset

by_object = Scaler()

@numba.njit
def compiled(x): return 2 * x

def with_libraries(block):
    LOG.debug("a block of %s", block.shape)
    return compiled.py_func(signal.savgol_filter(by_table(block), 3, 1)).round() / 2
"""


@pytest.fixture
def own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("OWN_GAIN", "2")
    Path("own.py").write_text(MODULE)
    Path("own_settings.py").write_text("GAIN = 2")
    Path("gain.txt").write_text("2")
    Path("one.txt").write_text("1")
    Path("list.json").write_text('["gain.txt"]')
    with dask.config.set({"hyperspec.memory": "1MB", "num_workers": 1}):
        hyperspec.save(xr.DataArray(np.ones((32, 64, 64), "f4"), dims=("y", "x", "raman_shift")), "in.zarr")
        yield importlib.import_module("own")
    del sys.modules["own"], sys.modules["own_settings"]


def mapped(function, **arguments):
    hyperspec.save(hyperspec.map_blocks(function, hyperspec.open_dataset("in.zarr"), **arguments), "out.zarr")


def by_xarray(function):
    signal = hyperspec.open_dataset("in.zarr").signal
    result = xr.apply_ufunc(function, signal, dask="parallelized", output_dtypes=[float])
    hyperspec.save(result, "out.zarr")


def stop_after_one_block(save):
    def stop(label, share):
        if any(Path().glob(".*.partial/job-*/done/*/*/*")):
            raise InterruptedError

    with reporting_to(stop), pytest.raises(InterruptedError):
        save()


def second_attempt(save, change=lambda: None):
    """Whether it went on, what it said, and the values that it wrote."""
    stop_after_one_block(save)
    change()
    with passes_seen() as labels, warnings.catch_warnings(record=True, action="always") as said:
        save()
    messages = " ".join(str(w.message) for w in said if w.category is HyperspecWarning)
    return f"{CUBE} (resumed)" in labels, messages, np.unique(xr.open_zarr("out.zarr").signal).tolist()


def set_gain(own):
    own.GAIN = own.own_settings.GAIN = own.TABLE["gain"][0][0] = own.STORED[0] = 3
    own.by_default.__defaults__ = (3,)
    os.environ["OWN_GAIN"] = "3"
    Path("gain.txt").write_text("3")


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("by_global", "the global own.GAIN has changed"),
        ("by_table", "the global own.TABLE has changed"),
        ("by_module", "the global own_settings.GAIN has changed"),
        ("by_import", "the global own_settings.GAIN has changed"),
        ("by_helper", "the global own.GAIN has changed"),
        ("by_cache", "the global own.GAIN has changed"),
        ("by_object", "the global own.GAIN has changed"),
        ("by_default", "the function by_default has changed"),
        ("by_literal_file", "gain.txt has changed"),
        ("by_argument", "gain.txt has changed"),
        ("by_path", "gain.txt has changed"),
        ("by_store", "gain.zarr has changed"),
    ],
)
def test_it_goes_on_if_nothing_changed_and_else_says_what_did(own, name, reason):
    save = functools.partial(mapped, getattr(own, name), **({"path": "gain.txt"} if "arg" in name else {}))
    assert second_attempt(save) == (True, "", [2])
    shutil.rmtree("out.zarr")
    resumed, said, values = second_attempt(save, lambda: set_gain(own))
    assert (resumed, values) == (False, [3])
    assert reason in said


@pytest.mark.parametrize("name", ["made_name", "sum", "sibling", "listing", "passing", "environment"])
def test_what_cannot_be_shown_unchanged_starts_afresh(own, name):
    name, reason = f"by_{name}", "uses environ" if name == "environment" else "reads files"
    assert reason in second_attempt(lambda: mapped(getattr(own, name)))[1]
    shutil.rmtree("out.zarr")
    resumed, _, values = second_attempt(lambda: mapped(getattr(own, name)), lambda: set_gain(own))
    assert (resumed, values) == (False, [3])


def test_a_global_that_cannot_be_compared_starts_afresh(own):
    own.TABLE["lock"] = threading.Lock()
    resumed, said, _ = second_attempt(lambda: mapped(own.by_table))
    assert not resumed and "the global own.TABLE cannot be compared" in said


def test_a_function_that_plain_xarray_applies(own):
    resumed, said, values = second_attempt(lambda: by_xarray(own.by_global), lambda: set_gain(own))
    assert (resumed, values) == (False, [3])
    assert "own.GAIN" in said


@pytest.mark.parametrize("route", ["own partial", "library's partial", "fixed name"])
def test_arguments_that_dask_leaves_out_of_its_names(own, route):
    gain = [2]

    def save():
        signal = hyperspec.open_dataset("in.zarr").signal
        if route == "fixed name":
            result = signal.copy(data=signal.data.map_blocks(own.times, gain=gain[0], name="scaled"))
        else:
            multiply = own.times if route == "own partial" else np.multiply
            result = xr.map_blocks(functools.partial(multiply, gain[0]), signal, template=signal)
        hyperspec.save(result, "out.zarr")

    assert second_attempt(save) == (True, "", [2])
    shutil.rmtree("out.zarr")
    resumed, said, values = second_attempt(save, lambda: gain.insert(0, 3))
    assert (resumed, values) == (False, [3])
    assert "arguments has changed" in said


def test_a_named_file_that_changes_during_the_run(own):
    def rewrite(label, share):
        if share > 0.5:
            Path("gain.txt").write_text("3.0")

    with reporting_to(rewrite), pytest.raises(hyperspec.HyperspecError, match=r"gain.txt changed while"):
        mapped(own.by_literal_file)


def test_a_module_that_is_reloaded_after_its_file_was_edited(own):
    Path("own.py").write_text(MODULE.replace("block * GAIN\ndef by_table", "block * 3\ndef by_table"))
    resumed, said, values = second_attempt(lambda: mapped(own.by_global), lambda: importlib.reload(own))
    assert (resumed, values) == (False, [3])
    assert "the function by_global has changed" in said


def test_another_process_goes_on(own):
    stop_after_one_block(lambda: mapped(own.with_libraries))
    code = f"import own, {__name__} as t\nwith t.passes_seen() as s: t.mapped(own.with_libraries)\nprint(s)"
    settings = {"PYTHONHASHSEED": "5", "DASK_HYPERSPEC__MEMORY": "1MB", "DASK_NUM_WORKERS": "1"}
    env = {**os.environ, **settings, "PYTHONPATH": os.pathsep.join(sys.path)}
    assert "(resumed)" in subprocess.check_output([sys.executable, "-c", code], env=env, text=True)


def test_a_step_whose_global_changed_is_neither_resumed_nor_skipped(own, monkeypatch):
    monkeypatch.setattr("hyperspec.steps.registry._steps", all_steps())

    @hyperspec.step
    def inner_gain(ds):
        return hyperspec.map_blocks(own.by_global, ds)

    @hyperspec.step
    def outer_gain(ds):
        return ds.hs.inner_gain()

    recipe = hyperspec.Recipe([{"use": "outer_gain"}])
    assert [hyperspec.run_many(recipe, "in.zarr", "many").status[0] for _ in "ab"] == ["done", "skipped"]
    resumed, said, values = second_attempt(
        lambda: hyperspec.run(recipe, "in.zarr", "out.zarr"), lambda: set_gain(own)
    )
    assert (resumed, values) == (False, [3])
    assert "own.GAIN" in said
    assert hyperspec.run_many(recipe, "in.zarr", "many", overwrite=True).status[0] == "done"
