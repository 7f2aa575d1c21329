"""The tables of docs/conventions.md say what the code does."""

import inspect
import re

import numpy as np
import pytest
import xarray as xr

import hyperspec
from hyperspec.steps.registry import all_steps
from tests.conftest import ROOT
from tests.steps.contract.test_contract import CASES, apply, cases, other_dims

PAGE = (ROOT / "docs" / "conventions.md").read_text(encoding="utf-8")


def table(first_heading):
    """The rows of the table whose first column has this heading."""
    lines = PAGE[PAGE.index(f"\n| {first_heading} |") :].strip().split("\n\n")[0].splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[2:]]


def names(cell):
    return re.findall(r"`(\w+)`", cell)


def test_the_functions_that_are_no_steps():
    functions = {name for name in hyperspec.__all__ if inspect.isfunction(getattr(hyperspec, name))}
    assert {name for row in table("Purpose") for name in names(row[1])} == functions - set(all_steps())


def test_the_second_names():
    listed = {
        (name, *names(own), *names(alias)) for own, alias, at in table("Argument") for name in names(at)
    }
    declared = {
        (name, own, alias)
        for name in hyperspec.__all__
        for alias, own in getattr(getattr(hyperspec, name), "aliases", {}).items()
    }
    assert declared <= listed
    for name, own, alias in listed - declared:
        assert {own, alias} <= set(inspect.signature(getattr(hyperspec, name)).parameters)


@pytest.mark.filterwarnings("ignore::hyperspec.HyperspecWarning")
def test_the_statuses():
    listed = {
        name: ["not_computed", "ok", *filter(None, row[1:])]
        for row in table("Status")
        for name in names(row[0])
    }
    found = {
        name: variable.attrs["flag_meanings"].split()
        for case in CASES
        for name, variable in apply(case, case.make()).items()
        if "flag_meanings" in variable.attrs
    }
    assert found == listed


@cases()
@pytest.mark.filterwarnings("ignore::hyperspec.HyperspecWarning")
def test_who_honours_valid(case):
    ds = case.make()
    shape = [ds.sizes[dim] for dim in other_dims(ds)]
    some = xr.DataArray(np.indices(shape).sum(axis=0) % 4 > 0, dims=other_dims(ds))
    unmasked, masked = (
        apply(case, ds.assign(valid=valid)).drop_vars("valid", errors="ignore")
        for valid in (some | True, some)
    )
    listed = [name for row in table("Use of `valid`") for name in names(row[1])]
    assert masked.equals(unmasked) == (case.step not in listed)
