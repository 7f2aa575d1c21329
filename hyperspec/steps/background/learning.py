"""`learn_background`: multi-component background learning (MCBL)."""

import functools
from typing import Literal

import numpy as np
import xarray as xr

from hyperspec.engine import single_threaded_blas
from hyperspec.errors import require, warn
from hyperspec.model import axis_values, signal_of, window_indices
from hyperspec.steps.background.application import POINTS_PER_COMPONENT, subtract_model
from hyperspec.steps.background.collection import collection_sweep
from hyperspec.steps.background.fitting import first_state, fit_model, sweep_sample
from hyperspec.steps.background.groups import Group, smooth_basis, span, window_basis, with_chosen_ranks
from hyperspec.steps.background.sample import draw_rows, usable_sample, without_gaps
from hyperspec.steps.background.saved import model_dataset
from hyperspec.steps.common.second_spectrum import rows_on_same_points
from hyperspec.steps.registry import step
from hyperspec.store import learned, settle

_DEFAULT_RANK, _DEFAULT_WINDOW_RANK = 16, 2
_SPECTRA_PER_COMPONENT = 2
_MAX_UNKNOWNS = 8000  # the matrix of the component step then takes 0.5 GB


@step(learns=True, updates=("apply_background",))
def learn_background(
    ds: xr.Dataset,
    *,
    rank: int | list[int] = _DEFAULT_RANK,
    length_scale: float | list[float] | None = None,
    windows: list[tuple[float, float]] | None = None,
    window_rank: int = _DEFAULT_WINDOW_RANK,
    basis: xr.DataArray | None = None,
    basis_rank: int | None = None,
    exact_rank: bool = False,
    noise_prior: float | None = None,
    learn_on: Literal["sample", "all"] = "sample",
    sample_size: int = 4000,
    seed: int = 0,
    max_iter: int = 200,
    tol: float = 1e-5,
) -> xr.Dataset:
    """Learn the background from all spectra together, subtract it, and say where there is signal.

    This is multi-component background learning (Ament et al., npj Comput. Mater. 5, 77, 2019). The model
    is learned when the step is called, on up to `sample_size` spectra drawn with `seed`. The rest is lazy.

    - `length_scale`: in axis units, wider than the peaks. Raising it stiffens the smooth components. A list
      gives several smooth groups.
    - `rank`: the most components of each smooth group, or a list with one for each. The data choose how many
      are used, unless `exact_rank`: spare components learn peaks that recur.
    - `windows`, `window_rank`: ranges with sharp background, such as substrate peaks, and its components.
    - `basis`, `basis_rank`: known background spectra on the same axis, and how many combinations of them to
      learn (all by default).
    - `noise_prior`: the scale of a half-normal prior on the noise, in intensity units.
    - `learn_on`: "all" goes on from the sample's model and rank to learn on every spectrum, out of core. Each
      iteration is then one pass over the data, which costs about as much as applying the model.
    - `max_iter`, `tol`: learning ends when the mean log-likelihood twice gains less than `tol`. Reaching
      `max_iter` first gives a warning.

    Replaces `signal`. Adds `baseline` and `probability` for each point; `has_signal`, `activation`,
    `background_misfit` and `background_status` for each spectrum; and the model: `components`, `noise_sigma`,
    `signal_mean`, `signal_share`, `dead_floor`, `converged` and `objective`.
    """
    signal = signal_of(ds)
    positive = {
        "rank": rank,
        "length_scale": length_scale,
        "window_rank": window_rank if windows else None,
        "basis_rank": basis_rank,
        "noise_prior": noise_prior,
        "sample_size": sample_size,
        "max_iter": max_iter,
        "tol": tol,
    }
    for name, value in positive.items():
        require(value is None or np.all(np.greater(value, 0)), f"{name} must be above zero, not {value}.")
    require(seed >= 0, f"seed must be zero or more, not {seed}.")
    with single_threaded_blas():
        groups = [
            *_given_group(ds, basis, basis_rank),
            *_smooth_groups(ds, length_scale, rank),
            *_window_group(ds, windows, window_rank),
        ]
    require(groups, "Give length_scale: the width, in axis units, over which the background is smooth.")
    asked, count = sum(group.rank for group in groups), signal.size // axis_values(ds).size
    _require_spectra(min(count, sample_size), asked)
    if rank != _DEFAULT_RANK and length_scale is None:
        warn("learn_background: rank is ignored without length_scale. For a basis, set basis_rank.")
    if window_rank != _DEFAULT_WINDOW_RANK and not windows:
        warn("learn_background: window_rank is ignored without windows.")

    def learn() -> xr.Dataset:
        import scipy.linalg  # noqa: F401  (its own BLAS must be loaded before the threads are limited)

        spectra = settle(signal)["signal"]
        sample = usable_sample(draw_rows(spectra, sample_size, seed), POINTS_PER_COMPONENT * asked)
        _require_spectra(len(sample.spectra), asked)
        with single_threaded_blas():
            filled = without_gaps(sample.spectra)
            used = groups if exact_rank else with_chosen_ranks(groups, filled)
            _require_solvable(used)
            settings = (used, (noise_prior or np.inf) / sample.scale, max_iter, tol)
            start = first_state(filled, np.isnan(sample.spectra), used)
            fit = fit_model(start, functools.partial(sweep_sample, sample.spectra), *settings)
            if learn_on == "all" and count > sample_size:
                fit = fit_model(fit.state, collection_sweep(spectra, sample), *settings)
        return model_dataset(signal, sample, used, fit)

    model = learned("learn_background", learn)
    if not model["converged"]:
        warn(f"learn_background did not converge in {max_iter} iterations. Raise max_iter or lower the rank.")
    return subtract_model(ds, model)


