"""An equation's learned values, and its curve over any few steps."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.circular.angles import TAU
from circssm_jax.model import scales
from circssm_jax.model.regression import EVOLUTION, Curve, Regression, curve_from_paths
from circssm_jax.tuned import FINEST_NOISE, SPEED_KNOTS, SPEED_SD


class Coefficients(NamedTuple):
    """The coefficients of one equation. `speed` bends the power law of its noise."""

    beta: Array
    log_scales: Array
    speed: Array


def interchangeable(regression: Regression) -> Regression:
    """The regression without what the filter ignores, so that like ones share compiled code."""
    slot = EVOLUTION if regression.form.slot == EVOLUTION else 0
    form = regression.form._replace(regular=False, trend=False, slot=slot)
    span = regression.span * np.ones_like(regression.times)
    return dataclasses.replace(regression, form=form, span=span)


def per_step(regression: Regression, rows: Any) -> dict[str, Any]:
    """The fields of an `interchangeable` regression that depend on the step, at these rows."""
    return {name: getattr(regression, name)[rows] for name in ("times", "features", "pace", "span")}


def take(regression: Regression, rows: Any) -> Regression:
    """An `interchangeable` regression at these steps alone."""
    return dataclasses.replace(regression, **per_step(regression, rows))


def curve_on_grid(regression: Regression, learned: Coefficients, cells: int) -> Curve:
    """The curve for these values."""
    no_paths = jnp.zeros((len(regression.times), 2))
    curve = curve_from_paths(regression, learned.beta, no_paths, learned.log_scales)
    if not regression.form.wrapped:
        return curve
    # A smooth maximum, so that a scale below the floor can still be drawn back up.
    floor = (FINEST_NOISE * TAU / cells) ** 2
    larger = jnp.maximum(curve.variances, floor)
    return curve._replace(
        variances=larger * ((curve.variances / larger) ** 4 + (floor / larger) ** 4) ** 0.25
    )


def blank(regression: Regression) -> Coefficients:
    """The middle of the priors, in the standard coordinates that are optimised."""
    zeros: Any = map(np.zeros, (len(regression.beta_mean), 4, 1 + len(SPEED_KNOTS)))
    return Coefficients(*zeros)


def from_standard(standard: Coefficients, regression: Regression, by_speed: Any) -> Coefficients:
    """The values for standard coordinates, which are 0 at the middle of each prior."""
    log_scales = regression.scale_prior.centre + standard.log_scales * np.array(
        regression.form.learned
    )
    beta = regression.beta_mean + regression.beta_sd * standard.beta
    return Coefficients(beta, log_scales, SPEED_SD * by_speed * standard.speed)


def on_host(values: Coefficients) -> Coefficients:
    """The values as NumPy arrays in double precision."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), values)


def log_prior(standard: Coefficients, regression: Regression) -> Array:
    """The log prior of standard coordinates."""
    log_scales = from_standard(standard, regression, 0).log_scales
    squares = (standard.beta**2).sum() + (standard.speed**2).sum()
    return scales.log_prior(regression.scale_prior, log_scales) - 0.5 * squares
