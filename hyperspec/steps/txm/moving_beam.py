"""Dynamic flat fields (Van Nieuwenhove et al., Optics Express, 2015): a flat that is fitted to each frame.

The flats' main components are weighted so that they leave the frame as flat as possible between neighbouring
pixels. The fit is robust, so the sample's edges do not count, and it never changes the beam's total.
"""

import functools

import numpy as np
import xarray as xr

from hyperspec.engine import Output, map_frames, single_threaded_blas
from hyperspec.errors import require, warn
from hyperspec.kernels.bad_pixels import SOUND, find_bad_pixels, mended
from hyperspec.model import FRAME_DIMS, require_frames
from hyperspec.steps.common.images import compute_small
from hyperspec.steps.txm import incident
from hyperspec.steps.txm.frame_measures import binned
from hyperspec.store import learned

_MOST_FLATS = 32  # that the components are learned on
_MOST_COMPONENTS = 8  # that "auto" takes
_ZINGER_THRESHOLD = 8.0
_WEAK_FLAT = 0.2  # of the median flat's counts
_DARK_BEAM = 0.02  # of the mean counts: keeps the noise of unlit pixels out of the components
_FIT_SIDE = 128  # frames are binned to no fewer pixels a side
_STEP = 2  # binned pixels
_LONG_STEPS = 4  # in a side: long steps show the changes of the beam that short ones lose in noise
_STRUCTURE = 0.3  # the least correlation of a component with itself one step away; noise has none
_ROUNDS = 8
_OUTLYING = 2.0  # median steps, at which a step counts half
_TILES = 6  # a side: their disagreement gives the weights' errors
_BEAM_RANGE = 2.0  # a frame's beam is expected within so many standard deviations of the flats'
_CAUTION = 2.0  # widens the errors, since the sample is not independent from tile to tile


def fitted_flat(ds: xr.Dataset, count: int | str) -> xr.DataArray:
    """The flat of each frame, changed by the components that fit that frame. It still holds the dark."""
    require_frames(ds, "flat_components")
    require(
        set(FRAME_DIMS) <= set(ds["flat"].dims), "flat_components needs flats that are images on 'y' and 'x'."
    )
    flat = incident.on_signal(ds, "flat").transpose(..., *FRAME_DIMS)
    components = learned("flat_components", lambda: _learn(ds, count))["component"].values
    if not components.any():
        warn(
            "absorbance: the flats differ by noise only, so flat_components has nothing to fit and the flats "
            "are used as they are. It needs flats that were taken while the beam moved."
        )
        return flat
    darks = [incident.on_signal(ds, "dark")] if "dark" in ds else []
    darks = [dark.transpose(..., *FRAME_DIMS, missing_dims="ignore") for dark in darks]
    fit = functools.partial(_fit_flats, components=components)
    return map_frames(fit, ds["signal"], flat, *darks, outputs={"flat": Output(FRAME_DIMS)})["flat"]


def _learn(ds: xr.Dataset, count: int | str) -> xr.Dataset:
    flat = ds["flat"].transpose(..., *FRAME_DIMS)
    total = int(np.prod(flat.shape[:-2]))
    used = min(total, _MOST_FLATS)
    require(total > 1, "flat_components needs several flats, and there is one. Leave it out.")
    require(
        count == "auto" or 0 < int(count) < used,
        f"flat_components must be 'auto' or from 1 to {used - 1}, as it learns on {used} flats, not {count}.",
    )
    places = np.unravel_index(np.linspace(0, total - 1, used).round().astype(int), flat.shape[:-2])
    images = {
        f"flat {k}": xr.DataArray(flat.variable[place]) for k, place in enumerate(zip(*places, strict=True))
    }
    darks = {}
    if "dark" in ds:
        dark = ds["dark"].variable.astype(np.float32)
        darks["dark"] = xr.DataArray(dark.mean([dim for dim in dark.dims if dim not in FRAME_DIMS]))
    loaded = compute_small(images | darks, "reading flats")
    flats = np.empty((used, *flat.shape[-2:]), np.float32)
    for image, name in zip(flats, images, strict=True):
        image[:] = (loaded[name].astype(np.float32) - loaded.get("dark", 0)).values
        image[:] = np.nan_to_num(mended(image, find_bad_pixels(image, _ZINGER_THRESHOLD, 1) != SOUND))
    with single_threaded_blas():
        return xr.Dataset({"component": (("number", *FRAME_DIMS), _components(flats, count))})


