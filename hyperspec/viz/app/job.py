"""Run a recipe on everything, as `hyperspec run` does, with progress and a way to stop."""

import dataclasses
import math
import threading
import time
from pathlib import Path
from typing import Any

import xarray as xr

from hyperspec.engine.progress import reporting_to
from hyperspec.io import open_dataset, save
from hyperspec.model import spectral_dim
from hyperspec.pipeline.recipe import Recipe
from hyperspec.pipeline.running import run
from hyperspec.viz.app.notices import Unfinished

_PIECE = 256  # spectra, at least
_PIECES = 50  # at most


@dataclasses.dataclass(frozen=True)
class Result:
    """A finished run: what it was made from and with, and where it lies."""

    ds: xr.Dataset
    recipe: Recipe
    source: Any
    path: Path
    seconds: float


class Job:
    """`run` works on one thread, while another reads `progress` and may call `cancel`."""

    def __init__(self, recipe: Recipe, source: Any, ds: xr.Dataset, output: Path) -> None:
        self.recipe, self.source, self.output = recipe, source, output
        self._ds = ds
        self.progress = ("starting", 0.0)
        self._cancelled = threading.Event()

    def run(self) -> Result:
        start = time.perf_counter()
        with reporting_to(self._report):
            if self._ds["signal"].chunks is None or self._ds is self.source:
                save(self.recipe.apply(_in_pieces(self._ds)), self.output)
            else:
                run(self.recipe, self.source, self.output)
        seconds = time.perf_counter() - start
        return Result(open_dataset(self.output), self.recipe, self.source, self.output, seconds)

    def cancel(self) -> None:
        self._cancelled.set()
        self.progress = ("stopping", self.progress[1])

    def _report(self, label: str, share: float) -> None:
        if self._cancelled.is_set():
            raise Unfinished("The run was cancelled. Your settings and any earlier result are kept.")
        self.progress = (label, share)


def _in_pieces(ds: xr.Dataset) -> xr.Dataset:
    """Steps work through data in memory at one go. In pieces, they show progress and can be stopped."""
    signal, axis = ds["signal"], spectral_dim(ds)
    pieces = min(signal.size // ds.sizes[axis] // _PIECE, _PIECES)
    if signal.chunks is not None or pieces < 2:
        return ds
    longest = max((dim for dim in signal.dims if dim != axis), key=ds.sizes.__getitem__)
    return ds.chunk({longest: math.ceil(ds.sizes[longest] / pieces)})
