"""Maximise the likelihood of a low-rank background: Newton steps, with EM steps to fall back on."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from hyperspec.steps.background.groups import Group, principal_axes

BLOCK_ROWS = 64  # the E step of a block stays in the processor's cache
_LEAST_SIGMA = 1e-6  # of the first estimate: keeps data without noise finite


@dataclasses.dataclass(frozen=True)
class State:
    """The background is `activations @ components`. `rate` and `share` describe the signal."""

    activations: np.ndarray
    components: np.ndarray
    sigma: float
    rate: float
    share: float


@dataclasses.dataclass(frozen=True)
class Fit:
    state: State
    objective: list[float]
    converged: bool


@dataclasses.dataclass(frozen=True)
class _Pass:
    """What one pass over the spectra found, in units of the noise. No sum grows with their number."""

    state: State
    objective: float
    sums: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    amounts: np.ndarray
    gram: np.ndarray


Sweep = Callable[[State], tuple[State, np.ndarray]]
"""One pass: the state with better activations, and the total of `block_sums` over all spectra."""


def improved_block(
    spectra: np.ndarray, components: np.ndarray, activations: np.ndarray, a: float, share: float, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Run `improve_activations`, and return its `points` and `sums`."""
    from hyperspec.kernels.emg_mixture import improve_activations

    points, sums = np.empty((len(spectra), 3, spectra.shape[1])), np.empty((len(spectra), 6))
    improve_activations(spectra, components, activations, a, share, steps, points, sums)
    return points, sums


def fit_model(
    start: State, sweep: Sweep, groups: list[Group], prior: float, max_iter: int, tol: float
) -> Fit:
    """Climb from `start`. `prior` is inf for none."""
    current = _unpacked(*sweep(start), prior)
    objective, calm = [current.objective], 0
    while calm < 2 and len(objective) < max_iter:
        for proposal in _proposals(current, groups, prior):
            trial = _unpacked(*sweep(proposal), prior)
            if trial.objective >= current.objective:
                current = trial
                break
        else:
            calm = 1  # not even the EM step gains, and a second try would find the same
        calm = calm + 1 if current.objective - objective[-1] < tol else 0
        objective.append(current.objective)
    return Fit(_canonical(current, groups), objective, calm == 2)


def _slices(sizes: list[int]) -> list[slice]:
    return list(itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(sizes)])))


def first_state(filled: np.ndarray, missing: np.ndarray, groups: list[Group]) -> State:
    """Truncated SVDs of spectra whose peaks are cut down to the fit, again and again."""
    clipped, fit = filled, np.zeros_like(filled)
    amounts = [np.zeros((len(filled), group.rank)) for group in groups]
    shapes = [np.zeros((group.rank, filled.shape[1])) for group in groups]
    for _ in range(10):
        for i, group in enumerate(groups):
            fit -= amounts[i] @ shapes[i]
            projected = (clipped - fit) @ group.basis
            axes = principal_axes(projected)[1][:, : group.rank]
            amounts[i], shapes[i] = projected @ axes, (group.basis @ axes).T
            fit += amounts[i] @ shapes[i]
        residual = filled - fit
        below = residual[(residual < 0) & ~missing]
        sigma = max(float(np.sqrt(below @ below / max(below.size, 1))), _LEAST_SIGMA)
        clipped = np.where((residual > 2 * sigma) | missing, fit, filled)
    return State(np.hstack(amounts), np.vstack(shapes), sigma, 0.2 / sigma, 0.1)


def sweep_sample(spectra: np.ndarray, state: State) -> tuple[State, np.ndarray]:
    """The `Sweep` over spectra in memory, whose activations are kept and take one step."""
    sigma, components = state.sigma, np.ascontiguousarray(state.components)
    activations = np.ascontiguousarray(state.activations / sigma)
    total = np.zeros(sums_size(components))
    for start in range(0, len(spectra), BLOCK_ROWS):
        block, u = spectra[start : start + BLOCK_ROWS] / sigma, activations[start : start + BLOCK_ROWS]
        total += block_sums(u, *improved_block(block, components, u, state.rate * sigma, state.share, 1))
    return dataclasses.replace(state, activations=activations * sigma), total


