"""`unmix`, and the spectra that its weights stand for."""

import functools
from collections import Counter
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr

from hyperspec.engine import Output, map_spectra
from hyperspec.errors import require, warn
from hyperspec.kernels import nonnegative
from hyperspec.kernels.nonnegative import Response
from hyperspec.model import (
    axis_units,
    axis_values,
    flag_attrs,
    signal_of,
    spectral_dim,
    units_of,
    with_labels,
)
from hyperspec.steps.common.masks import usable_masks
from hyperspec.steps.mixtures.design import Design, Fit, checked_design, plain_response, polynomials
from hyperspec.steps.mixtures.offsets import fit_offset, shifted_library, warn_of_offset
from hyperspec.steps.mixtures.references import COMPOUND, Library, References, library_on_axis, listed
from hyperspec.steps.registry import drop_results, step

NUISANCE = "nuisance"
STATUS = Output((), np.uint8, "1", "Status of the fit", flag_attrs("masked", "no_data", "no_signal"))

NO_POLYNOMIAL = -1  # a file cannot hold None

_OF_A_FIT = (
    *("weight", "weight_stderr", "share", "share_stderr", "residual", "unmix_status", "pls_status"),
    *("fraction", "fraction_stderr", "detected", "missing_compound", "misfit", "unmix_residual"),
    *("unmix_offset", "unmix_offset_stderr"),
    *("reference", "nuisance_spectrum", NUISANCE, "component", "model", "fit_background", "fit_residual"),
)


def _fits_offset(arguments: Mapping[str, Any]) -> bool:
    return arguments.get("energy_offset") == "fit"


@step(
    per_spectrum=lambda arguments: not _fits_offset(arguments),
    keeps_signal=True,
    learns=_fits_offset,
    updates=("quantify_mixture",),
)
def unmix(
    ds: xr.Dataset,
    references: References,
    background_degree: int | None = None,
    nuisance: References | None = None,
    *,
    sum_to_one: bool = False,
    energy_offset: float | Literal["fit"] | None = None,
) -> xr.Dataset:
    """Fit each spectrum as a sum of reference spectra with weights that are not negative.

    Adds `weight` and `share` (a weight over the sum of all) on `compound`, each with its `_stderr`;
    `unmix_residual` (also as `residual`), the root mean square of what the fit leaves; `unmix_status`; and
    `reference`, as fitted.

    NaN points are left out of a spectrum's fit. Pixels outside `valid` get NaN. Where the references explain
    no more than noise and a straight line do, `share` is NaN.

    Parameters
    ----------
    references
        A dataset with `signal(compound, axis)`; a file, folder or glob; a list of those; or a table of names
        and files. Each is interpolated from its own grid and must cover the data. It is not rescaled.
    background_degree
        The degree of a polynomial, of any sign, that is fitted too. Raising it takes up more background, and
        more of what tells the references apart.
    nuisance
        Spectra, such as a solvent's, that are fitted with any sign and not reported. Given like `references`.
    sum_to_one
        Find the best fit among weights that sum to one. This suits normalised spectra only.
    energy_offset
        How much higher on its axis the data has a feature than the references do, which are moved by as much.
        "fit" finds it from the mean of the valid spectra, at once. Either adds `unmix_offset`. Without it, an
        offset on an `energy` axis that changes the shares gives a warning.
    """
    library, others = library_on_axis(ds, references, "references"), library_on_axis(ds, nuisance, NUISANCE)
    axis, offsets = axis_values(ds), {}
    design = checked_design(axis, library, background_degree, others, sum_to_one)
    if energy_offset is not None:
        offset, error = fit_offset(ds, design) if energy_offset == "fit" else (float(energy_offset), 0.0)
        require(
            abs(offset) < np.ptp(axis) / 2, f"energy_offset={offset:g} moves the references off the axis."
        )
        library, others = (shifted_library(spectra, axis, offset) for spectra in (library, others))
        design = checked_design(axis, library, background_degree, others, sum_to_one)
        text = "Offset of the data from the references"
        offsets = {
            "unmix_offset": with_labels(xr.DataArray(offset), axis_units(ds), text),
            "unmix_offset_stderr": with_labels(
                xr.DataArray(error), axis_units(ds), f"{text}, standard error"
            ),
        }
    units = units_of(signal_of(ds))
    weight_units = (
        "1" if library.units == units else units if library.units == "1" else f"({units})/({library.units})"
    )
    outputs = {
        **with_stderr("weight", weight_units, "Weight of the reference"),
        **with_stderr("share", "1", "Share of the sum of weights"),
        "residual": Output(long_name="Root mean square residual"),
        "unmix_status": STATUS,
    }
    watch_offset = energy_offset is None and spectral_dim(ds) == "energy"
    fit_block = functools.partial(_unmix_block, design=design, watch_offset=watch_offset)
    fitted = map_fit(fit_block, ds, library.names, outputs)
    return with_model(ds, library, background_degree, others).assign(fitted | offsets)


