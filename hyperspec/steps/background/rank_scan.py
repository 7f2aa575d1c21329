"""`scan_background_rank`: how much the result of background learning depends on the rank."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import require
from hyperspec.model import signal_of, spectral_dim, units_of, with_labels
from hyperspec.steps.background.learning import learn_background


def scan_background_rank(
    ds: xr.Dataset | xr.DataArray, ranks: Sequence[int] = (1, 2, 4, 8, 16), **options: Any
) -> xr.Dataset:
    """Learn the background at exactly each of `ranks`, and compare every result with that of the highest.

    `options` go to `learn_background`. Gives, by `rank`: `precision` and `recall` of `has_signal`; means
    over spectra of the `l1_distance` and `rms_distance` of the net signal, both per point; `n_with_signal`,
    `noise_sigma` and `converged`. The highest rank is a reference, not the truth: it may have learned peaks.
    """
    require(
        np.ndim(ranks) == 1 and all(isinstance(k, Integral) and k > 0 for k in ranks) and len(set(ranks)) > 1,
        f"ranks must be two or more different whole numbers above zero, not {ranks}.",
    )
    require(not {"rank", "exact_rank"} & set(options), "The scan sets rank and exact_rank. Give ranks alone.")
    ordered = sorted(set(ranks))
    highest = learn_background(ds, rank=ordered[-1], exact_rank=True, **options)
    rows = [
        _compared(learn_background(ds, rank=k, exact_rank=True, **options), highest) for k in ordered[:-1]
    ]
    scan = xr.concat([*rows, _compared(highest, highest)], "rank", data_vars="all")
    return scan.assign_coords(rank=ordered)


def _compared(result: xr.Dataset, reference: xr.Dataset) -> xr.Dataset:
    dim, units = spectral_dim(result), units_of(signal_of(result))
    difference = (result["signal"] - reference["signal"]).astype(np.float64)
    found, wanted = result["has_signal"], reference["has_signal"]
    both = (found & wanted).sum()
    figures = {
        "precision": (both / found.sum().where(found.any()), "1", "Precision of has_signal"),
        "recall": (both / wanted.sum().where(wanted.any()), "1", "Recall of has_signal"),
        "l1_distance": (abs(difference).mean(dim).mean(), units, "Mean absolute difference"),
        "rms_distance": (((difference**2).mean(dim) ** 0.5).mean(), units, "RMS difference"),
        "n_with_signal": (found.sum(), "1", "Spectra with signal"),
    }
    table = xr.Dataset({name: with_labels(*figure) for name, figure in figures.items()})
    return table.assign(result[["noise_sigma", "converged"]]).reset_coords(drop=True).compute()
