"""Composition and chemical states from XPS."""

from hyperspec.steps.xps.charge import reference_charge, reference_regions
from hyperspec.steps.xps.composition import quantify_survey, quantify_xps
from hyperspec.steps.xps.states import quantify_states

__all__ = ["quantify_states", "quantify_survey", "quantify_xps", "reference_charge", "reference_regions"]
