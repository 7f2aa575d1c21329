import pytest

import hyperspec
from hyperspec import HyperspecError, Recipe, load_recipe
from hyperspec.pipeline.workflows import shipped, shipped_file

TXM = shipped_file("txm").read_text()


@pytest.mark.parametrize("name", [name for name, path in shipped().items() if path.suffix == ".toml"])
def test_shipped_recipes_round_trip(name):
    recipe = Recipe.from_toml(shipped_file(name).read_bytes())
    assert Recipe.from_toml(recipe.to_toml()) == recipe


def test_nested_tables_round_trip():
    peaks = [{"name": "[step] µ" * 20, "center": [1, 2.5], "more": {"a": 1}}, {"name": "G"}]
    steps = [{"use": "a", "peaks": peaks, "i0": {"y": [0, 1]}}, {"use": "b", "peaks": peaks}, {"use": "c"}]
    recipe = Recipe(steps, {"flat": "C:\\flats"}, ["signal"])
    assert Recipe.from_toml(recipe.to_toml()) == recipe


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_recipes_from_any_editor(encoding, newline):
    recipe = Recipe.from_toml(TXM.replace("\n", newline).encode(encoding))
    assert len(recipe.steps) == 5
    assert recipe.steps[2] == {"use": "mask_valid", "at": 529.1, "limits": [0.15, 1.08]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no steps"),
        ("\n# µm".encode("cp1252"), "line 2.*Save it as UTF-8"),
        ('[[steps]]\nuse = "align"', "Did you mean 'step'"),
        ('[step]\nuse = "align"', "double brackets"),
        ("[[step]]\nat = 1", "needs a line use"),
        ('[input]\nflat = "C:\\data"', "single quotes"),
        ('[output]\nkeep = "signal"', "list of variable names"),
        ("a = " + "[" * 5000 + "]" * 5000, "nested"),
    ],
    ids=range(8),
)
def test_malformed_recipes(text, message):
    with pytest.raises(HyperspecError, match=message):
        Recipe.from_toml(text)


def test_all_mistakes_are_reported_at_once():
    with pytest.raises(HyperspecError, match=r"(?s)Step 1.*Step 2"):
        Recipe([{"use": "alignn"}, {"use": "align", "refrence": 1}]).check()


def test_settings_change_a_copy():
    recipe = Recipe.from_toml(TXM)
    changed = recipe.with_settings(
        ["input.flat=a=b.txrm", "step.2.reference=3", "absorbance.stray_light=none"]
    )
    assert changed.input == {"flat": "a=b.txrm"}
    assert changed.steps[:2] == [{"use": "absorbance"}, {"use": "align", "reference": 3}]
    assert recipe == Recipe.from_toml(TXM)


def test_paths_are_found_beside_the_recipe(tmp_path):
    (tmp_path / "flats.tif").touch()
    (tmp_path / "recipe.toml").write_text('[input]\nflat = "flats.tif"')
    assert load_recipe(tmp_path / "recipe.toml").input == {"flat": str(tmp_path / "flats.tif")}


def test_paths_in_a_table_count_from_the_recipe_and_are_never_overwritten(tmp_path):
    (tmp_path / "a.csv").write_text("energy (eV),signal\n1,1\n2,0\n3,0\n4,1\n5,0\n")
    (tmp_path / "r.toml").write_text('[[step]]\nuse = "unmix"\nreferences = {first = "a.csv"}\n')
    result = load_recipe(tmp_path / "r.toml").apply(hyperspec.open_dataset(tmp_path / "a.csv") * 2)
    assert result.weight.item() == pytest.approx(2)
    with pytest.raises(HyperspecError, match="is the input"):
        hyperspec.save(result, tmp_path / "a.csv", overwrite=True)
