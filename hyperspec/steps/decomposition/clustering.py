"""`kmeans`: clusters of like spectra, and their means."""

import dataclasses
import functools
from typing import Literal

import numpy as np
import xarray as xr
from numpy.polynomial.polynomial import polyval

from hyperspec.curves.normalized import divisor_origin, divisor_terms
from hyperspec.engine import Output
from hyperspec.errors import require, warn
from hyperspec.kernels.clusters import lloyd
from hyperspec.model import axis_values, units_of
from hyperspec.steps.decomposition.coverage import check_sampling, draw_sample
from hyperspec.steps.decomposition.principal import check_components, leading_axes
from hyperspec.steps.decomposition.source import (
    Source,
    compute_arrays,
    labelled_dataset,
    on_axis,
    tiles,
    with_results,
)
from hyperspec.steps.registry import step

CLUSTER = "cluster"

_LEAST_MOVE = 1e-7  # squared, as a share of the variance of the points
_ROUNDING = 1e-13
_MANY_EMPTY = 0.05


@step(keeps_signal=True, learns=True)
def kmeans(
    ds: xr.Dataset,
    n_clusters: int,
    n_components: int | None = None,
    *,
    distance: Literal["euclidean", "angle"] = "euclidean",
    drop_first: bool = False,
    seed: int = 0,
    sample_size: int | None = None,
    n_init: int = 10,
    max_iter: int = 300,
) -> xr.Dataset:
    """Group like spectra by k-means (Lerotic et al., Ultramicroscopy, 2004). Learns when called.

    Adds `cluster_label`, lazily: 1 for the largest cluster, and 0 for the spectra that `pca` would leave out.
    `cluster_distance` is how far each lies from its centre. On `cluster` come `cluster_pixels`, and
    `cluster_spectrum`, the mean of all members, with `cluster_stderr`. The means can be `unmix`'s references.
    After `normalize_edge`, a mean weighs each member by its jump, as if it were averaged first.

    Parameters
    ----------
    n_clusters
        Each spectrum gets one of so many labels, whether or not the data falls into groups.
    n_components
        Cluster on the scores of so many principal components, not centred, which leaves out most noise.
        The default is the whole spectra.
    distance
        "euclidean" sorts by thickness as well as by chemistry. "angle" scales each spectrum to unit length
        first, so thickness does not count. Mask empty pixels for it.
    drop_first
        Leave out the first principal component, which is mostly thickness.
    seed, sample_size
        The centres are learned on so many spectra, drawn with this seed. The default is 8 million values or
        2000 spectra, whichever is more. Raising it finds rarer phases.
    n_init, max_iter
        The best of `n_init` starts is kept, each of at most `max_iter` rounds. Raise `n_init` if the seed
        changes the clusters.
    """
    for name, value in {"n_clusters": n_clusters, "n_init": n_init, "max_iter": max_iter}.items():
        require(value > 0, f"{name} must be above zero, not {value}.")
    check_components(Source.of(ds, (CLUSTER,)), n_components, 1 + drop_first + (distance == "angle"))
    least = max(n_clusters, n_components or 0, 2)
    check_sampling(seed, sample_size, least)

    def learn(source: Source) -> xr.Dataset:
        rng = np.random.default_rng(seed)
        purpose = f"k-means with n_clusters={n_clusters}" + f", n_components={n_components}" * bool(
            n_components
        )
        sample, channels = draw_sample(source, sample_size, rng, least, purpose)
        if distance == "angle":
            _warn_of_empty_spectra(sample)
        axes = leading_axes(sample, n_components or 1)[1] if n_components or drop_first else sample[:0]
        space = _Space(axes[: int(drop_first)], axes[int(drop_first) :], distance == "angle")
        origin = sample.mean(axis=0)
        points, placed = space.points(sample)
        centres = _best_centres(points[placed], n_clusters, rng, n_init, max_iter)
        return _model(ds, source, _Clusters(channels, space, centres), origin)

    ds, source = Source.prepared(ds, (CLUSTER,))
    model = source.learn("kmeans", learn)
    space = _Space(model["dropped"].values, model["axes"].values, distance == "angle")
    clusters = _Clusters(model["channels"].values, space, model["centres"].values)
    outputs = {
        "cluster_label": Output((), np.int32, "1", "Cluster, or 0 for none"),
        "cluster_distance": Output((), None, "1" if space.by_angle else None, "Distance from the centre"),
    }
    shown = model[["cluster_spectrum", "cluster_stderr", "cluster_pixels"]]
    names = np.array([f"cluster {number + 1}" for number in range(n_clusters)], object)
    shown.coords["cluster_name"] = (CLUSTER, names)
    return with_results(ds, shown, source.map(functools.partial(_labels, clusters=clusters), outputs))


