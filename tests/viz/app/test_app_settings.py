import copy

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hyperspec import HyperspecError
from hyperspec.pipeline.recipe import Recipe, load_recipe
from hyperspec.pipeline.workflows import shipped
from hyperspec.simulate import txm_stack
from hyperspec.steps.registry import all_steps
from hyperspec.viz.app.cards import Card
from hyperspec.viz.app.page import Page
from hyperspec.viz.app.settings import Settings, set_method
from hyperspec.viz.app.values import parse_table, parse_value, show_value
from tests.viz.app.spectra import PEAKS, raman_series

UNUSUAL = """
[input]
axis = "raman_shift"

[[step]]
use = "despike"
threshold = 9.5

[[step]]
use = "trim"
window = [1800.123456789012, 1100]

[[step]]
use = "baseline"
lam = 123456.7
max_iter = 7

[[step]]
use = "baseline"
method = "linear"

[[step]]
use = "fit_peaks"
background = "linear"
restarts = 2
peaks = [
    {center = [1320, 1380], shape = "pseudo_voigt", eta = [0, 1]},
    {name = "12", center = {tie = "peak_1", offset = 235}, height = [0, inf]},
]

[output]
keep = ["center", "area"]
"""


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (" ", None),
        (".5", 0.5),
        ("1E6", 1e6),
        ("-3 to inf", [-3, float("inf")]),
        ("(1560, 1600)", [1560, 1600]),
        ("2,5", "2,5"),  # perhaps a decimal comma, so not a pair
        ("auto", "auto"),
        (r"C:\data\i0.xsp", r"C:\data\i0.xsp"),
        ('{tie = "G", offset = 40}', {"tie": "G", "offset": 40}),
    ],
)
def test_typed_values(text, value):
    assert parse_value(text) == value


SCALARS = st.integers(-(10**9), 10**9) | st.floats(allow_nan=False) | st.booleans() | st.text()


@given(st.recursive(SCALARS, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=5))
def test_a_shown_value_reads_back(value):
    assert parse_value(show_value(value)) == value


def test_text_that_is_no_table_is_not_dropped():
    assert parse_table('column = 2, decimal = ","') == {"column": 2, "decimal": ","}
    assert parse_table("") == {}
    assert list(parse_table("column 2")) == ["column 2"]


def test_pipelines_bring_their_settings_back():
    settings = Settings()
    settings.choose("both")
    settings.steps[1]["lam"], settings.steps[2]["peaks"] = 42.0, PEAKS
    settings.add("despike")
    before = settings.recipe()
    expected = {
        "fit": ["despike", "fit_peaks"],
        "txm": ["absorbance", "align", "mask_valid", "ratio_map", "normalize_edge"],
        "baseline": ["despike", "baseline"],
        "both": ["despike", "baseline", "fit_peaks"],
    }
    for pipeline, steps in expected.items():
        settings.choose(pipeline)
        assert ([entry["use"] for entry in settings.recipe().steps], settings.pipeline) == (steps, pipeline)
    assert settings.recipe() == before


def test_new_data_chooses_the_pipeline_only_while_nothing_is_changed():
    stack, settings = txm_stack((20, 16, 16))[0], Settings()
    settings.suit(stack)
    assert settings.pipeline == "txm"
    assert settings.steps[0]["stray_light"] == 0  # not another microscope's
    settings.suit(raman_series())
    settings.steps[1]["p"] = 0.2
    settings.suit(stack)
    assert settings.recipe().steps == [{"use": "baseline", "method": "asls", "lam": 1e6, "p": 0.2}]


def test_another_method_drops_what_it_would_refuse_until_the_first_returns():
    entry, remembered = {"use": "baseline", "method": "asls", "lam": 10.0, "p": 0.2}, {}
    before = copy.deepcopy(entry)
    set_method(entry, "arpls", remembered)
    assert entry == {"use": "baseline", "method": "arpls", "lam": 10.0}
    set_method(entry, "asls", remembered)
    assert entry == before


@pytest.mark.parametrize("name", ["unusual", *(n for n, path in shipped().items() if path.suffix == ".toml")])
def test_a_loaded_recipe_is_kept_whole(name, tmp_path):
    path = shipped().get(name, tmp_path / "unusual.toml")
    if name == "unusual":
        path.write_text(UNUSUAL)
    page = Page()
    page.load_recipe(str(path))
    for card in page.cards:
        card.more.value = True
    assert "Loaded" in page.messages.object
    assert page.session.settings.recipe() == load_recipe(path)


def test_editing_one_setting_of_a_loaded_recipe_leaves_the_rest(tmp_path):
    (tmp_path / "r.toml").write_text(UNUSUAL)
    page = Page(tmp_path / "r.toml")
    next(w for w in page.layout.select() if getattr(w, "label", "").startswith("log p")).value = -3
    expected = Recipe.from_toml(UNUSUAL).with_settings(["step.3.p=0.001"])
    assert Recipe.from_toml(page.session.recipe_text(page.session.finished_recipe())) == expected


@pytest.mark.parametrize("step", ['use = "nothing"', 'use = "baseline"\nlambda = 3', 'use = "trim"'])
def test_a_bad_recipe_leaves_the_settings(step):
    settings = Settings()
    settings.steps[1]["p"] = 0.3
    before = settings.recipe()
    with pytest.raises(HyperspecError, match=r"nothing|lambda|window"):
        settings.load(Recipe.from_toml(f"[[step]]\n{step}"))
    assert settings.recipe() == before


def test_every_step_gets_a_form_that_sets_nothing_by_itself():
    page = Page()
    for name in all_steps().keys() - {"fit_peaks"}:
        card = Card(page, {"use": name})
        card.more.value = True
        assert card.entry == {"use": name}
