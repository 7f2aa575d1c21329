"""The peak shapes by name: their extra parameters and their areas."""

import math
from typing import NamedTuple

import numpy as np

from hyperspec.kernels import peak_shapes as codes

BACKGROUND_TERMS = {
    "none": (),
    "constant": ("background_offset",),
    "linear": ("background_offset", "background_slope"),
    "exponential": ("background_offset", "background_rate"),
}

PARAMETERS = ("height", "center", "hwhm", "eta", "asymmetry")


class Extra(NamedTuple):
    default: float | tuple[float, float]
    limits: tuple[float, float]


_MIX = Extra(0.5, (0, 1))
SHAPES: dict[str, tuple[int, dict[str, Extra]]] = {
    "lorentzian": (codes.LORENTZIAN, {}),
    "gaussian": (codes.GAUSSIAN, {}),
    "pseudo_voigt": (codes.PSEUDO_VOIGT, {"eta": _MIX}),
    "split_pseudo_voigt": (
        codes.SPLIT_PSEUDO_VOIGT,
        {"eta": _MIX, "asymmetry": Extra((-0.9, 0.9), (-0.99, 0.99))},
    ),
    "voigt": (codes.VOIGT, {"eta": Extra((0, 0.999), (0, 0.999))}),
    "doniach_sunjic": (codes.TAIL_BELOW, {"asymmetry": Extra((0, 0.5), (0, 0.9))}),
}


def shape_code(shape: str, dim: str) -> int:
    """The kernel's code. A Doniach-Sunjic tail is an energy loss, so its side depends on the axis."""
    code = SHAPES[shape][0]
    return codes.TAIL_ABOVE if code == codes.TAIL_BELOW and dim == "binding_energy" else code


def area(code: int, peak: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    """Areas of peaks as `(..., slots)`. That of a Doniach-Sunjic line diverges, so it ends at `span`."""
    height, center, hwhm, eta, asymmetry = np.moveaxis(peak, -1, 0)
    if code == codes.LORENTZIAN:
        factor = math.pi
    elif code <= codes.SPLIT_PSEUDO_VOIGT:
        factor = eta * math.pi + (1 - eta) * math.sqrt(math.pi / codes.LN2)
    elif code == codes.VOIGT:
        from scipy.special import erfcx

        gauss = np.sqrt(((1 - codes.VOIGT_LINEAR * eta) ** 2 - codes.VOIGT_SQUARE * eta**2) / codes.LN2)
        factor = math.sqrt(math.pi) * gauss / erfcx(eta / gauss)
    else:
        side = 1 if code == codes.TAIL_BELOW else -1
        alpha = np.where(asymmetry == 0, 1e-30, asymmetry)
        low, high = (np.expm1(alpha * np.log(1 - 1j * side * (end - center) / hwhm)) for end in span)
        factor = side * (1j * (1 + 1j * np.tan(np.pi * alpha / 2)) * (high - low) / alpha).real
    return height * hwhm * factor


def area_with_gradient(
    code: int, peak: np.ndarray, span: tuple[float, float]
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """`area`, and its derivative by each slot that it depends on."""
    unit = peak.copy()
    unit[..., codes.HEIGHT] = 1
    height, per_height = peak[..., codes.HEIGHT], area(code, unit, span)
    gradient = {codes.HEIGHT: per_height}
    if code >= codes.TAIL_BELOW:
        varied = [codes.CENTER, codes.HWHM, codes.ASYMMETRY]
    else:
        gradient[codes.HWHM] = height * per_height / peak[..., codes.HWHM]
        varied = [codes.ETA] if code > codes.GAUSSIAN else []
    for slot in varied:
        step = np.zeros_like(peak)
        step[..., slot] = 1e-5 * (peak[..., codes.HWHM] if slot <= codes.HWHM else 1)
        gradient[slot] = (area(code, peak + step, span) - area(code, peak - step, span)) / (
            2 * step[..., slot]
        )
    return height * per_height, gradient