def block_sums(u: np.ndarray, points: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """The sums of a `_Pass` over some spectra, in one row."""
    pairs = (u[:, :, None] * u[:, None, :]).reshape(len(u), u.shape[1] ** 2)
    parts = (totals.sum(axis=0), u.T @ points[:, 0], pairs.T @ points[:, 1], u.sum(axis=0), u.T @ u)
    return np.concatenate([part.ravel() for part in parts])


def sums_size(components: np.ndarray) -> int:
    return sum(map(math.prod, _sums_shapes(components)))


def _sums_shapes(components: np.ndarray) -> list[tuple[int, ...]]:
    rank, size = components.shape
    return [(6,), (rank, size), (rank, rank, size), (rank,), (rank, rank)]


def _unpacked(state: State, total: np.ndarray, prior: float) -> _Pass:
    shapes = _sums_shapes(state.components)
    places = _slices([math.prod(shape) for shape in shapes])
    sums, *others = (total[place].reshape(shape) for place, shape in zip(places, shapes, strict=True))
    objective = (sums[4] - (state.sigma / prior) ** 2 / 2) / sums[0] - np.log(state.sigma)
    return _Pass(state, float(objective), sums, *others)


def _proposals(last: _Pass, groups: list[Group], prior: float) -> Iterator[State]:
    """The next state, boldest first."""
    state = last.state
    count, signals, heights, squares = last.sums[:4]
    energy = squares * state.sigma**2
    variance = 2 * energy / (count + np.sqrt(count**2 + 4 * energy / prior**2))
    sigma = max(float(np.sqrt(variance)), _LEAST_SIGMA)
    rate = float(min(signals / (heights * state.sigma), 1 / sigma))
    share = float(np.clip(signals / count, 1e-6, 0.5))
    updated = dataclasses.replace(state, sigma=sigma, rate=rate, share=share)
    yield _moved(updated, groups, last.gradient, last.curvature)
    cautious = _moved(updated, groups, last.gradient, last.gram[:, :, None])
    yield cautious
    # The limit on the rate can make even the EM step lose. With the rate held, it cannot.
    yield dataclasses.replace(cautious, rate=state.rate)


def _moved(state: State, groups: list[Group], gradient: np.ndarray, curvature: np.ndarray) -> State:
    """One step on all components together, after which each group is made orthonormal again."""
    from scipy.linalg import cho_factor, cho_solve

    bases = [group.basis for group in groups for _ in range(group.rank)]
    places = _slices([basis.shape[1] for basis in bases])
    matrix = np.zeros((places[-1].stop, places[-1].stop))
    for k, m in itertools.combinations_with_replacement(range(len(bases)), 2):
        matrix[places[k], places[m]] = (bases[k].T * curvature[k, m]) @ bases[m]
    for place in places:  # a ridge for each component, since their strengths differ by many orders
        index = np.arange(place.start, place.stop)
        matrix[index, index] += 1e-9 * (matrix[index, index].mean() + 1)
    right = np.concatenate([row @ basis for row, basis in zip(gradient, bases, strict=True)])
    step = cho_solve(cho_factor(matrix, overwrite_a=True), right)
    components = state.components + [basis @ step[place] for basis, place in zip(bases, places, strict=True)]
    activations = state.activations.copy()
    for rows in _slices([group.rank for group in groups]):
        q, r = np.linalg.qr(components[rows].T)
        components[rows], activations[:, rows] = q.T, activations[:, rows] @ r.T
    return dataclasses.replace(state, activations=activations, components=components)


def _canonical(last: _Pass, groups: list[Group]) -> State:
    """Only the product is identified: order each group by strength, with positive mean activations."""
    state = last.state
    activations, components = state.activations.copy(), state.components.copy()
    for rows in _slices([group.rank for group in groups]):
        axes = np.linalg.eigh(last.gram[rows, rows])[1][:, ::-1]
        axes = axes * np.where(last.amounts[rows] @ axes < 0, -1, 1)
        activations[:, rows], components[rows] = activations[:, rows] @ axes, axes.T @ components[rows]
    return dataclasses.replace(state, activations=activations, components=components)
