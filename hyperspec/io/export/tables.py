"""CSV: the choice of a layout, and of the variables that it can hold."""

from collections.abc import Hashable

import xarray as xr

from hyperspec.errors import require, suggest
from hyperspec.io.export import tidy, wide
from hyperspec.io.export.selection import (
    axis_of,
    compute_variables,
    default_variables,
    spectra_among,
    warn_left_out,
)
from hyperspec.model import repeated_names
from hyperspec.store.destination import Destination

LAYOUTS = ("tidy", "wide", "spectrum")
_FITTED_CURVES = ("component", "fit_background", "model", "residual")
_RAW_FRAMES = ("flat", "dark")


def save_csv(
    ds: xr.Dataset,
    destination: Destination,
    layout: str | None,
    variables: list[str] | None,
) -> None:
    require(layout in (None, *LAYOUTS), f"There is no layout {layout!r}. {suggest(layout, LAYOUTS)}")
    axis, asked = axis_of(ds), variables or default_variables(ds)
    chosen = layout or _usual_layout(ds, asked)
    spectra = spectra_among(ds, asked)
    require(
        chosen == "tidy" or spectra,
        f"The {chosen} layout needs spectra, but {', '.join(asked)} lack a spectral axis. Use layout='tidy'.",
    )
    dims: list[Hashable] = [axis]
    lost_labels: list[str] = []
    if chosen == "wide":
        model = ds["signal" if "signal" in spectra else spectra[0]]
        names = [str(model.name), *(n for n in spectra if n != model.name and _have_same_dims(ds[n], model))]
        lost_labels = wide.label_names(ds[names], str(axis))[1]
    elif chosen == "spectrum":
        ds = _one_spectrum(ds, spectra, str(axis), rebuild=variables is None)
        spectra = variables or spectra_among(ds, default_variables(ds))
        names = [name for name in spectra if axis in ds[name].dims and tidy.fits_in_rows(ds[name], dims)]
    else:
        wanted = variables or [name for name in asked if name not in spectra] or asked
        dims = tidy.row_dims(ds, wanted)
        names = [name for name in (asked if axis in dims else wanted) if tidy.fits_in_rows(ds[name], dims)]
    left = [name for name in asked if name not in names]
    require(
        not (variables and left),
        f"{', '.join(left)} cannot share a {chosen} table with {', '.join(names)}: their dimensions differ. "
        "Export them to separate files.",
    )
    if layout:  # whoever asks for the spectra does not miss the results, and the other way round
        left = [name for name in left if (name in spectra) == any(kept in spectra for kept in names)]
    ready = compute_variables(ds, names, destination)
    with destination.staged_file() as file:
        if chosen == "wide":
            wide.write_wide(ready, str(axis), file)
        else:
            tidy.write_tidy(ready, dims, file)
    warn_left_out(
        destination.name,
        left + lost_labels,
        f"It has the {chosen} layout: export the rest with layout= or variables= (--layout, --variable).",
    )


def _usual_layout(ds: xr.Dataset, names: list[str]) -> str:
    spectra = spectra_among(ds, names)
    main = ds["signal" if "signal" in spectra else spectra[0]] if spectra else None
    if main is None:
        return "tidy"
    if main.ndim == 1:
        return "spectrum" if "signal" in spectra else "tidy"
    # Results of each spectrum are what an analysis is run for. A lone number, such as a noise level, is not.
    results = [n for n in names if n not in (*spectra, *_RAW_FRAMES) and set(ds[n].dims) & set(main.dims)]
    return "tidy" if results else "wide"


def _have_same_dims(array: xr.DataArray, model: xr.DataArray) -> bool:
    return set(array.dims) == set(model.dims)


def _one_spectrum(ds: xr.Dataset, spectra: list[str], axis: str, rebuild: bool) -> xr.Dataset:
    """The only spectrum with the curves of its fit, and no label to stand before the axis."""
    sizes = {d: n for d, n in ds["signal" if "signal" in ds else spectra[0]].sizes.items() if d != axis}
    require(
        all(size == 1 for size in sizes.values()),
        f"The spectrum layout holds one spectrum, and the data has {sizes}. "
        "Pick one with ds.sel or ds.isel (--select, --index).",
    )
    ds = ds.squeeze(list(sizes))
    if rebuild and "fit_parameters" in ds and "signal" in ds and "peak" in ds.dims:
        from hyperspec.curves.peaks import with_fitted_curves  # loads the compiler

        ds = with_fitted_curves(ds.drop_vars(repeated_names(ds)))
    order = sorted(
        ds.data_vars, key=lambda n: (n != "signal", n in _FITTED_CURVES and 1 + _FITTED_CURVES.index(n))
    )
    return ds[order].drop_vars([name for name, coord in ds.coords.items() if not coord.dims])