@dataclasses.dataclass(frozen=True, eq=False)
class _Space:
    """Where distances are measured: along the rows of `axes`, or if there are none, apart from `dropped`."""

    dropped: np.ndarray
    axes: np.ndarray
    by_angle: bool

    def points(self, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The spectra in this space, and which have a place in it: zero has no angle."""
        if len(self.axes):
            spectra = spectra @ self.axes.T
        elif len(self.dropped):
            spectra = spectra - spectra @ self.dropped.T @ self.dropped
        if not self.by_angle:
            return spectra, np.ones(len(spectra), bool)
        lengths = np.sqrt(np.einsum("ij,ij->i", spectra, spectra))
        return spectra / np.where(lengths > 0, lengths, 1)[:, None], lengths > 0


@dataclasses.dataclass(frozen=True, eq=False)
class _Clusters:
    channels: np.ndarray
    space: _Space
    centres: np.ndarray

    def nearest(self, tile: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The label of each spectrum, from 1, and its distance from that centre."""
        points, placed = self.space.points(tile)
        middle = self.centres.mean(axis=0)  # so that a large offset costs no digits
        squares = _squared_distances(points - middle, self.centres - middle)
        placed &= usable
        return (squares.argmin(axis=1) + 1) * placed, np.where(placed, np.sqrt(squares.min(axis=1)), np.nan)


def _best_centres(
    points: np.ndarray, count: int, rng: np.random.Generator, n_init: int, max_iter: int
) -> np.ndarray:
    """Overwrites `points`."""
    require(len(points) >= count, f"Only {len(points)} spectra are not zero. Lower n_clusters.")
    size, middle = np.vdot(points, points), points.mean(axis=0)
    points -= middle
    lengths = np.einsum("ij,ij->i", points, points)
    best = np.inf
    for _ in range(n_init):
        centres = _spread_out(points, lengths, count, rng, _ROUNDING * size)
        inertia, converged = lloyd(points, centres, max_iter, _LEAST_MOVE * lengths.mean())
        if inertia < best * (1 - 1e-9):  # rounding must not choose between equals
            best, kept, settled = inertia, centres, converged
    if not settled:
        warn(f"kmeans did not converge in {max_iter} rounds. Raise max_iter, or lower n_clusters.")
    return kept + middle


def _spread_out(
    points: np.ndarray, lengths: np.ndarray, count: int, rng: np.random.Generator, rounding: float
) -> np.ndarray:
    """Starting centres by greedy k-means++ (Arthur and Vassilvitskii, SODA, 2007)."""
    chosen = [rng.integers(len(points))]
    nearest = _squared_distances(points, points[chosen], lengths)[:, 0]
    while len(chosen) < count:
        require(
            nearest.sum() > rounding,
            f"By this distance the spectra are of only {len(chosen)} kinds. Lower n_clusters.",
        )
        tried = rng.choice(len(points), 2 + int(np.log(count)), p=nearest / nearest.sum())
        after = np.minimum(_squared_distances(points, points[tried], lengths), nearest[:, None])
        totals = after.sum(axis=0)
        best = np.argmax(totals <= totals.min() * (1 + 1e-9))
        chosen.append(tried[best])
        nearest = after[:, best]
    return points[chosen]


def _squared_distances(
    points: np.ndarray, centres: np.ndarray, lengths: np.ndarray | None = None
) -> np.ndarray:
    lengths = np.einsum("ij,ij->i", points, points) if lengths is None else lengths
    return (lengths[:, None] - 2 * (points @ centres.T) + (centres**2).sum(axis=1)).clip(0)


def _warn_of_empty_spectra(sample: np.ndarray) -> None:
    """White noise changes from point to point by twice its own sum of squares, and a spectrum by far less."""
    squares = np.einsum("ij,ij->i", sample, sample)
    empty = np.mean(np.einsum("ij,ij->i", sample[:, 1:], sample[:, :-1]) < squares / 3)
    if empty > _MANY_EMPTY:
        warn(f"{empty:.0%} of the spectra look like noise alone, whose angle means nothing. Mask them first.")


def _model(ds: xr.Dataset, source: Source, clusters: _Clusters, origin: np.ndarray) -> xr.Dataset:
    """The clusters in order of size, with the means of all their members."""
    count, channels = len(clusters.centres), clusters.channels
    if terms := divisor_terms(ds):
        terms.insert(0, divisor_origin(ds))
        axis = axis_values(ds)[channels]
        add_up = functools.partial(_weighted_sums, clusters=clusters, origin=origin, axis=axis)
    else:
        add_up = functools.partial(_member_sums, clusters=clusters, origin=origin)
    columns = (5 if terms else 2) * origin.size + 1
    (sums,) = compute_arrays([source.total(add_up, count, columns, *terms)], "averaging the clusters")
    order = np.argsort(-sums[:, -1], kind="stable")
    sums, pixels = sums[order, :-1], sums[order, -1:]
    require(pixels.all(), f"Only {np.count_nonzero(pixels)} clusters have members. Lower n_clusters.")
    mean, spread = _weighted_mean(sums, pixels) if terms else _plain_mean(sums, pixels)
    variance = spread.clip(0) / np.where(pixels > 1, pixels - 1, np.nan)
    dims, units = (CLUSTER, source.dim), units_of(source.signal)
    variables = {
        "cluster_spectrum": (dims, on_axis(origin + mean, channels), units, "Mean of the cluster"),
        "cluster_stderr": (dims, on_axis(np.sqrt(variance), channels), units, "Standard error of the mean"),
        "cluster_pixels": (CLUSTER, pixels[:, 0].astype(np.int64), "1", "Spectra in the cluster"),
    }
    return labelled_dataset(variables).assign(
        channels=(source.dim, channels),
        dropped=(("dropped axis", "used"), clusters.space.dropped),
        axes=(("axis", "used"), clusters.space.axes),
        centres=((CLUSTER, "feature"), clusters.centres[order]),
    )


def _member_sums(
    spectra: np.ndarray, valid: np.ndarray, clusters: _Clusters, origin: np.ndarray
) -> np.ndarray:
    """For each cluster, the sums of its spectra less `origin`, those of their squares, and their number."""
    sums = np.zeros((len(clusters.centres), 2 * origin.size + 1))
    for _, tile, usable in tiles(spectra, valid, clusters.channels):
        members = 1.0 * (clusters.nearest(tile, usable)[0] == np.arange(1, len(sums) + 1)[:, None])
        tile -= origin
        sums[:, : origin.size] += members @ tile
        sums[:, origin.size : -1] += members @ np.square(tile, out=tile)
        sums[:, -1] += members.sum(axis=1)
    return sums


def _plain_mean(sums: np.ndarray, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the mean squared distance from it, from `_member_sums`."""
    mean, squares = np.hsplit(sums / pixels, 2)
    return mean, squares - mean**2


def _weighted_sums(
    spectra: np.ndarray,
    valid: np.ndarray,
    e0: np.ndarray,
    *terms: np.ndarray,
    clusters: _Clusters,
    origin: np.ndarray,
    axis: np.ndarray,
) -> np.ndarray:
    """As `_member_sums`, for spectra that were divided by the polynomials `terms` of `axis - e0`."""
    sums = np.zeros((len(clusters.centres), 5 * origin.size + 1))
    for rows, tile, usable in tiles(spectra, valid, clusters.channels):
        members = 1.0 * (clusters.nearest(tile, usable)[0] == np.arange(1, len(sums) + 1)[:, None])
        polynomials = np.where(usable, [term[rows] for term in terms], 0.0)
        position = axis - np.where(usable, e0[rows], 0.0)[:, None]
        weights = polyval(position, polynomials[..., None], tensor=False)
        weighted = weights * (tile - origin)
        parts = (weighted, weights, weighted**2, weighted * weights, weights**2)
        sums[:, :-1] += np.hstack([members @ part for part in parts])
        sums[:, -1] += members.sum(axis=1)
    return sums


def _weighted_mean(sums: np.ndarray, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `_plain_mean`, from `_weighted_sums`."""
    weighted, weights, squares, products, weight_squares = np.hsplit(sums / pixels, 5)
    mean = weighted / weights
    return mean, (squares - 2 * mean * products + mean**2 * weight_squares) / weights**2


def _labels(spectra: np.ndarray, valid: np.ndarray, clusters: _Clusters) -> tuple[np.ndarray, np.ndarray]:
    labels, distances = np.zeros(len(spectra), np.int32), np.full(len(spectra), np.nan)
    for rows, tile, usable in tiles(spectra, valid, clusters.channels):
        labels[rows], distances[rows] = clusters.nearest(tile, usable)
    return labels, distances
