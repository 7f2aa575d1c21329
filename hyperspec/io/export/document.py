"""JSON with results and parameters, in the shape of xarray's `to_dict`, and without NaN literals."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.io.export.cells import spell_values, units_in_cells
from hyperspec.io.export.selection import compute_variables, read_region, spectra_among, warn_left_out
from hyperspec.io.export.small_files import json_text
from hyperspec.provenance import as_json, history, with_provenance
from hyperspec.store.destination import Destination

_MOST_SPECTRAL_VALUES = 10**6
_VALUES_AT_ONCE = 2**19


def save_json(ds: xr.Dataset, destination: Destination, variables: list[str] | None) -> None:
    names = variables or list(map(str, ds.data_vars))
    left = [name for name in spectra_among(ds, names) if ds[name].size > _MOST_SPECTRAL_VALUES]
    if variables or left == names:
        left = []
    names = [name for name in names if name not in left]
    ready = compute_variables(ds, names, destination)
    with destination.staged_file() as file:
        attrs = dict(with_provenance(ds).attrs)
        recipe = json.loads(attrs.pop("hyperspec_recipe"))
        head = {
            "steps": history(ds),
            "input": {**json.loads(attrs.pop("hyperspec_input")), "options": recipe["input"]},
            "versions": json.loads(attrs.pop("hyperspec_versions")),
            "attrs": attrs,
            "dims": dict(ready.sizes),
        }
        with open(file, "w", encoding="ascii") as stream:
            stream.write("{\n")
            stream.writelines(f'"{key}": {_spell_parameters(value)},\n' for key, value in head.items())
            stream.writelines(_spell_group("coords", ready.coords))
            stream.write(",\n")
            stream.writelines(_spell_group("data_vars", ready.data_vars))
            stream.write("\n}\n")
    warn_left_out(
        destination.name, left, "Large spectra are written only when variables= (--variable) names them."
    )


def _spell_parameters(value: Any) -> str:
    """JSON has no infinity, and an open bound is not a missing one: parameters spell it out."""
    return json_text(as_json(value), spell_infinity=True)


def _spell_group(key: str, arrays: Mapping[Any, xr.DataArray]) -> Iterator[str]:
    yield f'"{key}": {{'
    for index, (name, array) in enumerate(arrays.items()):
        attrs = {**array.attrs, "units": units_in_cells(array)} if array.dtype.kind == "m" else array.attrs
        yield f"{',' if index else ''}\n  {json.dumps(str(name))}: "
        yield f'{{"dims": {_spell_parameters(array.dims)}, "attrs": {_spell_parameters(attrs)}, "data": '
        yield from _spell_in_pieces(array.variable)
        yield "}"
    yield "\n}"


def _spell_in_pieces(variable: xr.Variable) -> Iterator[str]:
    if variable.size <= _VALUES_AT_ONCE:
        yield _spell_array(read_region(variable, {}))
        return
    step = _VALUES_AT_ONCE // math.prod(variable.shape[1:])
    for start in range(0, variable.shape[0], step or 1):
        yield ", " if start else "["
        if step:
            yield _spell_array(read_region(variable, {variable.dims[0]: slice(start, start + step)}))[1:-1]
        else:
            yield from _spell_in_pieces(variable[start])
    yield "]"


def _spell_array(values: np.ndarray) -> str:
    if values.dtype.kind == "m":
        values = np.asarray(values / np.timedelta64(1, "s"))
    if values.dtype.kind == "f":
        values = np.where(np.isfinite(values), values.astype(object), np.array(None))
    elif values.dtype.kind not in "iub":
        values = np.array(spell_values(values), object).reshape(values.shape)
    return json.dumps(values.tolist(), allow_nan=False)
