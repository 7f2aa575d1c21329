"""Recipes: a list of steps and their arguments, as TOML. A recipe is data and never runs code."""

import codecs
import copy
import dataclasses
import functools
import glob
import os
import textwrap
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from hyperspec.errors import HyperspecError, require, suggest
from hyperspec.provenance import INPUT_PATHS, as_json, is_url
from hyperspec.steps.arguments import check_arguments, parameter_hints, with_paths
from hyperspec.steps.registry import find_step

MAX_RECIPE_BYTES = 2**20
MAX_NESTING = 20


@dataclasses.dataclass
class Recipe:
    """`input` holds arguments of `open_dataset`, each of `steps` is `{"use": name, **arguments}`, and `keep`
    names the variables to store (None for all)."""

    steps: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    input: dict[str, Any] = dataclasses.field(default_factory=dict)
    keep: list[str] | None = None
    reasons: list[str] = dataclasses.field(default_factory=list, compare=False, repr=False)
    """Why each step was chosen, if a program chose them. `to_toml` writes these as comments."""

    @classmethod
    def from_toml(cls, content: str | bytes, name: object = "The recipe") -> "Recipe":
        require(len(content) <= MAX_RECIPE_BYTES, f"{name} is over 1 MiB, which is too large for a recipe.")
        try:
            table = tomllib.loads(_as_text(content))
        except UnicodeDecodeError as error:
            line = error.object.count(b"\n", 0, error.start) + 1
            raise HyperspecError(f"{name} is not UTF-8 text (line {line}). Save it as UTF-8.") from None
        except tomllib.TOMLDecodeError as error:
            raise HyperspecError(f"{name} is not valid TOML: {error}.{_advice(content)}") from None
        except RecursionError:
            raise HyperspecError(f"{name} is nested more than {MAX_NESTING} levels deep.") from None
        require(_depth(table) <= MAX_NESTING, f"{name} is nested more than {MAX_NESTING} levels deep.")
        require(table, f"{name} is empty: it has no steps. `hyperspec init` writes one to start from.")
        return cls.from_table(table, name)

    @classmethod
    def from_table(cls, table: Mapping[str, Any], name: object = "The recipe") -> "Recipe":
        sections = ("input", "step", "output")
        for key in table:
            require(key in sections, f"{name} has an unknown section {key!r}. {suggest(key, sections)}")
        steps, options, output = table.get("step", []), table.get("input", {}), table.get("output", {})
        require(
            isinstance(steps, list) and all(isinstance(entry, dict) for entry in steps),
            f"{name}: begin each step with [[step]], in double brackets.",
        )
        require(
            isinstance(options, dict) and isinstance(output, dict),
            f"{name}: write [input] and [output] in single brackets.",
        )
        for number, entry in enumerate(steps, 1):
            require(isinstance(entry.get("use"), str), f'{name}: step {number} needs a line use = "<step>".')
        for key in output:
            require(key == "keep", f"{name}: [output] has no key {key!r}. It takes 'keep' alone.")
        return cls(copy.deepcopy(steps), copy.deepcopy(options), _checked_keep(output.get("keep")))

    def to_toml(self) -> str:
        import tomli_w

        parts = [tomli_w.dumps({"input": _without_none(self.input)})] if self.input else []
        reasons = self.reasons if len(self.reasons) == len(self.steps) else [""] * len(self.steps)
        for entry, reason in zip(self.steps, reasons, strict=True):
            comment = "".join(f"# {line}\n" for line in textwrap.wrap(reason, 100))
            # Dumped under its own key first, so that nested tables get headers of the form [step.x].
            parts.append(
                comment + tomli_w.dumps({"step": _without_none(entry)}).replace("[step]", "[[step]]", 1)
            )
        if self.keep is not None:
            parts.append(tomli_w.dumps({"output": {"keep": self.keep}}))
        return "\n".join(parts)

    def with_settings(self, settings: Iterable[str]) -> "Recipe":
        """A copy with `KEY=VALUE` settings applied.

        KEY is `input.<option>`, `output.keep`, `<step>.<parameter>` or `step.<number from 1>.<parameter>`.
        VALUE is TOML, or else plain text; `none` goes back to the default.
        """
        recipe = copy.deepcopy(self)
        for setting in settings:
            key, equals, text = setting.partition("=")
            *place, parameter = key.strip().split(".")
            require(
                equals and place, f"Cannot read --set {setting}. Write it like absorbance.stray_light=0.07."
            )
            value = _setting_value(text.strip())
            if [*place, parameter] == ["output", "keep"]:
                recipe.keep = _checked_keep(value)
            elif value is None and parameter != "use":
                recipe._section(place).pop(parameter, None)
            else:
                recipe._section(place)[parameter] = value
        return recipe

    def _section(self, place: list[str]) -> dict[str, Any]:
        if place == ["input"]:
            return self.input
        name = ".".join(place[1:] if place[0] == "step" and len(place) > 1 else place)
        if name.isdecimal():
            require(1 <= int(name) <= len(self.steps), f"--set: steps count from 1 to {len(self.steps)}.")
            return self.steps[int(name) - 1]
        matches = [entry for entry in self.steps if entry["use"] == name]
        known = ["input", *(entry["use"] for entry in self.steps)]
        require(matches, f"--set: the recipe has no step {name!r}. {suggest(name, known)}")
        require(
            len(matches) == 1, f"--set: the recipe uses {name} more than once. Write step.<number>.<name>."
        )
        return matches[0]

    def check(self) -> None:
        """Refuse unknown steps and parameters, all at once and without touching the data."""
        problems = []
        if "source" in self.input:
            problems.append("[input] takes no 'source'. Give the input when you run the recipe.")
        for number, entry in enumerate(self.steps, 1):
            try:
                check_arguments(find_step(entry["use"]), entry["use"], (), _arguments(entry))
            except HyperspecError as error:
                problems.append(f"Step {number}: {error}")
        require(not problems, "\n".join(problems))

    def apply(self, ds: xr.Dataset) -> xr.Dataset:
        """Run the steps on a dataset, lazily if it is lazy, and keep what the recipe keeps."""
        for entry in self.steps:
            ds = find_step(entry["use"])(ds, **_arguments(entry))
        return self.keep_results(ds)

    def keep_results(self, ds: xr.Dataset) -> xr.Dataset:
        """The dataset without the variables that `keep` leaves out."""
        if self.keep is None:
            return ds
        for name in self.keep:
            require(
                name in ds.variables, f"[output] keep: there is no {name!r}. {suggest(name, ds.data_vars)}"
            )
        return ds.drop_vars([name for name in ds.data_vars if name not in self.keep])


