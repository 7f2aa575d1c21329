"""Phase fractions from diffraction and composition from XPS."""

from hyperspec.steps.quantities.charge import reference_charge, reference_regions
from hyperspec.steps.quantities.composition import quantify_survey, quantify_xps
from hyperspec.steps.quantities.phases import calibrate_phases, quantify_phases
from hyperspec.steps.quantities.states import quantify_states

__all__ = [
    "calibrate_phases",
    "quantify_phases",
    "quantify_states",
    "quantify_survey",
    "quantify_xps",
    "reference_charge",
    "reference_regions",
]
