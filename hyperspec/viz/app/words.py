"""What the page calls steps and their arguments."""

_TITLES = {
    "fit_peaks": "Peaks",
    "align": "Align frames",
    "mask_valid": "Valid pixels",
    "normalize_edge": "Normalise the edge",
}
_LABELS = {
    "i0": "I0, if there are no flats: a file, or auto",
    "reference": "Reference frame",
    "at": "Judged at energy",
    "limits": "Valid absorbance",
    "numerator": "Numerator energy",
    "denominator": "Denominator energy",
    "pre_edge": "Pre-edge window",
    "pre": "Pre-edge window",
    "post": "Post-edge window",
    "lam": "λ (lam)",
    "p": "p",
}


def title_of(step: str) -> str:
    return _TITLES.get(step, step.replace("_", " ").capitalize())


def label_of(argument: str) -> str:
    return _LABELS.get(argument, argument.replace("_", " ").capitalize())