def _components(flats: np.ndarray, count: int | str) -> np.ndarray:
    """Relative changes of the beam, each as large as one standard deviation among the flats."""
    totals = flats.mean(axis=(1, 2))
    lit = totals > max(_WEAK_FLAT * np.median(totals), 0)
    require(lit.sum() > 1, "flat_components needs several flats with beam, but the flats are blank.")
    flats = flats[lit]
    flats /= totals[lit, None, None]
    beam = flats.mean(axis=0)
    flats -= beam
    beam = beam.clip(_DARK_BEAM)
    # Counting noise is even after this division, and binning keeps it from ranking the components.
    small = np.array([binned(flat / np.sqrt(beam), _binning(beam)) for flat in flats], np.float64)
    rows = small.reshape(len(small), -1)
    mixes = np.linalg.eigh(rows @ rows.T)[1].T[:0:-1]
    if count == "auto":
        mixes = mixes[:_MOST_COMPONENTS]
        shown = [_has_structure(np.tensordot(mix, small, 1)) for mix in mixes]
        mixes = mixes * np.array(shown)[:, None] if not any(shown) else mixes[shown]
    else:
        mixes = mixes[: int(count)]
    return np.tensordot((mixes / np.sqrt(len(flats) - 1)).astype(np.float32), flats, 1) / beam


def _binning(image: np.ndarray) -> int:
    return max(min(image.shape) // _FIT_SIDE, 1)


def _has_structure(image: np.ndarray) -> bool:
    shared = max(np.vdot(image[_STEP:], image[:-_STEP]), np.vdot(image[:, _STEP:], image[:, :-_STEP]))
    power = np.vdot(image, image)
    return bool(shared > _STRUCTURE * power and power > np.finfo(np.float32).eps ** 2 * image.size)


def _fit_flats(
    frames: np.ndarray, flats: np.ndarray, darks: np.ndarray | None = None, *, components: np.ndarray
) -> np.ndarray:
    binning, out = _binning(frames[0]), np.empty_like(frames)
    terms = np.array([_steps(binned(component, binning), np.subtract) for component in components], float)
    rows, columns = (np.arange(n // binning) * _TILES // (n // binning) for n in frames.shape[1:])
    tiles = _steps(rows[:, None] * _TILES + columns, np.minimum)
    for k, frame in enumerate(frames):
        dark = np.float32(0) if darks is None else darks[k].astype(np.float32)
        beam = flats[k] - dark
        with np.errstate(all="ignore"):
            counts, incoming = binned(frame - dark, binning), binned(beam, binning)
            steps = _steps(np.log(counts / incoming), np.subtract)
            precision = 1 / np.sqrt(_steps(1 / counts + 1 / incoming, np.add))
        known = np.isfinite(steps * precision)
        weights = _weights(terms[:, known] * precision[known], (steps * precision)[known], tiles[known])
        changed = beam * np.exp(np.tensordot(weights.astype(np.float32), components, 1))
        out[k] = changed + dark
    return out


def _steps(image: np.ndarray, combine: np.ufunc) -> np.ndarray:
    """`combine` of all pairs of pixels that lie a short or a long step apart, down or across."""
    lengths = (_STEP, max(min(image.shape) // _LONG_STEPS, _STEP))
    return np.concatenate(
        [combine(view[n:], view[:-n]).ravel() for view in (image, image.T) for n in lengths]
    )


def _weights(terms: np.ndarray, steps: np.ndarray, tiles: np.ndarray) -> np.ndarray:
    """A robust fit. A weight on which the frame's tiles disagree comes from the sample, and shrinks to 0."""
    weights, left = np.zeros(len(terms)), steps
    if not steps.any():
        return weights
    for _ in range(_ROUNDS):
        scale = _OUTLYING * max(np.median(np.abs(left)), 1e-6 * np.abs(steps).max())
        trust = 1 / (1 + (left / scale) ** 2)
        trusted = terms * trust
        weights = np.linalg.pinv(trusted @ terms.T) @ (trusted @ steps)
        left = steps - weights @ terms
    inverse = np.linalg.pinv((trusted * (2 * trust - 1)) @ terms.T)  # the curvature of the robust loss
    pulls = inverse @ np.array([np.bincount(tiles, term * left) for term in trusted])
    expected = _BEAM_RANGE**2 * np.eye(len(terms))
    return expected @ np.linalg.solve(expected + _CAUTION**2 * pulls @ pulls.T, weights)
