"""Which pixels `normalize_edge` could not normalise, and the warnings about them."""

import dataclasses
import functools
import math

import numpy as np
import xarray as xr
from numpy.polynomial.polynomial import polyval

from hyperspec.engine import Output, checkpoint, map_arrays, map_frames, sum_blocks, warn_from_task
from hyperspec.model import FRAME_DIMS, axis_values, flag_attrs, signal_of, spectral_dim
from hyperspec.steps.common.edge_lines import EdgeLines, student_t
from hyperspec.steps.common.edge_tilt import ADVICE, Tilt, is_too_steep
from hyperspec.steps.common.masks import valid_mask
from hyperspec.steps.common.polynomials import fit_weights

OK, LOST_IN_NOISE, WRONG_SIGN, CHANGES_SIGN, NO_DATA = 1, 2, 3, 4, 5
_FLAGS = flag_attrs("lost_in_noise", "wrong_sign", "changes_sign", "no_data")

_CLEAR_SIGMAS = 3.0  # by which a jump must differ from zero
_FEW_SPARE_POINTS = 8  # with fewer, a pixel's own scatter says little of its noise
_FEWEST_POOLED = 100  # pixels
_POOLED_SIGMAS = 5.0  # the median scatter of few points is low, and thick pixels are noisier
_LEAST_RISE = 0.1  # of the jump: where post minus pre is smaller, it is as good as zero
_SAMPLE_SNR = 7.0  # by which a spectrum leaves its pre-edge level, if it holds sample
_SAMPLE_FRAMES = 12
_MOST_FAILED = 0.1  # of the sample: the thin rims of a sound one are lost in noise too
_MOST_FLIPPED = 0.005
_ROUNDING = 1e-6  # of the pre-edge level, as in the kernel that divides
_CHECKED_POSITIONS = 17  # along the axis, for a rise that is curved


@dataclasses.dataclass(frozen=True, eq=False)
class _Rule:
    """What is the same for all pixels. Positions count from the origin of the polynomials."""

    pre: np.ndarray
    post: np.ndarray
    degrees: tuple[int, int]
    divided_at: np.ndarray
    """Where the divisor must keep its sign. Empty if it is one number."""
    area_leverage: float | None
    sigmas: float
    """By how many of its standard errors a divisor must differ from zero."""

    def leverage(self, e0: float) -> float:
        """The variance of the divisor at unit noise."""
        if self.area_leverage is not None:
            return self.area_leverage
        pre, post = fit_weights(self.pre, self.degrees[0], e0), fit_weights(self.post, self.degrees[1], e0)
        return float(pre @ pre + post @ post)


def normalization_status(
    ds: xr.Dataset, lines: EdgeLines, mode: str, size: xr.DataArray, e0: xr.DataArray
) -> xr.DataArray:
    """The status of each spectrum, whose jump or mean height is `size`. Computing it gives the warnings."""
    position = axis_values(ds) - lines.origin
    checked = 0 if mode != "lines" else 2 if max(lines.degrees) < 2 else _CHECKED_POSITIONS
    noise, sigmas = _noise_to_judge_by(lines)
    rule = _Rule(
        position[lines.below],
        position[lines.above],
        lines.degrees,
        np.linspace(position.min(), position.max(), checked),
        lines.height_leverage(position) if mode == "area" else None,
        sigmas,
    )
    outputs = {"status": Output((), np.uint8, "1", "Normalisation status", _FLAGS)}
    judge = functools.partial(_judge, rule=rule)
    fits = (noise, lines.pre, lines.rise)
    status = map_arrays(judge, size, *fits, e0 - lines.origin, outputs=outputs)["status"]

    tilt = None if mode == "area" else Tilt.of(rule.pre, rule.post, *lines.degrees)
    tally = functools.partial(_tally, tilt=tilt)
    counted = _counted(ds, lines, position)
    over = tuple(status.dims)
    sums = sum_blocks(tally, status, counted, size, lines.rise, over=over, sizes={"sum": 5})
    subject = "valid spectra" if "valid" in ds else "spectra that hold sample"
    report = functools.partial(_report, subject=subject, mode=mode)
    reported = map_arrays(report, sums, core=("sum",), outputs={"zero": Output((), np.uint8)})["zero"]
    return status.copy(data=(status.variable + reported.variable).data)


def _noise_to_judge_by(lines: EdgeLines) -> tuple[xr.DataArray, float]:
    """Each spectrum's noise, and the multiple of it that is clear. In a coarse scan an image shares one."""
    noise, freedom = lines.noise, lines.below.size + lines.above.size - sum(lines.degrees) - 2
    pixels = math.prod(noise.sizes.get(dim, 0) for dim in FRAME_DIMS)
    if not 0 < freedom < _FEW_SPARE_POINTS or pixels < _FEWEST_POOLED:
        return noise, student_t(_CLEAR_SIGMAS, freedom)
    outputs = {"noise": Output((), np.float32)}
    return map_frames(_median_noise, noise, outputs=outputs)["noise"], _POOLED_SIGMAS


