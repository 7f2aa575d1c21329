"""One report of how well several calibrations find known compositions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hyperspec.errors import require
from hyperspec.model import as_dataset
from hyperspec.steps.common.saved_models import kind_of
from hyperspec.steps.mixtures.pls import quantify_pls
from hyperspec.steps.mixtures.quantification import quantify_mixture
from hyperspec.steps.mixtures.references import COMPOUND, listed
from hyperspec.steps.mixtures.standards import group_numbers, in_use, layout_of, standards
from hyperspec.steps.mixtures.stored import MIXTURE, label_variables
from hyperspec.steps.mixtures.unmixing import labels

MODEL = "model"


def compare_mixture_models(
    ds: xr.Dataset | xr.DataArray,
    fractions: Any,
    calibrations: Mapping[str, Any],
    *,
    samples: Any = None,
    groups: Any = None,
) -> xr.Dataset:
    """Apply each calibration to mixtures of known composition, and report on `model`. Computes when called.

    `mean_absolute_deviation` and `rmse` are over the compounds that are present, and are also given by
    compound and by the number of compounds in a mixture. `false_presence` is the share of absent compounds
    with a fraction above zero. `fraction` against `known_fraction` is the parity plot. Use mixtures that no
    calibration has seen.

    Parameters
    ----------
    fractions, samples
        As in `calibrate_mixture`.
    calibrations
        Names with results of `calibrate_mixture` or `calibrate_pls`, or their paths.
    groups
        The name of a coordinate, such as the day, that splits a sample's repeats into groups.
        `repeatability_within` is the pooled standard deviation in a group, and `repeatability_between` that
        of the means of a sample's groups. Each is NaN where there is nothing to compare.
    """
    ds = as_dataset(ds)
    require(
        isinstance(calibrations, Mapping) and calibrations,
        "calibrations must be a table of names and calibrations, such as {'CLS': cls, 'PLS': pls}.",
    )
    known, used = standards(ds, fractions, samples), in_use(ds)
    group = np.zeros(used.size, int) if groups is None else group_numbers(ds, groups, "groups")
    found = [_fraction_table(ds, calibration) for calibration in calibrations.values()]
    names = list(dict.fromkeys([*map(str, known.names), *(name for table in found for name in table)]))
    for model, table in zip(calibrations, found, strict=True):
        absent = [name for name in known.names if str(name) not in table]
        require(
            not absent, f"The calibration {model!r} does not cover {listed(absent)}, which fractions names."
        )
    dims = (MIXTURE, COMPOUND)
    truth = xr.DataArray(
        np.pad(known.fractions, ((0, 0), (0, len(names) - len(known.names))))[used], dims=dims
    )
    fitted = xr.DataArray([table.reindex(columns=names).values[used] for table in found], dims=(MODEL, *dims))
    miss, order = (fitted - truth).where(truth > 0), (truth > 0).sum(COMPOUND).rename("compound_count")
    within, between = np.transpose(
        [
            _repeatability(values, known.samples[used], group[used])
            for values in fitted.where(truth > 0).values
        ]
    )
    by_count = abs(miss).groupby(order).mean(dims).transpose(MODEL, ...)
    results = {
        "mean_absolute_deviation": (abs(miss).mean(dims), "Mean absolute deviation"),
        "rmse": ((miss**2).mean(dims) ** 0.5, "Root mean square error"),
        "false_presence": ((fitted > 0).where((truth == 0) & fitted.notnull()).mean(dims), "False presences"),
        "repeatability_within": (xr.DataArray(within, dims=MODEL), "Standard deviation within groups"),
        "repeatability_between": (xr.DataArray(between, dims=MODEL), "Standard deviation between groups"),
        "unquantified": (fitted.isnull().all(COMPOUND).sum(MIXTURE), "Spectra without a result"),
        "deviation_by_compound": (abs(miss).mean(MIXTURE), "Mean absolute deviation"),
        "rmse_by_compound": ((miss**2).mean(MIXTURE) ** 0.5, "Root mean square error"),
        "deviation_by_count": (by_count, "Mean absolute deviation"),
        "known_fraction": (truth, "Known fraction"),
        "fraction": (fitted, "Fitted fraction"),
    }
    variables = {name: (tuple(map(str, a.dims)), a.values, text) for name, (a, text) in results.items()}
    coords = {MODEL: labels(list(calibrations)), COMPOUND: labels(names), MIXTURE: np.flatnonzero(used)}
    return xr.Dataset(
        label_variables(variables), coords | {"compound_count": by_count["compound_count"].values}
    )


def _fraction_table(ds: xr.Dataset, calibration: Any) -> pd.DataFrame:
    """A row for each spectrum, and a column for each calibrated compound."""
    if not isinstance(calibration, xr.Dataset):
        from hyperspec.io import open_dataset

        calibration = open_dataset(calibration)
    quantify = quantify_pls if kind_of(calibration) == "pls" else quantify_mixture
    fraction = quantify(ds[[name for name in ("signal", "valid") if name in ds]], calibration)[
        "fraction"
    ].transpose(*layout_of(ds).dims, COMPOUND)
    if "k" in calibration:
        fraction = fraction[..., calibration["k"].notnull().values]
    columns = [str(name) for name in fraction[COMPOUND].values]
    return pd.DataFrame(fraction.values.reshape(-1, len(columns)).astype(np.float64), columns=columns)


def _repeatability(fractions: np.ndarray, samples: np.ndarray, groups: np.ndarray) -> tuple[float, float]:
    by_group = pd.DataFrame(fractions).groupby([samples, groups])
    return _pooled_deviation(by_group), _pooled_deviation(by_group.mean().groupby(level=0))


def _pooled_deviation(grouped: Any) -> float:
    freedom = (grouped.count() - 1).clip(lower=0).values
    return (
        float(np.sqrt(np.nansum(grouped.var().values * freedom) / freedom.sum())) if freedom.any() else np.nan
    )
