"""Zones that are drawn by hand: their outlines, what they select, and the recipe that repeats that."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.curves.normalized import VARIABLES
from hyperspec.errors import require, suggest
from hyperspec.pipeline.origin import recipe_of, with_known_paths
from hyperspec.pipeline.recipe import Recipe
from hyperspec.provenance import history
from hyperspec.viz.plots.chemistry import Zone, zone_step
from hyperspec.viz.style import name_of

_EDGE = ("pre", "post", "mode", "e0", "pre_degree", "post_degree")
_NEEDED = ("signal", "valid", "phase_x", "phase_y", "phase_histogram")
_DETAIL = 1e-4  # of the histogram's area: about four screen pixels a side


class Zoning:
    """`select_zones` on one dataset. The view calls the step itself, so a recipe cannot select otherwise."""

    def __init__(self, ds: xr.Dataset, edge: Mapping[str, Any]) -> None:
        missing = [name for name in _NEEDED if name not in ds and name != "valid"]
        require(
            not missing,
            f"The dataset lacks {', '.join(missing)}. Run the step first, as in "
            "ds.hs.phase_map(x=529.1, y=530.3), and keep its variables and signal.",
        )
        for key in edge:
            require(key in _EDGE, f"A phase map has no option {key!r}. {suggest(key, (*_EDGE, 'zones'))}")
        self.ds = ds[[name for name in (*_NEEDED, *VARIABLES) if name in ds]]
        self._recipe = with_known_paths(recipe_of(ds))
        self._edge = dict(edge) or {key: value for key, value in zone_step(ds).items() if key in _EDGE}
        normalised = any(entry["use"] == "normalize_edge" for entry in history(ds))
        self._shown_edge = {} if normalised else self._edge
        # Lazily, for the step's own checks now and not at the first lasso.
        trial = self.ds.chunk().hs.select_zones([{"angle": (-np.pi, np.pi)}], **self._shown_edge)
        self.label = trial["zone_spectrum"].attrs | {
            "long_name": name_of(trial["zone_spectrum"]).split(",")[0]
        }

    def selected(self, stack: xr.Dataset, zones: Sequence[Zone]) -> xr.Dataset:
        """The label image, sizes and mean spectra of the zones in one stack, loaded."""
        found = stack.hs.select_zones(list(zones), **self._shown_edge)
        return found[["zone_label", "zone_pixels", "zone_spectrum", "zone_stderr"]].compute()

    def recipe(self, zones: Sequence[Zone]) -> Recipe:
        """The dataset's own steps, with these zones in place of any others on the same phase map."""
        require(zones, "There is no zone to save. Draw one on the histogram first.")
        uses = [entry["use"] for entry in self._recipe.steps]
        start = max((n + 1 for n, use in enumerate(uses) if use in ("phase_map", "mask_valid")), default=0)
        later = [entry for entry in self._recipe.steps[start:] if entry["use"] != "select_zones"]
        # Means are taken before normalising, which makes noise of the thinnest pixels.
        place = next((n for n, entry in enumerate(later) if entry["use"] == "normalize_edge"), len(later))
        later.insert(place, {"use": "select_zones", "zones": list(zones), **self._edge})
        return Recipe(self._recipe.steps[:start] + later, self._recipe.input)


def plain_outline(corners: np.ndarray, width: float, height: float) -> list[list[float]]:
    """A lasso without the corners and digits that make no visible difference, to keep a recipe short."""
    corners = np.asarray(corners, float)
    while len(corners) > 4:
        before, after = (np.roll(corners, step, axis=0) - corners for step in (1, -1))
        areas = np.abs(before[:, 0] * after[:, 1] - before[:, 1] * after[:, 0]) / 2
        if areas.min() >= _DETAIL * width * height:
            break
        corners = np.delete(corners, areas.argmin(), axis=0)
    digits = [4 - int(np.floor(np.log10(side))) for side in (width, height)]
    return [[round(float(value), n) for value, n in zip(corner, digits, strict=True)] for corner in corners]
