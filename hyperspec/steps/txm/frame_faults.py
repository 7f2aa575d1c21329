"""Judges each frame of a stack against its neighbours along the axis, by the numbers of `frame_measures`.

Absorption darkens a pixel in proportion to its thickness, so it raises the contrast along with the level.
A weak beam darkens all pixels alike. That tells a dim frame from a white line, also on a steep edge.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

FAULTS = ("dim", "bright", "blank", "smeared", "half_recorded")
OK, DIM, BRIGHT, BLANK, SMEARED, HALF_RECORDED = range(1, len(FAULTS) + 2)
FEWEST_FRAMES = 8  # to tell a fault from the course of the spectrum

_LEAST_CHANGE = 0.02  # of the beam, as a natural logarithm
_LEAST_STRIP_CHANGE = 0.1
_BEAM_LOST = math.log(5)
_NO_BEAM = math.log(20)  # below the stack's usual level, for any number of frames
_SIGNIFICANT = 5.0  # standard errors
_SIGNIFICANT_ON_SLOPE = 7.0  # fewer frames give a less certain error
_BEYOND_A_PEAK = 15.0  # standard errors, where a narrow peak of the spectrum might look the same
_SLOPE_FLANK = 4
_FLANK = 6  # frames to each side that a frame is compared with
_STEEPEST = 10.0  # the level is not expected to change faster than so many times the contrast
_SLOPE_ERROR = 0.1  # at most, of the change of level that is put down to contrast
_EVEN_RUN = 0.85  # the least change in a run of frames, as a share of the largest
_LEAST_CONTRAST = 0.02  # a change of contrast that is more than noise
_FEW_COUNTS = 3.0  # in a pixel of the brightest parts
_LEAST_MISSING = 0.05  # share of a frame's lines
_LEAST_SMEAR = 0.3  # ln of the power that a band of detail loses. A shift by half a pixel takes 0.2
_SMEAR_FLANK = 3
_MARGIN_DETAIL = 2.0  # an empty margin may have held so many times its share of the detail
_SIGNIFICANT_DIP = 4.0  # steps between frames, where there are frames on both sides
_SIGMA_PER_MAD, _SIGMA_PER_QUARTILE = 1.4826, 3.138  # of the absolute values of normal noise


def judge_frames(measures: np.ndarray, margins: np.ndarray, is_transmission: bool) -> np.ndarray:
    """The status of each frame, in the order of the axis. `margins` are the shares that alignment emptied."""
    level = measures["level"]
    status = np.where(np.isfinite(level), OK, BLANK).astype(np.uint8)
    if (status == BLANK).all():
        return status
    excused = np.zeros(level.size, bool)
    if is_transmission:
        status[level > np.nanmedian(level) + _NO_BEAM] = BLANK
    else:
        excused = _below_an_edge(measures)
        status[excused] = OK
    status[(status == OK) & ~excused & _lacks_lines(measures["missing"] - margins)] = HALF_RECORDED
    for find in (_lost_beam, _changed_beam, _dim_strips, _smeared):
        sound = np.flatnonzero((status == OK) & ~excused)
        if sound.size >= FEWEST_FRAMES - 2:
            status[sound] = find(measures[sound])
    return status


def _below_an_edge(measures: np.ndarray) -> np.ndarray:
    """Fluorescence has hardly a count below its edge. Such frames are sound, and too faint to compare."""
    faint, excused = measures["counts"] < _FEW_COUNTS, np.zeros(len(measures), bool)
    for run in _runs(faint | np.isnan(measures["level"])):
        excused[run] = faint[run].any() and (run.size > 1 or faint.sum() > 1)
    return excused


def _lacks_lines(missing: np.ndarray) -> np.ndarray:
    """A stack that was aligned elsewhere has empty margins in most frames, which are no fault."""
    missing = missing.clip(0)
    usual, high = np.quantile(missing, [0.5, 0.75], axis=0, method="lower")
    return (missing > _LEAST_MISSING + high + _SIGNIFICANT * (high - usual)).any(axis=1)


def _lost_beam(measures: np.ndarray) -> np.ndarray:
    """Frames that show only the detector's noise, in some or all of their rows."""
    no_contrast = np.zeros(len(measures))
    strips = [strip for strip in measures["strip_level"].T if np.isfinite(strip).all()]
    lost = sum((_excess(strip, no_contrast, _BEAM_LOST) > 0 for strip in strips), no_contrast)
    return np.select([lost == 0, lost == len(strips)], [OK, BLANK], HALF_RECORDED)


