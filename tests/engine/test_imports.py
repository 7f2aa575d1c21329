"""import-linter checks the layers. These tests check what it cannot: circles within one, and what loads."""

import ast
import graphlib
import subprocess
import sys

import hyperspec
from hyperspec.pipeline.workflows import shipped_file
from hyperspec.simulate import txm_stack
from tests.conftest import ROOT


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def test_no_modules_import_each_other_in_a_circle():
    modules = {module_name(path): path for path in (ROOT / "hyperspec").rglob("*.py")}
    needs = {name: set() for name in modules}
    for name, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                inner = f"{node.module}.{alias.name}"
                needs[name].add(inner if inner in modules else node.module)
    # This raises CycleError, which names the circle.
    order = list(graphlib.TopologicalSorter(needs).static_order())
    assert order.index("hyperspec.engine.blocks") < order.index("hyperspec.pipeline.running")


def test_a_name_loads_only_what_it_needs():
    code = """
import sys, hyperspec, hyperspec.viz
assert not hasattr(hyperspec, "alignn") and not hasattr(hyperspec.viz, "plott")
assert "align" in dir(hyperspec) and "io" not in hyperspec.__all__
assert not {"numba", "holoviews", "zarr"} & set(sys.modules)
hyperspec.Recipe([{"use": "smooth"}]).check()
assert "hyperspec.steps.spectra" in sys.modules and "hyperspec.steps.txm" not in sys.modules
assert callable(hyperspec.auto.analyze_folder)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_local_run_of_the_main_job_does_without_distributed(tmp_path):
    hyperspec.save(txm_stack((24, 48, 48))[0], tmp_path / "raw.zarr")
    code = """
import sys
from hyperspec.cli import main
main(["run", sys.argv[1], "raw.zarr", "-o", "out.zarr"], standalone_mode=False)
assert "distributed" not in sys.modules  # it takes a fifth of a second to import
"""
    subprocess.run([sys.executable, "-c", code, shipped_file("txm")], check=True, cwd=tmp_path)
