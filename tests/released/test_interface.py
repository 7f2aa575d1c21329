"""What was released keeps working. Names, parameters, outputs and flags may be added, and never removed."""

import json
from importlib.metadata import entry_points
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec.io import registry
from tests.released import interface

RELEASED = json.loads((Path(__file__).parent / "interface-1.json").read_text())
BY_POSITION = ("positional_only ", "positional_or_keyword ")


def broken_calls(released, current):
    """How a call that was written for the `released` parameters could fail or change its meaning."""
    by_name = {p.split()[1].partition("=")[0]: p for p in current}
    problems = []
    for position, parameter in enumerate(released):
        kind, rest = parameter.split(" ", 1)
        name, _, default = rest.partition("=")
        now = by_name.pop(name, None)
        if now is None:
            problems.append(f"{name} is gone")
        elif default and now.partition("=")[2] != default:
            problems.append(f"the default of {name} has changed")
        elif parameter.startswith(BY_POSITION) and (current.index(now), now.split()[0]) != (position, kind):
            problems.append(f"{name} has moved")
    required = [name for name, p in by_name.items() if "=" not in p and not p.startswith("var_")]
    return problems + [f"{name} is new and has no default" for name in required]


def test_the_comparison_sees_each_kind_of_break():
    released = ["positional_or_keyword a", "positional_or_keyword b=1", "keyword_only c=2"]
    assert not broken_calls(released, [*released, "keyword_only d=3"])
    assert broken_calls(released, released[:2]) == ["c is gone"]
    assert broken_calls(released, [*released[:2], "keyword_only c=3"]) == ["the default of c has changed"]
    assert broken_calls(released, [released[0], "keyword_only b=1", released[2]]) == ["b has moved"]
    assert broken_calls(released, [*released, "keyword_only d"]) == ["d is new and has no default"]


def test_names_are_still_listed():
    assert set(RELEASED["names"]) <= set(interface.public_paths())


@pytest.mark.parametrize("path", RELEASED["names"])
def test_calls_still_work(path):
    current = interface.signatures_at(path)
    for method, released in RELEASED["names"][path].items():
        assert not broken_calls(released, current[method]), method


@pytest.mark.parametrize("name", RELEASED["outputs"])
def test_steps_keep_their_outputs_and_flags(name):
    case = interface.case_names()[name]
    assert case.step in dir(xr.Dataset().hs)
    current = interface.outputs_of(case)
    for variable, released in RELEASED["outputs"][name].items():
        # A flag's number is its place in the list, so new meanings come last.
        assert f"{current[variable]} ".startswith(f"{released} "), variable


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_commands_keep_their_options(command):
    current = interface.options_of(command)
    for name, released in RELEASED["commands"][command].items():
        now = current.pop(name)
        assert now["flag"] == released["flag"], name
        assert now["required"] <= released["required"], name
        assert now["several"] >= released["several"], name
        assert not now["choices"] or set(now["choices"]) >= set(released["choices"]), name
    assert not [name for name, option in current.items() if option["required"]]


@pytest.mark.parametrize("name", RELEASED["formats"])
def test_formats_keep_their_options(name):
    assert set(RELEASED["formats"][name]) <= set(registry.load_reader(name).options)


def test_recipe_keys():
    text = '[input]\naxis = "energy"\n[[step]]\nuse = "trim"\nwindow = [1, 2]\n[output]\nkeep = ["signal"]\n'
    settings = ["input.axis=q", "trim.window=[2, 3]", "step.1.window=[1, 3]", 'output.keep=["signal"]']
    recipe = hyperspec.Recipe.from_toml(text).with_settings(settings)
    assert recipe == hyperspec.Recipe([{"use": "trim", "window": [1, 3]}], {"axis": "q"}, ["signal"])


def test_entry_points(tmp_path, monkeypatch):
    assert entry_points(group="console_scripts")["hyperspec"].value == "hyperspec.cli:console"
    backend = entry_points(group="xarray.backends")["hyperspec"]
    assert backend.value == "hyperspec.io.backend:HyperspecBackend"
    assert registry.ENTRY_POINT_GROUP == "hyperspec.readers"
    (package := tmp_path / "pinned_plugin-1.dist-info").mkdir()
    (package / "METADATA").write_text("Name: pinned_plugin\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[hyperspec.steps]\npinned = pinned_plugin\n")
    step = "import hyperspec\n@hyperspec.step\ndef doubled(ds):\n    return 2 * ds\n"
    (tmp_path / "pinned_plugin.py").write_text(step)
    monkeypatch.syspath_prepend(tmp_path)
    assert xr.DataArray(np.ones(3), dims="q").hs.doubled().signal.sum() == 6


def test_the_memory_setting_is_read():
    # The tests of long runs and clusters use scratch, check_space, lease_seconds and connect_timeout.
    ds = xr.DataArray(np.ones((4, 30)), {"q": np.arange(30.0)}, ("spectrum", "q")).chunk()
    with dask.config.set({"hyperspec.memory": "much"}), pytest.raises(ValueError, match="amount of memory"):
        ds.hs.smooth()
