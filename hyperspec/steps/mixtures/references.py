"""Reference spectra: from a dataset or from files, each on its own grid, onto the axis of the data."""

import dataclasses
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, require
from hyperspec.model import axis_values, signal_of, spectral_dim, units_of
from hyperspec.provenance import is_url
from hyperspec.steps.common.second_spectrum import positions_in_data_units

COMPOUND = "compound"

# With `str` and `Path` here a path arrives unopened, so that each file of a folder keeps its grid and name.
References = xr.Dataset | str | Path | Sequence[Any] | Mapping[str, Any]

_END_SLACK = 0.1  # steps by which the data may pass the end of a reference, as rounding in a file does
_WIDEST_GAP = 0.05  # share of the data's range that may be bridged where a reference is NaN


@dataclasses.dataclass(frozen=True)
class Library:
    """Named spectra as the rows of `values`, on the axis of the data."""

    names: list[Any]
    values: np.ndarray
    units: str = "1"


def library_on_axis(ds: xr.Dataset, source: Any, role: str) -> Library:
    """The spectra of `source`, interpolated linearly. `role` is the parameter that errors speak of."""
    if source is None:
        require(role == "nuisance", f"{role} is None. Give a dataset, a file, a folder, a list or a table.")
        return Library([], np.empty((0, axis_values(ds).size)))
    try:
        spectra = _named_spectra(source, role.removesuffix("s"))
    except HyperspecError as error:
        raise HyperspecError(f"{role}: {error}") from None
    require(spectra, f"{role} is empty. Give at least one spectrum.")
    names = [name for name, _ in spectra]
    twice = [name for name, count in Counter(names).items() if count > 1]
    require(not twice, f"{role} has several spectra called {listed(twice)}. Give each its own name.")
    rows, problems, axis = [], [], axis_values(ds)
    for name, spectrum in spectra:
        subject = f"{name!r} in {role}"
        try:
            own = positions_in_data_units(ds, spectrum, str(spectrum.dims[0]), subject)
            rows.append(_interpolate(own, spectrum.values.astype(np.float64), axis, subject))
        except HyperspecError as error:
            problems.append(str(error))
    require(not problems, " ".join(problems))
    return Library(names, np.array(rows), units_of(spectra[0][1]))


def listed(names: Any) -> str:
    """Names for a message."""
    shown = [repr(name) for name in np.asarray(names, object).tolist()]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def _named_spectra(source: Any, default: str) -> list[tuple[Any, xr.DataArray]]:
    if isinstance(source, xr.Dataset) and "signal" not in source and len(source):
        source = dict(source.data_vars)  # a variable for each compound
    if isinstance(source, xr.Dataset | xr.DataArray):
        return _split_spectra(signal_of(source), default, getattr(source, "name", None))
    if isinstance(source, Mapping):
        return [(name, _single_spectrum(name, item)) for name, item in source.items()]
    if isinstance(source, list | tuple):
        return [pair for i, item in enumerate(source, 1) for pair in _named_spectra(item, f"{default} {i}")]
    require(
        isinstance(source, str | os.PathLike),
        "expected a dataset, a file, a folder, a list of them or a table of names and files, "
        f"not this {type(source).__name__}. Put arrays into a DataArray with their axis.",
    )
    from hyperspec.io import open_dataset
    from hyperspec.io.sources import list_files
    from hyperspec.store import is_whole_store

    whole = is_url(source) or is_whole_store(Path(source).expanduser())
    paths = [source] if whole else list_files(source)
    return [pair for path in paths for pair in _split_spectra(signal_of(open_dataset(path)), Path(path).stem)]


def _single_spectrum(name: Any, source: Any) -> xr.DataArray:
    spectra = _named_spectra(source, str(name))
    named = [spectrum for own, spectrum in spectra if own == name]
    require(
        len(spectra) == 1 or len(named) == 1,
        f"{name!r} stands for {len(spectra)} spectra. Give one, such as their mean.",
    )
    return named[0] if named else spectra[0][1]


def _split_spectra(
    signal: xr.DataArray, default: str, own_name: Any = None
) -> list[tuple[Any, xr.DataArray]]:
    """Each spectrum with its label: that on `compound`, else any text along its dimension, else a number."""
    dim = signal.dims[0] if signal.ndim == 1 else spectral_dim(signal)
    if single := [other for other in signal.dims if other != dim and signal.sizes[other] == 1]:
        signal = signal.squeeze(single)
    others = [other for other in signal.dims if other != dim]
    require(
        len(others) <= 1,
        f"{default} has the dimensions {signal.dims}. References need one spectrum for each compound: "
        "select or average them first.",
    )
    if not others:
        if COMPOUND in signal.coords:
            return [(signal[COMPOUND].item(), signal)]
        return [(default if own_name in (None, "signal") else own_name, signal)]
    along = {name: coord for name, coord in signal.coords.items() if coord.dims == (others[0],)}
    texts = [coord for coord in along.values() if coord.dtype.kind in "OUST"]
    labels = along.get(COMPOUND, texts[0] if texts else None)
    count = signal.sizes[others[0]]
    names = [f"{default} {i + 1}" for i in range(count)] if labels is None else labels.values.tolist()
    coords = {dim: signal[dim].variable} if dim in signal.coords else {}
    first = xr.DataArray(np.empty(signal.sizes[dim]), coords, (dim,), attrs=signal.attrs)
    rows = signal.variable.transpose(..., dim).values
    return [(name, first.copy(deep=False, data=row)) for name, row in zip(names, rows, strict=True)]


def _interpolate(own: np.ndarray, values: np.ndarray, axis: np.ndarray, subject: str) -> np.ndarray:
    """`values`, which lie at `own`, on `axis`. Errors begin with `subject`."""
    known = np.isfinite(values)
    if known.all() and np.array_equal(own, axis):
        return values
    x, place = np.unique(own[known], return_inverse=True)
    require(x.size > 1, f"{subject} holds no numbers. Check the spectrum.")
    low, high = x[0] - _END_SLACK * (x[1] - x[0]), x[-1] + _END_SLACK * (x[-1] - x[-2])
    require(
        low <= axis.min() and axis.max() <= high,
        f"{subject} does not cover the data: it runs from {x[0]:g} to {x[-1]:g}, and the data from "
        f"{axis.min():g} to {axis.max():g}. Trim the data to the range that they share, or check the units.",
    )
    for after in np.unique(np.searchsorted(x, own[~known & (own > axis.min()) & (own < axis.max())])):
        start, end = x[max(after - 1, 0)], x[min(after, x.size - 1)]
        require(
            end - start <= max(_WIDEST_GAP * np.ptp(axis), 3 * np.median(np.diff(x))),
            f"{subject} does not cover the data: it is NaN between {start:g} and {end:g}. "
            "Drop those points first.",
        )
    return np.interp(axis, x, np.bincount(place, values[known]) / np.bincount(place))
