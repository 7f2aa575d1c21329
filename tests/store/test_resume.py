"""What a second attempt takes from the first, and what it must not."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecError, HyperspecWarning
from hyperspec.errors import warn
from hyperspec.steps.registry import all_steps
from hyperspec.store import identity, publishing
from hyperspec.store.zarr_arrays import ZarrArray
from tests.pipeline.shipped_inputs import prepare
from tests.pipeline.support import BIN, cli, files_of, passes_seen, stopped_in

CUBE = "writing the cube"


def interrupt(recipe, source, out="out.zarr", **options):
    with stopped_in(CUBE, 0.7):
        hyperspec.run(recipe, source, out, **options)


def rerun(recipe, source, out="out.zarr", **options):
    with passes_seen() as labels:
        hyperspec.run(recipe, source, out, **options)
    return list(labels)


def cube_chunks():
    return sorted(path for path in Path().glob(".*.partial/*/result/signal/c/**/*") if path.is_file())


@pytest.fixture
def writes(monkeypatch):
    seen, write = [], ZarrArray.write
    monkeypatch.setattr(ZarrArray, "write", lambda self, *a: (seen.append(self.name), write(self, *a)))
    return seen


def test_no_block_is_written_twice(job, whole, writes):
    summary = hyperspec.run(*job, "first.zarr")
    once = sorted(writes)
    writes.clear()
    interrupt(*job)
    assert not os.path.exists("out.zarr")
    assert 0 < writes.count("signal") < once.count("signal")
    with passes_seen() as labels:
        assert hyperspec.run(*job, "out.zarr").tallies == summary.tallies
    assert sorted(writes) == once
    assert next(iter(labels)) == f"{CUBE} (resumed)"
    assert files_of("out.zarr") == whole
    assert sorted(os.listdir()) == ["first.zarr", "out.zarr"]


def test_save_and_other_formats_go_on_too(job, prepared):
    recipe, expected = hyperspec.load_recipe(job[0]), xr.open_zarr(prepared / "whole.zarr")
    for name in ("out.zarr", "out.nc"):
        with stopped_in(CUBE, 0.7):
            hyperspec.save(recipe.apply(hyperspec.open_dataset(job[1])), name)
        with passes_seen() as labels:
            hyperspec.save(recipe.apply(hyperspec.open_dataset(job[1])), name)
        assert "reading frames" not in labels
        xr.testing.assert_equal(hyperspec.open_dataset(name), expected)
    assert sorted(os.listdir()) == ["out.nc", "out.zarr"]


def test_another_recipe_starts_afresh(job):
    interrupt(*job)
    changed = hyperspec.load_recipe(job[0]).with_settings(["mask_valid.at=530"])
    assert rerun(changed, job[1])[0] == "reading frames"
    assert os.listdir() == ["out.zarr"]


def test_another_version_starts_afresh(job, monkeypatch):
    interrupt(*job)
    monkeypatch.setattr(identity, "code_digest", lambda: "other")
    assert rerun(*job)[0] == "reading frames"


def test_an_input_changed_in_place_starts_afresh(job):
    shutil.copytree(job[1], "raw.zarr")
    interrupt(job[0], "raw.zarr")
    chunk = Path("raw.zarr/signal/c/3/0/0")
    before = chunk.stat()
    chunk.write_bytes(chunk.read_bytes())
    os.utime(chunk, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert rerun(job[0], "raw.zarr")[0] == "reading frames"


def test_arithmetic_between_steps_counts(job):
    ds = hyperspec.open_dataset(job[1]).hs.absorbance()
    with stopped_in(CUBE, 0.7):
        hyperspec.save(ds.assign(signal=ds.signal * 2), "out.zarr")
    with pytest.warns(HyperspecWarning, match="done afresh"):
        hyperspec.save(ds.assign(signal=ds.signal * 3), "out.zarr")
    np.testing.assert_array_equal(xr.open_zarr("out.zarr").signal, ds.signal * 3)


def test_data_of_unknown_origin_starts_afresh(job):
    def doubled():
        return xr.open_zarr(job[1], consolidated=False)[["signal"]] * 2

    with stopped_in(CUBE, 0.7):
        hyperspec.save(doubled(), "out.zarr")
    with passes_seen() as labels:
        hyperspec.save(doubled(), "out.zarr")
    assert list(labels) == [CUBE]


def test_an_edited_function_starts_afresh(job, monkeypatch):
    monkeypatch.syspath_prepend(os.getcwd())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    raw = hyperspec.open_dataset(job[1])[["signal"]]

    def scaled(factor):
        Path("edited.py").write_text(f"def scale(spectra):\n    return spectra * {factor}\n")
        monkeypatch.delitem(sys.modules, "edited", raising=False)
        return hyperspec.map_blocks(__import__("edited").scale, raw)

    with stopped_in(CUBE, 0.8):
        hyperspec.save(scaled(2), "out.zarr")
    assert cube_chunks()
    hyperspec.save(scaled(10), "out.zarr")
    np.testing.assert_array_equal(xr.open_zarr("out.zarr").signal, raw.signal * 10.0)


def test_lost_and_cut_off_parts_are_made_again(job, whole):
    interrupt(*job)
    first, *others = cube_chunks()
    first.unlink()
    for path in [*others, *Path().glob(".*.partial/*/scratch/*/c/**/*")]:
        if path.is_file():
            path.write_bytes(path.read_bytes()[:-3])
    rerun(*job)
    assert files_of("out.zarr") == whole


def test_blocks_that_hold_only_the_fill_value(job):
    empty = {"signal": (("a", "energy"), np.full((3, 4), np.nan)), "flag": ("a", np.zeros(3, bool))}
    hyperspec.save(xr.Dataset(empty).chunk(), "out.zarr")
    xr.testing.assert_equal(xr.open_zarr("out.zarr"), xr.Dataset(empty))


def test_a_mistyped_rerun_keeps_the_parts(job):
    interrupt(*job)
    assert cli("run", *job, "-o", "out.zarr", "--set", "mask_valid.at=5291").exit_code == 1
    assert "reading frames" not in rerun(*job)


def test_a_cropping_run_measures_its_drift_once(job):
    recipe = hyperspec.load_recipe(job[0]).with_settings(["align.crop=true"])
    seen = []
    with hyperspec.engine.progress.reporting_to(lambda label, share: seen.append((label, share))):
        hyperspec.run(recipe, job[1], "first.zarr")
    assert seen.count(("reading frames", 0.0)) == 1
    interrupt(recipe, job[1])
    assert not any("frames" in label or "drift" in label for label in rerun(recipe, job[1]))
    assert files_of("out.zarr") == files_of("first.zarr")


def test_a_learned_model_is_kept_with_its_warnings(job, monkeypatch):
    monkeypatch.setattr("hyperspec.steps.registry._steps", all_steps())

    def learn():
        os.mkdir("learned")  # fails the second time
        warn("It did not converge.")
        labels = {"part": np.array(["a", "ü"], object)}
        attrs = {"limits": np.array([1, 2]), "rate": np.float32(0.1), "none": None}
        return xr.Dataset({"gain": ("part", np.array([2, np.nan], "f4"), attrs), "n": 3}, labels)

    @hyperspec.step
    def amplify(ds):
        model = hyperspec.learned("gain", learn)
        assert model.gain.dtype == "f4"
        assert model.gain.attrs["limits"].tolist() == [1, 2]
        return ds.assign(signal=ds.signal * model.gain.sel(part="a", drop=True) * model.n)

    recipe = hyperspec.Recipe([{"use": "amplify"}])
    for attempt in (interrupt, rerun):
        with pytest.warns(HyperspecWarning, match="did not converge"):
            attempt(recipe, job[1])
    np.testing.assert_array_equal(
        xr.open_zarr("out.zarr").signal, hyperspec.open_dataset(job[1]).signal * 6.0
    )


@pytest.mark.parametrize("changed", ["argument", "step"])
def test_a_model_learned_with_other_code_is_neither_kept_nor_skipped(job, monkeypatch, changed):
    monkeypatch.setattr("hyperspec.steps.registry._steps", all_steps())

    def recipe(factor):
        in_step, in_argument = (factor, 1) if changed == "step" else (1, factor)

        @hyperspec.step
        def amplify(ds, *, by):
            model = hyperspec.learned("gain", lambda: xr.Dataset({"gain": by() * in_step}))
            return ds.assign(signal=ds.signal * model.gain)

        return hyperspec.Recipe([{"use": "amplify", "by": lambda: in_argument}])

    interrupt(recipe(2.0), job[1])
    rerun(recipe(3.0), job[1])
    raw = hyperspec.open_dataset(job[1])
    np.testing.assert_array_equal(xr.open_zarr("out.zarr").signal, raw.signal * 3.0)
    statuses = [hyperspec.run_many(recipe(n), job[1], "many", overwrite=True).status[0] for n in (2, 2, 3)]
    assert statuses == ["done", "skipped", "done"]


@pytest.mark.filterwarnings("ignore::hyperspec.HyperspecWarning")
def test_another_process_goes_on_without_learning_again(tmp_path):
    recipe, source, settings = prepare("xrd-substrate", tmp_path)
    with dask.config.set(settings):
        labels = rerun(recipe, source, tmp_path / "whole.zarr")
        interrupt(recipe, source, tmp_path / "out.zarr")
    env = {**os.environ, "PYTHONHASHSEED": "7", "DASK_HYPERSPEC__MEMORY": str(settings["hyperspec.memory"])}
    command = [BIN / "hyperspec", "run", recipe, source, "-o", tmp_path / "out.zarr"]
    progress = subprocess.run(command, env=env, capture_output=True, text=True, check=True).stderr
    assert "Reading a sample of the spectra" in labels
    assert "Reading a sample" not in progress
    assert files_of(tmp_path / "out.zarr") == files_of(tmp_path / "whole.zarr")


def test_a_changed_log_starts_afresh_and_is_never_replaced(tmp_path):
    recipe, source, settings = prepare("operando-linio2", tmp_path)
    with dask.config.set(settings):
        interrupt(recipe, source, tmp_path / "out.zarr")
        (log := tmp_path / "cycler.csv").write_bytes(log.read_bytes())
        assert not any("resumed" in label for label in rerun(recipe, source, tmp_path / "out.zarr"))
        with pytest.raises(HyperspecError, match="is the input"):
            hyperspec.run(recipe, source, log, overwrite=True)


def test_what_a_killed_runs_worker_leaves_is_ignored(job, whole):
    interrupt(*job)
    (kept,) = Path(".out.zarr.partial").iterdir()
    shutil.copytree(kept / "done", kept.with_name(f"{kept.name[:-12]}{'0' * 12}") / "done")
    assert "reading frames" not in rerun(*job)
    assert files_of("out.zarr") == whole


def test_scratch_that_goes_while_it_is_read_is_an_error(job, monkeypatch):
    read = ZarrArray.read

    def read_too_late(self, region):
        if self.name.startswith("checkpoint"):
            next(Path().glob(".*.partial/*/permit-*"), Path("gone")).unlink(missing_ok=True)
        return read(self, region)

    monkeypatch.setattr(ZarrArray, "read", read_too_late)
    with pytest.raises(HyperspecError, match="taken over") as error:
        hyperspec.run(*job, "out.zarr")
    assert error.traceback[-3].name == "_read"  # on a cluster, the block could reach another run


@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
def test_a_kill_just_after_the_naming_leaves_nothing_for_good(job, monkeypatch, name):
    with monkeypatch.context() as patch:
        patch.setattr("hyperspec.store.workspace.Workspace.clear", lambda self: None)
        hyperspec.run(*job, name)
    assert len(os.listdir()) == 2
    assert "exists" in cli("run", *job, "-o", name).stderr
    assert os.listdir() == [name]


@pytest.mark.parametrize("step", ["os.rename", "_publish", "after"])
def test_a_failure_while_replacing_never_revives_the_old_result(job, whole, monkeypatch, step):
    hyperspec.run(hyperspec.load_recipe(job[0]).with_settings(["absorbance.base=3"]), job[1], "out.zarr")
    publish = publishing.move_into_place

    def fail(*args):
        if step == "after":
            publish(*args)
        raise OSError(errno.EIO, "failed")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="failed"):
        patch.setattr(*((os, "rename") if step == "os.rename" else (publishing, "move_into_place")), fail)
        hyperspec.run(*job, "out.zarr", overwrite=True)
    rerun(*job, overwrite=True)
    assert files_of("out.zarr") == whole
    assert os.listdir() == ["out.zarr"]


def test_an_old_result_that_was_moved_aside_comes_back(job, prepared, whole):
    shutil.copytree(prepared / "whole.zarr", ".out.zarr.partial/replaced")
    assert "exists" in cli("run", *job, "-o", "out.zarr").stderr
    assert files_of("out.zarr") == whole
    assert os.listdir() == ["out.zarr"]


def test_scratch_on_another_disk(job, whole):
    with dask.config.set({"hyperspec.scratch": "fast"}):
        interrupt(*job)
    assert files_of("fast")
    result = cli("run", *job, "-o", "out.zarr", "--scratch", "fast")
    assert "reading frames" not in result.stderr
    assert files_of("out.zarr") == whole
    assert os.listdir("fast") == []


def test_too_little_disk_is_refused_before_the_work(job, monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with (
        passes_seen() as labels,
        pytest.raises(HyperspecError, match=r"disk space.*scratch.*output.*is free"),
    ):
        hyperspec.run(*job, "out.zarr")
    assert not labels
    assert os.listdir() == []
    with dask.config.set({"hyperspec.check_space": False}):
        hyperspec.run(*job, "out.zarr")
    assert os.listdir() == ["out.zarr"]
