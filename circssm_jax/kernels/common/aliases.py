"""Redrawing intercepts and slopes among the values that the likelihood cannot tell apart."""

import jax.numpy as jnp
from jax import Array

from circssm_jax.circular import wrapped_normal
from circssm_jax.kernels.density import Rates
from circssm_jax.kernels.tuning import Tuning
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem


def update(key: Array, position: Position, problem: Problem, _: Tuning) -> tuple[Position, Rates]:
    """Gibbs: on whole times, intercepts and slopes matter only modulo 2π."""
    mean = jnp.stack([regression.beta_mean[:2] for regression in problem.regressions])
    sd = jnp.stack([regression.beta_sd[:2] for regression in problem.regressions])
    value = jnp.stack([own.beta[:2] for own in position.parameters])
    aliased = (sd > 0) & jnp.array([regression.form.aliased for regression in problem.regressions])
    drawn = mean + wrapped_normal.unwrap(key, value - mean, jnp.where(aliased, sd**2, 1))
    parameters = [
        own._replace(beta=jnp.append(new, own.beta[2:]))
        for own, new in zip(position.parameters, jnp.where(aliased, drawn, value), strict=True)
    ]
    return Position.of(position.x, parameters, position.volatility), {}