@step(per_spectrum=True, keeps_signal=True)
def unmix_model(ds: xr.Dataset) -> xr.Dataset:
    """Rebuild the curves of `unmix` or `quantify_mixture`. Select the spectra that you want to see first.

    Adds `component` on `compound`, `fit_background` (polynomial and nuisance), their sum `model`, and
    `fit_residual`, the signal minus the model.
    """
    require(
        "weight" in ds and "reference" in ds and COMPOUND in ds.dims,
        "There is no fit to rebuild. Run unmix or quantify_mixture first, and keep weight and reference.",
    )
    dim, reference = spectral_dim(ds), ds["reference"]
    degree = int(reference.attrs["background_degree"])
    require(
        reference.attrs["nuisance_count"] == 0 or "nuisance_spectrum" in ds,
        "The fit had nuisance spectra. Keep nuisance_spectrum to rebuild it.",
    )
    require(
        list(reference.attrs["fitted_shape"]) == [ds.sizes[COMPOUND], ds.sizes[dim]],
        "Compounds or points of the axis were dropped after the fit. Rebuild it first, then select.",
    )
    stored = [ds[name] for name in ("reference", "nuisance_spectrum") if name in ds]
    rebuild = functools.partial(
        _rebuild_block, polynomial=polynomials(axis_values(ds), None if degree == NO_POLYNOMIAL else degree)
    )
    outputs = {
        "component": Output((COMPOUND, dim), long_name="Weighted reference"),
        "fit_background": Output((dim,), long_name="Fitted background"),
        "model": Output((dim,), long_name="Fitted model"),
        "fit_residual": Output((dim,), long_name="Signal minus fitted model"),
    }
    sizes = {COMPOUND: ds.sizes[COMPOUND]}
    return ds.assign(map_spectra(rebuild, signal_of(ds), ds["weight"], *stored, outputs=outputs, sizes=sizes))


def with_stderr(name: str, units: str | None, long_name: str) -> dict[str, Output]:
    """The outputs of a number for each compound and of its standard error."""
    return {
        name: Output((COMPOUND,), None, units, long_name),
        f"{name}_stderr": Output((COMPOUND,), None, units, f"{long_name}, standard error"),
    }


def map_fit(
    func: Any, ds: xr.Dataset, names: list[Any], outputs: dict[str, Output]
) -> dict[str, xr.DataArray]:
    """Run `func(spectra)`, or `func(spectra, valid)` if there is a mask, with results on `compound`."""
    signal = signal_of(ds)
    require(
        COMPOUND not in signal.dims, f"signal has a dimension {COMPOUND!r}, as the result will. Rename it."
    )
    signal = signal.drop_vars(COMPOUND, errors="ignore")
    sizes = {COMPOUND: len(names)}
    fitted = map_spectra(func, signal, *usable_masks(ds), outputs=outputs, sizes=sizes, contiguous=False)
    if "residual" in fitted:  # `peak_model` gives that name to a curve, so the number has a second one
        fitted["unmix_residual"] = fitted["residual"]
    return fitted