def _median_noise(images: np.ndarray) -> np.ndarray:
    known = (image[image > 0] for image in images)
    return np.array([np.median(values) if values.size else 0.0 for values in known])


def _counted(ds: xr.Dataset, lines: EdgeLines, position: np.ndarray) -> xr.DataArray:
    """The spectra that ought to have a jump. Empty background has none by nature."""
    if "valid" in ds:
        return checkpoint(valid_mask(ds), "masking", late=True)
    # The white line of an L edge shows the sample where its jump does not.
    inside = lines.between[1:-1] if lines.between.size > 2 else lines.above
    inside = inside[np.argsort(position[inside], kind="stable")]
    # A few frames show it as well as all, whose partial sums would pile up while the cube is written.
    chosen = np.unique(np.linspace(0, inside.size - 1, _SAMPLE_FRAMES).round().astype(int))
    frames = [signal_of(ds).isel({spectral_dim(ds): index}, drop=True) for index in inside[chosen]]
    mean = map_arrays(_finite_mean, *frames, outputs={"mean": Output()})["mean"]
    mean = checkpoint(mean, "finding the sample", late=True)
    func = functools.partial(_leaves_pre_edge, pre_end=position[lines.below].max())
    return map_arrays(func, mean, lines.noise, lines.pre, outputs={"sample": Output((), bool)})["sample"]


def _finite_mean(*frames: np.ndarray) -> np.ndarray:
    total, count = np.zeros(frames[0].shape), np.zeros(frames[0].shape)
    for frame in frames:
        finite = np.isfinite(frame)
        np.add(total, frame, out=total, where=finite)
        count += finite
    return total / np.where(count > 0, count, np.nan)


def _leaves_pre_edge(mean: np.ndarray, noise: np.ndarray, pre: np.ndarray, pre_end: float) -> np.ndarray:
    level = polyval(pre_end, np.moveaxis(pre, -1, 0))
    return np.abs(mean - level) > _SAMPLE_SNR * noise + _ROUNDING * np.abs(level)


def _judge(
    size: np.ndarray, noise: np.ndarray, pre: np.ndarray, rise: np.ndarray, e0: np.ndarray, rule: _Rule
) -> np.ndarray:
    clear = noise * (rule.sigmas * np.sqrt(rule.leverage(e0.item()))) + _ROUNDING * np.abs(pre[..., 0])
    status = np.full(size.shape, OK, np.uint8)
    least = _LEAST_RISE * size
    for position in rule.divided_at:
        np.copyto(status, CHANGES_SIGN, where=polyval(position, np.moveaxis(rise, -1, 0)) < least)
    np.copyto(status, LOST_IN_NOISE, where=~(size > clear))
    np.copyto(status, WRONG_SIGN, where=size < -clear)
    np.copyto(status, NO_DATA, where=np.isnan(size))
    return status


def _tally(
    status: np.ndarray,
    counted: np.ndarray,
    size: np.ndarray,
    rise: np.ndarray,
    tilt: Tilt | None,
) -> np.ndarray:
    """How many spectra count, have failed and are upside down, and then the sums of the tilt."""
    counted = counted & (status != NO_DATA)
    flipped = (size < 0) | (status == CHANGES_SIGN)
    sums = np.zeros(5)
    sums[:3] = [np.count_nonzero(counted & among) for among in (True, status != OK, flipped)]
    if tilt is not None:
        sums[3:] = tilt.sums(np.moveaxis(rise, -1, 0)[:, counted])
    return sums


def _report(sums: np.ndarray, subject: str, mode: str) -> int:
    counted, failed, flipped = map(int, sums[:3])
    if failed > _MOST_FAILED * counted or flipped > _MOST_FLIPPED * counted:
        measure = "area" if mode == "area" else "jump"
        for_l_edges = "" if mode == "area" else 'For an L edge, whose jump is tiny, use mode="area". '
        warn_from_task(
            f"normalize_edge: {failed} of {counted} {subject} ({100 * failed / counted:.3g} %) could not be "
            f"normalised, and {flipped} of them are upside down, wholly or in part: the {measure} is lost in "
            f"noise or has the wrong sign (see normalization_status). {for_l_edges}For noisy pixels, use "
            "degree 0, wider windows or bin_pixels. Mask the pixels that lack the element."
        )
    if is_too_steep(*sums[3:]):
        warn_from_task(f"normalize_edge: {ADVICE}")
    return 0
