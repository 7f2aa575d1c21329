"""The inputs of a batch: which files its patterns mean, and what their results are called."""

import collections
import glob
import os
from pathlib import Path
from typing import Any

from hyperspec.errors import require, warn
from hyperspec.io.sources import natural_key
from hyperspec.pipeline.recipe import Recipe
from hyperspec.pipeline.summary import SUMMARY_NAME
from hyperspec.places import Place
from hyperspec.provenance import is_url, without_credentials


def expand_inputs(sources: Any, recipe: Recipe, out: Place) -> list[str]:
    """The inputs with each pattern replaced by its matches, but for those that are results in `out`."""
    found = []
    listed: Any = [sources] if isinstance(sources, str | os.PathLike) else sources
    for source in map(os.fspath, listed):
        place = Place.at(source, recipe.input.get("storage_options"))
        if not glob.has_magic(source) or (not place.is_remote and place.exists()):
            found.append(place.path)
            continue
        require(matches := place.matches(), f"Nothing matches {place}. Check the pattern.")
        matches = [path for path in matches if not _may_be_result(path, out)]
        require(matches, f"All that matches {place} lies in the output folder. Choose another folder.")
        found += sorted(matches, key=natural_key)
    require(found, "The list of inputs is empty. Check the pattern that made it.")
    # A shell's pattern, too, may match what an earlier attempt has made.
    made = (out.path, (out / SUMMARY_NAME).path)
    return [path for path in dict.fromkeys(found) if path not in made] or found


def _may_be_result(path: str, out: Place) -> bool:
    if not path.startswith(prefix := (out / "").path):
        return path == out.path
    first = Path(path.removeprefix(prefix)).parts[:1]
    return not first or first[0] == SUMMARY_NAME or first[0].endswith((".zarr", ".partial"))


def without_references(inputs: list[str], recipe: Recipe) -> list[str]:
    """A pattern often matches the flats too. Divided by themselves, they would pass for a result."""
    given = [recipe.input[key] for key in ("flat", "dark") if key in recipe.input]
    names = [name for item in given for name in (item if isinstance(item, list) else [item])]
    references = set()
    for name in {
        fill_placeholders(name, source) for name in names if isinstance(name, str) for source in inputs
    }:
        place = Place.at(name, recipe.input.get("storage_options"))
        references.update([place.path, *(place.matches() if glob.has_magic(name) else ())])
    scans = [source for source in inputs if source not in references]
    if not scans or scans == inputs:
        return inputs
    left_out = [Place.at(source).name for source in inputs if source in references]
    warn(f"These inputs are the recipe's flats or darks, and are left out: {', '.join(left_out)}.")
    return scans


def output_names(inputs: list[str]) -> list[str]:
    """Each input's stem, with as much of its suffix and its folders as tells it from the others."""
    paths = [Path(without_credentials(source).partition("://")[2] or source) for source in inputs]
    names = [path.stem for path in paths]
    for depth in range(2, max(len(path.parts) for path in paths) + 2):
        groups = collections.defaultdict(list)
        for number, name in enumerate(names):
            groups[name.lower()].append(number)  # some file systems ignore case
        for group in (group for group in groups.values() if len(group) > 1):
            one_folder = len({paths[number].parent for number in group}) == 1
            for path, number in ((paths[number], number) for number in group):
                folders = [part.strip("/\\:") for part in path.parts[-depth:-1]]
                names[number] = path.name if one_folder else "_".join([*folders, path.stem])
    repeated = [name for name, count in collections.Counter(map(str.lower, names)).items() if count > 1]
    require(not repeated, f"Several inputs would be saved as {', '.join(repeated)}. Rename them.")
    return [f"{name}.zarr" for name in names]


def fill_placeholders(value: Any, source: str) -> Any:
    """An option of `[input]`, with `{stem}` and `{folder}` standing for those of this input."""
    if isinstance(value, list):
        return [fill_placeholders(item, source) for item in value]
    if not isinstance(value, str):
        return value
    folder = source.rpartition("/")[0] if is_url(source) else os.path.dirname(source)
    return value.replace("{stem}", Path(source).stem).replace("{folder}", folder)
