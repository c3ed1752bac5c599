"""Jumps between parameter values that the likelihood cannot tell apart."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from circssm_jax.circular import von_mises, wrapped_normal
from circssm_jax.circular.angles import TAU, wrap
from circssm_jax.inference.metropolis import decide
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import Parameters, Regression
from circssm_jax.model.simulation import Position

MIRROR = 1.5 * math.pi


def update_aliases(key: Array, position: Position, problem: Problem) -> Position:
    """Gibbs: on whole times, intercepts and slopes matter only modulo 2π."""
    mean, sd, value = (
        jnp.stack([values[:2] for values in pair])
        for pair in (
            [regression.beta_mean for regression in problem.regressions],
            [regression.beta_sd for regression in problem.regressions],
            [parameters.beta for parameters in position.parameters],
        )
    )
    aliased = (sd > 0) & jnp.array([regression.form.aliased for regression in problem.regressions])
    drawn = mean + wrapped_normal.unwrap(key, value - mean, jnp.where(aliased, sd**2, 1))
    for equation, new in enumerate(jnp.where(aliased, drawn, value)):
        parameters = position.parameters[equation]
        beta = jnp.append(new, parameters.beta[2:])
        position = position.replace(equation, parameters._replace(beta=beta))
    return position


def _mirrored(regression: Regression, parameters: Parameters, evolves: bool) -> Parameters:
    """The parameters under which 3π/2 - x behaves as x did: cos and sin trade places."""
    carrier = regression.carriers.argmax(axis=1)
    partner = jnp.arange(len(carrier)) + (carrier == 1) - (carrier == 2)
    swapped = parameters.beta[partner]
    knots = parameters.knots[:, ::-1]
    if not evolves:
        return parameters._replace(beta=jnp.where(carrier > 0, -swapped, swapped), knots=-knots)
    beta = jnp.where(carrier > 0, swapped, -swapped)
    beta = beta.at[0].add((1 - regression.form.degree) * MIRROR)
    # Of the aliases, take the one that maps the prior mean nearest to itself.
    middle = beta[:2] + parameters.beta[:2] - 2 * regression.beta_mean[:2]
    beta = beta.at[:2].add(jnp.array(regression.form.aliased) * TAU * -jnp.round(middle / TAU))
    return parameters._replace(beta=beta, knots=knots)


def update_reflection(key: Array, position: Position, problem: Problem) -> Position:
    """Metropolis: reflect the states. Only the priors of β and x_0 can object."""
    if problem.observation.form.degree != 0:
        return position
    observation = _mirrored(problem.observation, position.observation, evolves=False)
    evolution = _mirrored(problem.evolution, position.evolution, evolves=True)
    proposal = Position(wrap(MIRROR - position.x), observation, evolution, position.volatility)

    def log_prior(position: Position) -> Array:
        total = von_mises.log_density(position.x[0], problem.x0_mean, problem.x0_concentration)
        for regression, parameters in zip(problem.regressions, position.parameters, strict=True):
            deviation, sd = parameters.beta - regression.beta_mean, regression.beta_sd
            fixed = jnp.where(deviation == 0, 0, jnp.inf)
            total -= 0.5 * jnp.where(sd > 0, (deviation / sd) ** 2, fixed).sum()
        return total

    # Reflecting only half the time keeps a symmetric posterior from alternating in step.
    uniform = 2 * jax.random.uniform(key)
    return decide(uniform, log_prior(proposal) - log_prior(position), proposal, position)[0]