def masked_fit(design: Design, response: Response, spectra: np.ndarray, valid: np.ndarray | None) -> Fit:
    """The fit of a block, NaN where it is not valid."""
    compounds, quality, status = design.fit(spectra, response)
    if valid is not None:
        outside = ~valid
        compounds[:, outside], quality[:, outside], status[outside] = np.nan, np.nan, nonnegative.MASKED
    return compounds, quality, status


def with_model(ds: xr.Dataset, references: Library, degree: int | None, nuisance: Library) -> xr.Dataset:
    """The dataset without any earlier fit, and with the spectra that `unmix_model` needs."""
    model = model_dataset(spectral_dim(ds), references, degree, nuisance)
    return without_fit(ds, references.names).assign(
        (model.chunk() if signal_of(ds).chunks else model).data_vars
    )


def without_fit(ds: xr.Dataset, names: list[Any]) -> xr.Dataset:
    """The dataset without the results of an earlier fit. Other variables on `compound` stay if they can."""
    if "unmix_status" in ds or "pls_status" in ds:
        ds = drop_results(ds, _OF_A_FIT, unless_from=("peak_model",))
    if COMPOUND in ds.indexes and Counter(ds[COMPOUND].values.tolist()) == Counter(labels(names).tolist()):
        return ds.sel({COMPOUND: labels(names)})
    if lost := [name for name, variable in ds.data_vars.items() if COMPOUND in variable.dims]:
        warn(f"The result lacks {listed(lost)}, whose compounds are not those of the fit.")
    return ds.drop_dims(COMPOUND, errors="ignore").drop_vars(COMPOUND, errors="ignore")


def model_dataset(dim: str, references: Library, degree: int | None, nuisance: Library) -> xr.Dataset:
    """`reference` and `nuisance_spectrum`, without the coordinate of their axis."""
    attrs = {
        "units": references.units,
        "long_name": "Reference spectrum",
        "background_degree": NO_POLYNOMIAL if degree is None else degree,
        "nuisance_count": len(nuisance.names),
        "fitted_shape": list(references.values.shape),
    }
    model = xr.Dataset(
        {"reference": ((COMPOUND, dim), references.values, attrs)}, {COMPOUND: labels(references.names)}
    )
    if nuisance.names:
        attrs = {"units": nuisance.units, "long_name": "Nuisance spectrum"}
        model["nuisance_spectrum"] = ((NUISANCE, dim), nuisance.values, attrs)
        model.coords[NUISANCE] = labels(nuisance.names)
    return model


def labels(names: list[Any]) -> np.ndarray:
    """Names as a coordinate that every format can store."""
    if any(isinstance(name, str) for name in names):
        return np.array([str(name) for name in names], object)
    return np.array(names)


def _unmix_block(
    spectra: np.ndarray, valid: np.ndarray | None = None, *, design: Design, watch_offset: bool
) -> tuple[Any, ...]:
    compounds, quality, status = masked_fit(design, plain_response(len(design.references)), spectra, valid)
    if watch_offset:
        warn_of_offset(spectra, status == nonnegative.OK, design)
    return (*compounds, quality[nonnegative.RESIDUAL], status)


def _rebuild_block(
    spectra: np.ndarray,
    weights: np.ndarray,
    references: np.ndarray,
    *nuisance: np.ndarray,
    polynomial: np.ndarray,
) -> tuple[np.ndarray, ...]:
    rows = np.vstack([polynomial, *(spectrum[0].T for spectrum in nuisance)])
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.finfo(float).tiny)
    parts = weights[:, :, None] * references[0].T
    total = parts.sum(axis=1)
    rest = spectra - total
    background = rest @ np.linalg.pinv(rows) @ rows
    for row in np.flatnonzero(~np.isfinite(rest).all(axis=1)):
        known = np.isfinite(rest[row])
        background[row] = rest[row, known] @ np.linalg.pinv(rows[:, known]) @ rows if known.any() else np.nan
    return parts, background, total + background, rest - background
