"""The private parts of Panel that we rely on, and what happens without them."""

import panel.io.notebook
import pytest
from bokeh.document import Document
from bokeh.models import ImportedStyleSheet

import hyperspec.viz.backend as backend
from hyperspec.viz.backend import Html, OfflineTabs, pn


@pytest.fixture
def notebook():
    with pn.config.set(inline=True):
        yield


def shown(thing):
    document = Document()
    root = thing.get_root(document)
    document.add_root(root)
    return root


def linked_styles_of_a_later_tab():
    tabs = OfflineTabs("first", pn.widgets.Button(), dynamic=True, design=pn.theme.Native)
    root = shown(tabs)
    tabs.active = 1
    return list(root.select({"type": ImportedStyleSheet}))


def test_a_later_tab_has_its_styles_inline(notebook):
    assert not linked_styles_of_a_later_tab()


def test_without_panels_helper_a_later_tab_links_to_its_styles(notebook, monkeypatch):
    monkeypatch.delattr(panel.io.notebook, "patch_inline_stylesheets")
    assert linked_styles_of_a_later_tab()


def test_without_the_private_method_bare_plots_are_left_alone(monkeypatch):
    for kind in pn.viewable.Viewable.__mro__:
        if "_render_model" in vars(kind):
            monkeypatch.delattr(kind, "_render_model")
    backend._inline_plot_styles()
    assert not hasattr(pn.viewable.Viewable, "_render_model")


def test_a_new_text_leaves_the_styles_alone():
    pane = Html("old")
    model = shown(pane)
    model.stylesheets = ["p {}"]
    pane.object = "new"
    assert (model.text, model.stylesheets) == ("new", ["p {}"])


def test_without_the_private_method_panel_updates_the_text(monkeypatch):
    pane = Html("old")
    model = shown(pane)
    monkeypatch.setattr(Html, "_get_properties", property(), raising=False)  # reading it is an AttributeError
    monkeypatch.setattr(pn.pane.HTML, "_update", lambda self, ref, model: model.update(text=self.object))
    pane.object = "new"
    assert model.text == "new"


def test_widgets_can_be_told_not_to_hold_changes_back():
    assert isinstance(pn.widgets.Select._priority_changes, list)
