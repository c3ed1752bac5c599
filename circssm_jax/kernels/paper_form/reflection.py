"""Reflecting the states, with parameters that explain the readings just as well."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from circssm_jax.circular import von_mises
from circssm_jax.circular.angles import TAU, wrap
from circssm_jax.kernels.density import Rates
from circssm_jax.kernels.metropolis import decide
from circssm_jax.kernels.tuning import Tuning
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import EVOLUTION, Parameters, Regression

MIRROR = 1.5 * math.pi


def _mirrored(regression: Regression, parameters: Parameters) -> Parameters:
    """The parameters under which 3π/2 - x behaves as x did: cos and sin trade places."""
    carrier = regression.carriers.argmax(axis=1)
    partner = jnp.arange(len(carrier)) + (carrier == 1) - (carrier == 2)
    swapped = parameters.beta[partner]
    knots = parameters.knots[:, ::-1]
    if regression.form.slot != EVOLUTION:
        return parameters._replace(beta=jnp.where(carrier > 0, -swapped, swapped), knots=-knots)
    beta = jnp.where(carrier > 0, swapped, -swapped)
    beta = beta.at[0].add((1 - regression.form.degree) * MIRROR)
    # Of the aliases, take the one that maps the prior mean nearest to itself.
    middle = beta[:2] + parameters.beta[:2] - 2 * regression.beta_mean[:2]
    beta = beta.at[:2].add(jnp.array(regression.form.aliased) * TAU * -jnp.round(middle / TAU))
    return parameters._replace(beta=beta, knots=knots)


def update(key: Array, position: Position, problem: Problem, _: Tuning) -> tuple[Position, Rates]:
    """Metropolis: reflect the states. Only the priors of β and x_0 can object."""
    mirrored = list(map(_mirrored, problem.regressions, position.parameters))
    proposal = Position.of(wrap(MIRROR - position.x), mirrored, position.volatility)

    def log_prior(position: Position) -> Array:
        total = von_mises.log_density(position.x[0], problem.x0_mean, problem.x0_concentration)
        for regression, parameters in zip(problem.regressions, position.parameters, strict=True):
            deviation, sd = parameters.beta - regression.beta_mean, regression.beta_sd
            fixed = jnp.where(deviation == 0, 0, jnp.inf)
            total -= 0.5 * jnp.where(sd > 0, (deviation / sd) ** 2, fixed).sum()
        return total

    # Reflecting only half the time keeps a symmetric posterior from alternating in step.
    uniform = 2 * jax.random.uniform(key)
    return decide(uniform, log_prior(proposal) - log_prior(position), proposal, position)[0], {}
