"""Describe the public interface as plain data.

At a release, `python -m tests.released.interface > tests/released/interface-<number>.json` records it.
"""

import importlib
import inspect
import json
import warnings

import click

import hyperspec
from hyperspec import cli
from hyperspec.io import registry
from tests.steps.contract.test_contract import CASES

SIMULATORS = ("background", "electrode", "mixtures", "particles", "powder", "prisma", "xps")
SINGLE_NAMES = (
    "hyperspec.viz.app:app",
    "hyperspec.auto:analyze_folder",
    "hyperspec.errors:import_extra",
    "hyperspec.cli:console",
    "hyperspec.io.backend:HyperspecBackend",
)


def public_paths():
    """`module:name` of everything that a user's program may import."""
    paths = list(SINGLE_NAMES)
    for module in ("hyperspec", "hyperspec.io", "hyperspec.viz", "hyperspec.simulate"):
        paths += [f"{module}:{name}" for name in importlib.import_module(module).__all__]
    for module in (f"hyperspec.simulate.{name}" for name in SIMULATORS):
        functions = inspect.getmembers(importlib.import_module(module), inspect.isfunction)
        paths += [f"{module}:{n}" for n, f in functions if f.__module__ == module and not n.startswith("_")]
    return sorted(paths)


def signatures_at(path):
    """The parameters of a function, or of a class and of each of its own public methods."""
    module, name = path.split(":")
    value = getattr(importlib.import_module(module), name)
    if not inspect.isclass(value):
        return {"": parameters_of(value)}
    methods = [key for key in vars(value) if not key.startswith("_") and callable(getattr(value, key))]
    own = {} if issubclass(value, BaseException) else {"": parameters_of(value)}
    return own | {method: parameters_of(getattr(value, method)) for method in methods}


def parameters_of(function):
    """Each parameter as "kind name=default", in order."""
    return [
        f"{p.kind.name.lower()} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def outputs_of(case):
    """The type, dimensions and flag meanings of each variable that a step adds or replaces."""
    ds = case.make()
    with warnings.catch_warnings(action="ignore"):
        result = getattr(hyperspec, case.step)(ds, **case.arguments)
    made = [name for name in result.data_vars if name == "signal" or name not in ds]
    return {name: describe_variable(result[name]) for name in made}


def describe_variable(array):
    dtype = "text" if array.dtype.kind in "OUT" else str(array.dtype)
    return f"{dtype} ({', '.join(array.dims)}) {array.attrs.get('flag_meanings', '')}".strip()


def case_names():
    """The contract cases by step and number."""
    steps = [case.step for case in CASES]
    return {f"{case.step} {steps[:i].count(case.step) + 1}": case for i, case in enumerate(CASES)}


def options_of(command):
    """Each argument by its position, and each option by all its spellings."""
    parameters = cli.main.get_command(click.Context(cli.main), command).params
    arguments = [p for p in parameters if isinstance(p, click.Argument)]
    found = {f"argument {number}": describe_option(p) for number, p in enumerate(arguments, 1)}
    return found | {name: describe_option(p) for p in parameters if p not in arguments for name in p.opts}


def describe_option(parameter):
    return {
        "required": parameter.required,
        "flag": getattr(parameter, "is_flag", False),
        "several": parameter.multiple or parameter.nargs == -1,
        "choices": sorted(getattr(parameter.type, "choices", ())),
    }


def interface():
    return {
        "names": {path: signatures_at(path) for path in public_paths()},
        "outputs": {name: outputs_of(case) for name, case in case_names().items()},
        "commands": {command: options_of(command) for command in cli.COMMANDS},
        "formats": {name: registry.load_reader(name).options for name in registry.READERS},
    }


if __name__ == "__main__":
    print(json.dumps(interface(), indent=1))
