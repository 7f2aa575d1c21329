import json

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

SHOW = """
from hyperspec.simulate import txm_stack
from hyperspec.viz.app import app

page = app(txm_stack((24, 32, 32))[0])
page
"""
CHANGE = """
from bokeh.models import ImportedStyleSheet

next(widget for widget in page.select() if "pipeline" in widget.css_classes).value = "both"
root = next(iter(page._models.values()))[0]
assert any("step-fit_peaks" in getattr(model, "css_classes", ()) for model in root.references())
assert [sheet.url for sheet in root.select({"type": ImportedStyleSheet})] == []
"""


def test_the_app_shows_in_a_notebook_and_takes_no_styles_from_the_network():
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code) for code in (SHOW, CHANGE)])
    nbclient.NotebookClient(notebook, timeout=300, kernel_name="python3").execute()
    shown = json.dumps(notebook.cells[0].outputs[-1]["data"])
    assert "Run on all" in shown
    assert "the energy axis runs from" in shown
