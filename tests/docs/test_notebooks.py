"""Every notebook runs from top to bottom in an empty folder, and finds what its simulation holds."""

import os

import nbclient
import nbformat
import pytest

from tests.conftest import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
FINDINGS = {
    "background-learning": """
        truly = ds.true_peaks.max("raman_shift") > 0
        assert (result.has_signal == truly).mean() > 0.9
    """,
    "cluster": "assert difference < 1e-6 and result.valid.sum() > 1000",
    "mixtures": "assert abs(result.fraction - unknown.true_fraction).max() < 0.02",
    "operando-xrd": """
        truth = prisma.operando_linio2()[1]
        assert abs(result.d_spacing - truth.d_spacing).median() < 0.002
        assert abs(result.voltage - truth.voltage).max() < 0.02
    """,
    "raman-map": "assert abs(result.d_over_g - raman_map()[1].d_over_g).mean() < 0.02",
    "txm-phase-maps": """
        again = hyperspec.load_recipe(FOLDER / "zones.toml").apply(raw)
        assert abs(stray_light - 0.0733) < 0.001
        assert (again.zone_label == result.zone_label).all() and 100 < result.zone_pixels < result.valid.sum()
    """,
}


def test_every_notebook_is_checked():
    assert [path.stem for path in NOTEBOOKS] == list(FINDINGS)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in code), "clear the outputs"
    assert "Your own file" in notebook.cells[0].source and "FILE = None" in code[0].source
    notebook.cells.append(nbformat.v4.new_code_cell(FINDINGS[path.stem].strip("\n")))
    client = nbclient.NotebookClient(notebook, timeout=600, shutdown_kernel="immediate")
    client.execute(cwd=tmp_path, env={**os.environ, "TMPDIR": str(tmp_path)})
    outputs = [output for cell in code for output in cell.outputs]
    warnings = [output.text for output in outputs if output.get("name") == "stderr"]
    assert [text for text in warnings if " - distributed." not in text] == []  # Dask logs a busy machine
    shown = [output.data for output in outputs if output.output_type == "execute_result"]
    assert not any("https://cdn" in data.get("text/html", "") for data in shown)
    assert any("application/vnd.holoviews_exec.v0+json" in data for data in shown)
