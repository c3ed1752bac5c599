"""An equation's learned values, and its curve over any few steps."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.circular.angles import TAU
from circssm_jax.model import scales
from circssm_jax.model.channels import Readings
from circssm_jax.model.regression import EVOLUTION, Curve, Regression, curve_from_paths

_SPEED_KNOTS = np.array([0.0, -0.5, -1.1])  # in log speed over the usual one
_SPEED_SD = 0.7
_FINEST = 0.5  # a noise of fewer cells than this would show the grid's teeth


class Terms(NamedTuple):
    """The coefficients of one equation. `speed` bends the power law of its noise."""

    beta: Array
    log_scales: Array
    speed: Array


class Piece(NamedTuple):
    """A channel over some steps, with the log speed on which its noise depends."""

    readings: Readings
    log_speed: Array

    def take(self, rows: Any, speed_rows: Any = None) -> "Piece":
        """These steps alone, in any shape; with the speeds of `speed_rows`, if given."""
        regression, y, observed = self.readings
        own = rows if speed_rows is None else speed_rows
        regression = dataclasses.replace(take(regression, rows), span=regression.span[own])
        return Piece(Readings(regression, y[rows], observed[rows]), self.log_speed[own])

    def curve(self, terms: Terms, cells: int) -> Curve:
        """Its curve, with no noise finer than the grid."""
        bends = jnp.maximum(_SPEED_KNOTS[:, None] - self.log_speed, 0)
        log_sd = terms.speed[0] * self.log_speed + (terms.speed[1:, None] * bends).sum(axis=0)
        regression = self.readings.regression
        spread = dataclasses.replace(regression, span=regression.span * jnp.exp(2 * log_sd))
        return curve_on_grid(spread, terms, cells)


def interchangeable(regression: Regression) -> Regression:
    """The regression without what the filter ignores, so that like ones share compiled code."""
    slot = EVOLUTION if regression.form.slot == EVOLUTION else 0
    form = regression.form._replace(regular=False, trend=False, slot=slot)
    span = regression.span * np.ones_like(regression.times)
    return dataclasses.replace(regression, form=form, span=span)


def take(regression: Regression, rows: Any) -> Regression:
    """An `interchangeable` regression at these steps alone."""
    per_step = ("times", "features", "pace", "span")
    return dataclasses.replace(regression, **{n: getattr(regression, n)[rows] for n in per_step})


def curve_on_grid(regression: Regression, terms: Terms, cells: int) -> Curve:
    """The curve for these values."""
    no_paths = jnp.zeros((len(regression.times), 2))
    curve = curve_from_paths(regression, terms.beta, no_paths, terms.log_scales)
    if not regression.form.wrapped:
        return curve
    # A smooth maximum, so that a scale below the floor can still be drawn back up.
    floor = (_FINEST * TAU / cells) ** 2
    larger = jnp.maximum(curve.variances, floor)
    return curve._replace(
        variances=larger * ((curve.variances / larger) ** 4 + (floor / larger) ** 4) ** 0.25
    )


def blank(regression: Regression) -> Terms:
    """The middle of the priors, in the standard coordinates that are optimised."""
    return Terms(np.zeros(len(regression.beta_mean)), np.zeros(4), np.zeros(1 + len(_SPEED_KNOTS)))  # type: ignore[arg-type]


def from_standard(standard: Terms, regression: Regression, by_speed: Any) -> Terms:
    """The values for standard coordinates, which are 0 at the middle of each prior."""
    log_scales = regression.scale_prior.centre + standard.log_scales * np.array(
        regression.form.learned
    )
    beta = regression.beta_mean + regression.beta_sd * standard.beta
    return Terms(beta, log_scales, _SPEED_SD * by_speed * standard.speed)


def on_host(values: Terms) -> Terms:
    """The values as NumPy arrays in double precision."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), values)


def log_prior(standard: Terms, regression: Regression) -> Array:
    """The log prior of standard coordinates."""
    log_scales = from_standard(standard, regression, 0).log_scales
    squares = (standard.beta**2).sum() + (standard.speed**2).sum()
    return scales.log_prior(regression.scale_prior, log_scales) - 0.5 * squares