def _changed_beam(measures: np.ndarray) -> np.ndarray:
    excess = _excess(measures["level"], measures["contrast"], _LEAST_CHANGE)
    rest = excess == 0
    excess[rest] = _excess_on_slopes(measures["level"][rest], measures["contrast"][rest])
    return np.select([excess > 0, excess < 0], [DIM, BRIGHT], OK)


def _dim_strips(measures: np.ndarray) -> np.ndarray:
    """Frames in which the beam fell while they were scanned or read out."""
    is_dim = np.zeros(len(measures), bool)
    for level, contrast in zip(measures["strip_level"].T, measures["strip_contrast"].T, strict=True):
        if np.isfinite(level).all():
            is_dim |= _excess(level, contrast, _LEAST_STRIP_CHANGE) > 0
    # A peak of the spectrum may darken a strip too, but it does not set that strip so far from the others.
    spread = np.ptp(np.nan_to_num(measures["strip_level"] - _running_median(measures["strip_level"])), axis=1)
    return np.where(is_dim & (spread > _LEAST_STRIP_CHANGE), HALF_RECORDED, OK)


def _excess(level: np.ndarray, contrast: np.ndarray, least: float) -> np.ndarray:
    """By how much each level exceeds what its contrast and its neighbours predict; 0 if not beyond doubt."""
    absorbed = _slope(level, contrast) * contrast
    beam = level - absorbed
    noise = _noise(beam)
    suspect = np.abs(beam - _running_median(beam)) > max(least, _SIGNIFICANT / 2 * noise)
    trusted, excess = np.flatnonzero(~suspect), np.zeros(level.size)
    if trusted.size < FEWEST_FRAMES - 3:
        return excess
    unexplained = np.ptp(beam[trusted] - np.polyval(np.polyfit(trusted, beam[trusted], 1), trusted))
    tells_apart = np.ptp(contrast[trusted]) > max(_LEAST_CONTRAST, unexplained)
    # Phases differ in how their level follows their contrast, as much as the trusted frames show.
    slope_error = min(_SLOPE_ERROR, unexplained / max(np.ptp(absorbed[trusted]), _LEAST_CONTRAST))
    for run in _runs(suspect):
        found, error = _against_flanks(beam, contrast, run, _nearest(trusted, run[0], _FLANK), noise, 1)
        error = np.hypot(error, slope_error * np.ptp(absorbed[max(run[0] - 1, 0) : run[-1] + 2]))
        # In a film of even thickness, only its sloping sides tell a white line from dim frames.
        if not tells_apart and np.abs(found).min() < _EVEN_RUN * np.abs(found).max():
            continue
        is_extreme = beam.argmax() in run or beam.argmin() in run
        like_a_peak = run.size > 1 or (is_extreme and not tells_apart)
        significant = _BEYOND_A_PEAK if like_a_peak else _SIGNIFICANT
        excess[run] = np.where(np.abs(found) > np.maximum(least, significant * error), found, 0)
    return excess