def load_recipe(path: str | os.PathLike[str]) -> Recipe:
    """Read a recipe file. A relative path in it is looked up beside it, then in the current folder."""
    path = Path(path)
    try:
        with path.open("rb") as file:
            recipe = Recipe.from_toml(file.read(MAX_RECIPE_BYTES + 1), path)
    except OSError as error:
        raise HyperspecError(
            f"Cannot read the recipe {path}: {error.strerror}. `hyperspec init` writes one to start from."
        ) from None
    for key in INPUT_PATHS:
        if isinstance(recipe.input.get(key), str):
            recipe.input[key] = _find_beside(path, recipe.input[key])
    for entry in recipe.steps:
        try:
            hints = parameter_hints(find_step(entry["use"]))
        except HyperspecError:
            continue  # `check` reports it, along with every other mistake
        for key in entry.keys() & hints.keys():
            entry[key] = with_paths(hints[key], entry[key], functools.partial(_find_beside, path))
    return recipe


def _find_beside(recipe: Path, name: str) -> str:
    if is_url(name) or os.path.isabs(name):
        return name
    near = os.path.join(recipe.parent, name)
    return near if os.path.exists(near) or next(glob.iglob(near), None) else name


def _arguments(entry: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entry.items() if key != "use"}


def _as_text(content: str | bytes) -> str:
    if isinstance(content, bytes):
        utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        content = content.decode("utf-16" if utf16 else "utf-8")
    return content.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _advice(content: str | bytes) -> str:
    backslash = "\\" in content if isinstance(content, str) else b"\\" in content
    return " Put Windows paths in single quotes." if backslash else ""


def _depth(value: Any) -> int:
    level, depth = [value], 0
    while level and depth <= MAX_NESTING:
        nested = [list(v.values()) if isinstance(v, dict) else v for v in level if isinstance(v, dict | list)]
        level, depth = [item for items in nested for item in items], depth + 1
    return depth


def _checked_keep(keep: Any) -> list[str] | None:
    require(
        keep is None or (isinstance(keep, list) and keep and all(isinstance(name, str) for name in keep)),
        'keep must be a list of variable names, such as ["signal", "valid"].',
    )
    return keep


def _setting_value(text: str) -> Any:
    if text.lower() == "none":
        return None
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return text


def _without_none(value: Any) -> Any:
    """TOML has no None: leaving the key out means the default."""
    value = as_json(value)
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    return [_without_none(item) for item in value] if isinstance(value, list) else value
