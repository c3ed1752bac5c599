"""The priors of an equation's four scales, as arrays over their logarithms."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax import randomness
from circssm_jax.model.equation import Equation
from circssm_jax.model.priors import InverseGamma, LogNormal

NOISE, AMPLITUDE, TIME_SCALE, TAILS = range(4)


class ScalePrior(NamedTuple):
    """log p(u) = -alpha·u - gamma·exp(-2u)/2 - precision·(u - centre)²/2, for u = log σ.

    One formula holds both families, so changing a prior needs no recompilation. A fixed
    scale sits at `centre`, with the other entries zero.
    """

    alpha: Array
    gamma: Array
    centre: Array
    precision: Array


def scale_prior(equation: Equation) -> ScalePrior:
    """The arrays for an equation's scales."""
    rows = []
    for scale in equation.scales:
        if isinstance(scale, InverseGamma):
            rows.append((scale.alpha, scale.gamma, math.log(scale.gamma / scale.alpha) / 2, 0.0))
        elif isinstance(scale, LogNormal):
            rows.append((0.0, 0.0, math.log(scale.median), scale.spread**-2))
        else:
            rows.append((0.0, 0.0, math.log(scale or 1), 0.0))
    return ScalePrior(*np.array(rows).T)


def log_prior(prior: ScalePrior, log_scales: Array) -> Array:
    """The log density of the four log scales, up to a constant."""
    inverse_gamma = prior.alpha * log_scales + 0.5 * prior.gamma * jnp.exp(-2 * log_scales)
    return -(inverse_gamma + 0.5 * prior.precision * (log_scales - prior.centre) ** 2).sum()


def sample(key: Array, prior: ScalePrior) -> Array:
    """Draw the four log scales."""
    gamma_key, normal_key = jax.random.split(key)
    log_gamma = jax.random.loggamma(gamma_key, jnp.where(prior.alpha > 0, prior.alpha / 2, 1))
    inverse_gamma = 0.5 * (jnp.log(prior.gamma / 2) - log_gamma)
    sd = jnp.where(prior.precision > 0, prior.precision**-0.5, 0)
    log_normal = prior.centre + sd * randomness.normal(normal_key, sd.shape)
    return jnp.where(prior.alpha > 0, inverse_gamma, log_normal)