def _require_solvable(groups: list[Group]) -> None:
    unknowns = sum(group.rank * group.basis.shape[1] for group in groups)
    require(
        unknowns <= _MAX_UNKNOWNS,
        f"The components have {unknowns} unknowns, and the limit is {_MAX_UNKNOWNS}. "
        "Raise length_scale, narrow the windows or lower the ranks.",
    )


def _require_spectra(count: int, rank: int) -> None:
    require(
        count >= _SPECTRA_PER_COMPONENT * rank,
        f"There are too few spectra for the rank: {rank} components need at least "
        f"{_SPECTRA_PER_COMPONENT * rank} usable spectra, and the sample has {count}. "
        "Lower rank, or give more spectra.",
    )


def _smooth_groups(ds: xr.Dataset, scale: float | list[float] | None, rank: int | list[int]) -> list[Group]:
    scales = [] if scale is None else scale if isinstance(scale, list) else [scale]
    ranks = rank if isinstance(rank, list) else [rank] * len(scales)
    require(
        len(ranks) == len(scales),
        f"rank has {len(ranks)} entries and length_scale has {len(scales)}. Give one rank for each.",
    )
    bases = [smooth_basis(axis_values(ds), length) for length in scales]
    return [Group("smooth", basis, min(k, basis.shape[1])) for basis, k in zip(bases, ranks, strict=True)]


def _window_group(ds: xr.Dataset, windows: list[tuple[float, float]] | None, rank: int) -> list[Group]:
    if not windows:
        return []
    inside = np.unique(np.concatenate([window_indices(ds, window, "windows") for window in windows]))
    require(
        rank < inside.size,
        f"window_rank={rank} needs more than the {inside.size} points in the windows. Widen them.",
    )
    return [Group("window", window_basis(axis_values(ds).size, inside), rank)]


def _given_group(ds: xr.Dataset, spectra: xr.DataArray | None, rank: int | None) -> list[Group]:
    if spectra is None:
        require(rank is None, "basis_rank needs a basis. Give one, or leave basis_rank out.")
        return []
    rows = rows_on_same_points(ds, spectra, "basis")
    lengths = np.linalg.norm(rows, axis=1)
    require(
        np.isfinite(lengths).all() and lengths.all(),
        "basis holds NaN or a spectrum of zeros. Fill or drop them.",
    )
    basis = span(rows.T / lengths, 1e-6)
    require(
        (rank or 0) <= basis.shape[1],
        f"basis_rank={rank} is more than the {basis.shape[1]} independent spectra of basis. Lower it.",
    )
    return [Group("basis", basis, rank or basis.shape[1])]