def _excess_on_slopes(level: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """As `_excess`, for single frames where the level itself rises or falls, and so has no peak."""
    noise = _noise(level)
    excess = np.zeros(level.size)
    for k in range(_SLOPE_FLANK, level.size - _SLOPE_FLANK):
        flanks = np.r_[k - _SLOPE_FLANK : k, k + 1 : k + 1 + _SLOPE_FLANK]
        if abs(np.sign(np.diff(level[flanks[1:-1]])).mean()) == 1:
            (found,), (error,) = _against_flanks(level, contrast, np.array([k]), flanks, noise, 2)
            excess[k] = found if abs(found) > max(_LEAST_CHANGE, _SIGNIFICANT_ON_SLOPE * error) else 0
    return excess


def _noise(values: np.ndarray) -> float:
    """A standard deviation, from the calmest quarter of the axis. Peaks may cover more than half of it."""
    return _SIGMA_PER_QUARTILE * float(np.quantile(np.abs(np.diff(values, 2)), 0.25)) / math.sqrt(6)


def _nearest(indices: np.ndarray, place: int, each_side: int) -> np.ndarray:
    first = np.clip(np.searchsorted(indices, place) - each_side, 0, max(indices.size - 2 * each_side, 0))
    return indices[first : first + 2 * each_side]


def _slope(level: np.ndarray, contrast: np.ndarray) -> float:
    """How the level follows the contrast: the median over pairs of frames, weighted by their contrast."""
    lags = range(1, _FLANK + 1)
    rise, run = (np.concatenate([v[lag:] - v[:-lag] for lag in lags]) for v in (level, contrast))
    rise, run = rise[run != 0], run[run != 0]
    if not run.size:
        return 0.0
    order = np.argsort(rise / run)
    weight = np.cumsum(np.abs(run[order]))
    slope = (rise / run)[order][np.searchsorted(weight, weight[-1] / 2)]
    return float(np.clip(slope, -_STEEPEST, _STEEPEST))


def _running_median(values: np.ndarray) -> np.ndarray:
    width = min(2 * _FLANK - 1, len(values))
    medians = np.median(sliding_window_view(values, width, axis=0), axis=-1)
    return medians[np.clip(np.arange(len(values)) - width // 2, 0, len(medians) - 1)]


def _runs(mask: np.ndarray) -> Iterator[np.ndarray]:
    indices = np.flatnonzero(mask)
    return filter(len, np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1))


def _against_flanks(
    beam: np.ndarray, contrast: np.ndarray, run: np.ndarray, flanks: np.ndarray, noise: float, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """What a fit to the flanks, by contrast and a polynomial in the index, leaves of a run; and its error."""
    terms = np.column_stack(
        [np.vander(np.arange(beam.size) - run[0], degree + 1), contrast - contrast[run[0]]]
    )
    known = terms[flanks]
    # Flanks of equal contrast leave its effect open, which then widens the error.
    prior = np.diag([0] * (degree + 1) + [(max(noise, 1e-6) / _STEEPEST) ** 2])
    inverse = np.linalg.inv(known.T @ known + prior)
    left = beam - terms @ (inverse @ known.T @ beam[flanks])
    scatter = max(noise, math.sqrt(np.square(left[flanks]).sum() / (flanks.size - terms.shape[1])))
    leverage = np.einsum("ij,jk,ik->i", terms[run], inverse, terms[run])
    return left[run], scatter * np.sqrt(1 + leverage)


def _smeared(measures: np.ndarray) -> np.ndarray:
    """Frames with less detail in some direction than those on both sides. A slow loss of focus is no fault.

    Chemistry weakens coarse detail along with the fine, and a smear weakens the fine alone.
    """
    coarse, fine = _with_pooled_bands(measures["detail"])
    significant = np.full((len(measures), 1, 1), _SIGNIFICANT_DIP)
    significant[[0, -1]] = _SIGNIFICANT
    with np.errstate(invalid="ignore"):  # a tiny frame has empty bands
        loss = np.minimum(_dip(fine, np.max), _dip(fine - coarse, np.median))
        loss -= _MARGIN_DETAIL * measures["missing"].sum(axis=1)[:, None, None]
        # Noise does not follow the coarse detail, and structure does. A band may hold either, or both.
        scatter = np.min([_scatter_nearby(fine - share * coarse) for share in (0, 0.5, 1)], axis=0)
        # A few frames may agree by chance, more closely than their noise allows.
        error = np.exp(_with_pooled_bands(measures["detail_variance"])[1] / 2 - fine)
        scatter = np.maximum(scatter, _running_median(error))
        # Stripes of the beam come and go. In the logarithm, their absence would be a dip of any depth.
        lost_amplitude = -np.expm1(-loss / 2)
        blurred = (loss > _LEAST_SMEAR) & (lost_amplitude > significant * scatter / 2)
    return np.where(blurred.any(axis=(1, 2)), SMEARED, OK)


def _with_pooled_bands(detail: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coarsest ring and the finer ones. Sums of directions and of rings are added, for faint frames."""
    detail = np.concatenate([detail, np.logaddexp.reduce(detail, axis=1, keepdims=True)], axis=1)
    fine = detail[..., 1:]
    return detail[..., :1], np.concatenate([fine, np.logaddexp(fine[..., :-1], fine[..., 1:])], axis=2)


def _dip(values: np.ndarray, usual: Callable[..., np.ndarray]) -> np.ndarray:
    """How far each frame lies below the `usual` value of the few before it, and of the few after it."""
    padded = np.pad(values, [(_SMEAR_FLANK - 1,) * 2, (0, 0), (0, 0)], mode="edge")
    flanks = usual(sliding_window_view(padded, _SMEAR_FLANK, axis=0), axis=-1)
    lower = np.full_like(values, np.inf)
    lower[1:] = flanks[: len(values) - 1]
    lower[:-1] = np.minimum(lower[:-1], flanks[_SMEAR_FLANK:])
    return lower - values


def _scatter_nearby(values: np.ndarray) -> np.ndarray:
    """For each frame, a standard deviation of the steps around it, and at least that of the whole stack."""
    steps = np.abs(np.diff(values, axis=0))
    nearby = _running_median(np.concatenate([steps, steps[-1:]]))
    return _SIGMA_PER_MAD * np.maximum(nearby, np.median(steps, axis=0))
