"""The two bands whose ratio best shows how the spectra of a stack differ."""

import dataclasses

import numpy as np

_APART = 3  # pixels, at which two spectra share their chemistry but no longer their noise
_WIDTHS = (2, 3, 5, 8, 13)  # points; a single frame may turn out blank
_STRONG_BAND, _WEAKEST_BAND = 0.2, 0.05  # of the strongest
_WEAK_BAND_COST = 2.0  # a weak band hangs on the pre-edge, so it must be this much better
_CLEAR_CHANGE = 4.0  # times what noise gives
_LEAST_CHANGE = 0.004  # radians RMS; misalignment and stray light change a ratio by as much
_FEWEST_PAIRS = 30


@dataclasses.dataclass(frozen=True)
class Bands:
    """`spread` is how far the chemistry changes their arctan ratio, RMS in radians, or 0 if it is uniform."""

    lower: slice
    upper: slice
    spread: float


def choose_bands(
    net: np.ndarray, floor: np.ndarray, valid: np.ndarray, within: slice, pre_points: int
) -> Bands:
    """`net` is (energy, y, x) above the pre-edge image `floor`. The bands lie `within` these points."""
    used = net[within].astype(np.float64)
    mean = np.nanmean(used[:, valid], axis=1)
    change, noise, is_clear = _main_change(used, floor, valid, mean)
    starts, stops = _candidate_bands(mean)

    def band_means(values: np.ndarray) -> np.ndarray:
        sums = np.concatenate([[0], np.cumsum(values)])
        return (sums[stops] - sums[starts]) / (stops - starts)

    level = band_means(mean)
    relative, variance = band_means(change) / level, band_means(noise) / (stops - starts) / level**2
    shared = np.median(noise) / pre_points * np.subtract.outer(1 / level, 1 / level) ** 2
    contrast = np.abs(np.subtract.outer(relative, relative)) if is_clear else 1.0
    merit = contrast / np.sqrt(np.add.outer(variance, variance) + shared + 1e-300)
    is_weak = band_means(mean <= _STRONG_BAND * mean.max()) > 0
    merit[np.logical_or.outer(is_weak, is_weak)] /= _WEAK_BAND_COST
    merit[np.logical_and.outer(is_weak, is_weak)] = 0
    merit[np.greater.outer(stops, starts)] = -1  # the first band must end before the second begins
    lower, upper = np.unravel_index(merit.argmax(), merit.shape)
    per_change = level[lower] * level[upper] / (level[lower] ** 2 + level[upper] ** 2)
    spread = float(abs(relative[upper] - relative[lower]) * per_change)
    found = [slice(within.start + int(starts[k]), within.start + int(stops[k])) for k in (lower, upper)]
    return Bands(found[0], found[1], spread if is_clear and spread > _LEAST_CHANGE else 0.0)


def _main_change(
    net: np.ndarray, floor: np.ndarray, valid: np.ndarray, mean: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """A spectrum's change along the main component, each frame's noise, and whether the change is clear."""
    valid = valid & np.isfinite(net).all(axis=0)
    thickness = np.tensordot(mean, net, 1) / (mean @ mean)
    left = np.where(valid, net - mean[:, None, None] * thickness, 0)
    artefacts = _resampling_artefacts(left[:, valid], thickness, floor, valid)
    left[:, valid] -= artefacts
    first, second = _pairs(left, valid)
    if first.shape[1] < _FEWEST_PAIRS:  # specks, whose own noise then has to pass for a change
        first = second = left[:, valid]
        noise = np.full(len(net), np.median(np.mean(first**2, axis=1)))
    else:
        # What resampling adds differs from frame to frame. As noise, it makes wider bands worth more.
        noise = np.mean((first - second) ** 2, axis=1) / 2 + np.median(np.mean(artefacts**2, axis=1))
    # Products of neighbours hold no noise on average. Chance makes negative eigenvalues as large as positive.
    products = first @ second.T / first.shape[1]
    values, vectors = np.linalg.eigh(products + products.T)
    change = vectors[:, -1] * np.sqrt(max(values[-1], 0) / 2)
    return change, noise + 1e-12 * mean.max() ** 2, bool(values[-1] > _CLEAR_CHANGE * abs(values[0]))


def _resampling_artefacts(
    left: np.ndarray, thickness: np.ndarray, floor: np.ndarray, valid: np.ndarray
) -> np.ndarray:
    """The part of each frame, as (energy, pixel), that a small shift or blur of the sample explains."""
    if valid.sum() < _FEWEST_PAIRS:
        return np.zeros_like(left)
    images = [thickness]  # blur changes the mean spectrum too
    for image in (thickness, floor):
        padded = np.pad(image, 1, "edge")
        neighbours = (padded[1:-1, :-2], padded[1:-1, 2:], padded[:-2, 1:-1], padded[2:, 1:-1])
        images += [neighbour - image for neighbour in neighbours]
    terms = np.nan_to_num([image[valid] for image in images])
    return np.asarray(np.linalg.lstsq(terms.T, left.T)[0].T @ terms)


def _pairs(images: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The spectra of valid pixels, and those of the valid pixels a little above or to the left of them."""
    down, across = valid[_APART:] & valid[:-_APART], valid[:, _APART:] & valid[:, :-_APART]
    first = np.hstack([images[:, _APART:][:, down], images[..., _APART:][:, across]])
    second = np.hstack([images[:, :-_APART][:, down], images[..., :-_APART][:, across]])
    return first, second


def _candidate_bands(mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts and stops of runs of points that all absorb."""
    coarse = mean.size // 150 + 1  # bounds the number of pairs
    is_strong, absorbs = (mean > share * mean.max() for share in (_STRONG_BAND, _WEAKEST_BAND))
    widths = [coarse * width for width in _WIDTHS if width <= max(is_strong.sum() // 3, 2)]
    widths = [1, *widths] if is_strong.sum() < 12 else widths
    bands = [
        (start, start + width)
        for width in widths
        for start in range(0, mean.size - width + 1, coarse)
        if absorbs[start : start + width].all()
    ]
    starts, stops = np.array(bands).T
    return starts, stops
