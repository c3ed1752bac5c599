"""Figures, labelled in the series' units. Each function returns its matplotlib `Figure`.

Those with one panel take an `ax` to draw on. No line is drawn across the seam.
"""

from circssm_jax.plots.checks import calibration, parameters, traces
from circssm_jax.plots.forecasts import forecast, predictive
from circssm_jax.plots.maps import loo, states
from circssm_jax.plots.readings import rose, series
from circssm_jax.plots.sensor_figures import sensors, tuning
from circssm_jax.plots.skill_by_lead import skill
from circssm_jax.plots.usual_direction import usual

__all__ = [
    "calibration",
    "forecast",
    "loo",
    "parameters",
    "predictive",
    "rose",
    "sensors",
    "series",
    "skill",
    "states",
    "traces",
    "tuning",
    "usual",
]
