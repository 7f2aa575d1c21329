"""import-linter checks the layers. These tests check what it cannot: circles within one, and what loads."""

import ast
import graphlib
import subprocess
import sys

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
    order = list(
        graphlib.TopologicalSorter(needs).static_order()
    )  # raises CycleError, which names the circle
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
