"""Each kind of file is lost, cut, zeroed or has a bit flipped. That gives an error or the right data."""

import collections
import itertools
import random
import re
import shutil
from pathlib import Path

import dask
import pytest
import xarray as xr

import hyperspec
from hyperspec import HyperspecError
from hyperspec.steps.registry import all_steps
from tests.pipeline.support import files_of, passes_seen, stopped_in
from tests.store.test_format_2 import example

DAMAGES = ["lose", "cut", "zero", "flip"]


def damage(file, how, seeded):
    content = bytearray(file.read_bytes())
    if how == "lose":
        file.unlink()
    elif not content:  # a record is its name, which a crash cannot change. It may gain content
        file.write_bytes(b"\0")
    elif how == "flip":
        content[seeded.randrange(len(content))] ^= 1 << seeded.randrange(8)
        file.write_bytes(content)
    else:
        file.write_bytes(content[: seeded.randrange(len(content))] if how == "cut" else bytes(len(content)))


@pytest.mark.parametrize("how", DAMAGES)
def test_a_finished_store(tmp_path, how):
    hyperspec.save(example(), store := tmp_path / "a.zarr")
    expected, seeded, refusals = hyperspec.open_dataset(store).load(), random.Random(how), 0
    files = sorted(files_of(store).items())
    flips_of_the_root = [file for file in files if file[0] == "zarr.json"] * 100 * (how == "flip")
    for name, content in files + flips_of_the_root:
        damage(store / name, how, seeded)
        try:
            found = hyperspec.open_dataset(store).load()
        except HyperspecError:
            refusals += 1
            with pytest.raises(HyperspecError):
                hyperspec.verify(store)
        else:
            xr.testing.assert_identical(found, expected)
        (store / name).write_bytes(content)
    assert refusals > 0.8 * len(files)


@pytest.fixture
def recipe(job, monkeypatch):
    """One that learns a model, and turns its cube through the scratch store."""
    monkeypatch.setattr("hyperspec.steps.registry._steps", all_steps())

    @hyperspec.step
    def scale_to_first(ds):
        model = hyperspec.learned("first", lambda: ds[["signal"]].isel(energy=0, drop=True).mean())
        return ds.assign(signal=ds.signal / model.signal)

    steps = [{"use": "absorbance"}, {"use": "scale_to_first"}, {"use": "baseline", "method": "linear"}]
    return hyperspec.Recipe(steps, keep=["signal"])


@pytest.mark.filterwarnings("ignore::hyperspec.HyperspecWarning")
def test_the_work_folder_of_an_interrupted_run(job, recipe):
    hyperspec.run(recipe, job[1], "whole.zarr")
    with stopped_in("writing the cube", 0.7):
        hyperspec.run(recipe, job[1], "out.zarr")
    work, seeded = Path(".out.zarr.partial"), random.Random(0)
    (work / "lock").write_text("process 1 on a node")  # what a kill leaves as well
    (work / "leases").mkdir()
    (work / "leases/0").write_text('{"machine": ["a node", 1], "pid": 1, "started": 1}')
    shutil.copytree(work, "kept")
    kinds = collections.defaultdict(list)
    for name in sorted(files_of(work)):
        kinds[re.sub(r"-\w+|[\d._]*\d", "", name)].append(name)
    assert len(kinds) >= 11
    assert all(
        any(part in kind for kind in kinds) for part in ("learned", "scratch/checkpoint/c", "signal/c")
    )
    # Without this record nothing is taken over, which would hide all other damage.
    (code_record,) = [kinds.pop(kind) for kind in list(kinds) if kind.endswith("/code")]
    for how, chosen in itertools.product(DAMAGES, ([code_record], kinds.values())):
        shutil.rmtree(work, ignore_errors=True)
        shutil.copytree("kept", work)
        for names in chosen:
            damage(work / seeded.choice(names), how, seeded)
        with dask.config.set({"hyperspec.lease_seconds": 0.01}), passes_seen() as labels:
            hyperspec.run(recipe, job[1], "out.zarr", overwrite=True)
        assert any("resumed" in label for label in labels) == (len(chosen) > 1)
        assert files_of("out.zarr") == files_of("whole.zarr")
