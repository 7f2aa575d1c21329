"""Figures of merit of one analysed spectrum, and the warnings that follow from them."""

import numpy as np
import xarray as xr

from hyperspec.kernels.peak_fit import NOT_CONVERGED
from hyperspec.model import axis_values, describe_axis, spectral_dim
from hyperspec.steps.common.areas import OVER_SUBTRACTION_LIMIT

# The lowest start, the lowest end and the highest end of each axis.
_PLAUSIBLE = {
    "two_theta": (-5, 0.1, 180),
    "q": (0, 0, 500),
    "binding_energy": (-50, 0, 1500),
    "kinetic_energy": (0, 0, 1550),
    "raman_shift": (-2000, 50, 5000),
    "wavenumber": (0, 200, 15_000),
}
_SMOOTHING = 5  # points. Without it the highest point of pure noise would pass for a signal


def measure_quality(opened: xr.Dataset, result: xr.Dataset) -> dict[str, float]:
    net = result["signal"].values
    net = net[np.isfinite(net)]
    smooth = np.convolve(net, np.full(_SMOOTHING, 1 / _SMOOTHING), "valid") if net.size else net
    height = np.nanmax([*result["peak_prominence"].values, *(smooth - np.median(net) if net.size else ()), 0])
    missing = max(1 - float(np.isfinite(ds["signal"]).mean()) for ds in (opened, result))
    return {
        "points": opened.sizes[spectral_dim(opened)],
        "missing_share": missing,
        "signal_to_noise": float(np.nan_to_num(height / result["noise_level"].values)),
        "over_subtraction": float(result["over_subtraction"]),
        "r2": float(result["r2"]) if "r2" in result else np.nan,
    }


def quality_warnings(quality: dict[str, float], result: xr.Dataset, technique: str) -> list[str]:
    axis, fitted = axis_values(result), result.sizes.get("peak", 0)
    start, least, most = _PLAUSIBLE.get(spectral_dim(result), (-np.inf, -np.inf, np.inf))
    most = max(most, result.attrs.get("source_energy", 0))
    lost = int(result["center"].isnull().sum()) if fitted else 0
    checks = [
        (quality["missing_share"] > 0.1, f"{quality['missing_share']:.0%} of the values are missing."),
        (quality["points"] < 100, f"There are only {quality['points']} points."),
        (
            quality["signal_to_noise"] < 3,
            f"The signal-to-noise ratio is only {quality['signal_to_noise']:.1f}.",
        ),
        (
            axis.min() < start or not least <= axis.max() <= most,
            f"The range is implausible for {technique}: {describe_axis(result)}. Check its units.",
        ),
        (
            quality["over_subtraction"] > OVER_SUBTRACTION_LIMIT,
            f"Over-subtraction: {quality['over_subtraction']:.0%} of the points lie well below the baseline.",
        ),
        (
            result["baseline_status"] != 1,
            "No Shirley background fits, and a straight line stands in. Look at the plot."
            if technique == "xps"
            else "The baseline did not converge. Look at the plot.",
        ),
        (not fitted, "No peak stands out of the noise."),
        (
            result["n_peaks"] > fitted >= result.sizes["found_peak"],
            f"Only the {fitted} strongest of {int(result['n_peaks'])} peaks are fitted. See --max-peaks.",
        ),
        (result.get("fit_status", 0) >= NOT_CONVERGED, "The fit did not converge: its values are rough."),
        (
            lost,
            f"The fit cannot place {lost} of the peaks, being weak, narrow or overlapping: see found_near.",
        ),
        (
            quality["r2"] < 0.95,
            f"R² is only {quality['r2']:.3f}: the fit misses peaks, or the data are noisy.",
        ),
    ]
    return [message for failed, message in checks if failed]
