"""The joint density, step by step, with wraps, noise components and rounding summed out."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from circssm_jax.circular import von_mises
from circssm_jax.model import scales, volatility
from circssm_jax.model.noise import log_density_about
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import EVOLUTION, Curve, curve_of, mean_at

Rates = dict[str, Array]
"""The share of each named move that was accepted."""


def curves(position: Position, problem: Problem) -> tuple[Curve, ...]:
    """Each channel's curve, then the evolution's."""
    regressions = volatility.given(problem, position.volatility).regressions
    return tuple(map(curve_of, regressions, position.parameters))


def log_scale_prior(log_scales: Array, problem: Problem) -> Array:
    """The log prior of every equation's log scales, (equations, 4)."""
    pairs = zip(problem.regressions, log_scales, strict=True)
    return jnp.stack([scales.log_prior(one.scale_prior, own) for one, own in pairs]).sum()


def log_emission(states: Array, every: Sequence[Curve], problem: Problem) -> Array:
    """The log density of all readings at candidate `states`, whose last axis is time."""
    each = (one.log_density(every[one.regression.form.slot], states) for one in problem.channels)
    return jnp.where(problem.active, sum(each), 0)


def step_log_densities(x: Array, every: Sequence[Curve], problem: Problem) -> Array:
    """(2, T + 1): the log density of the readings at each state, and of the move into it."""
    evolution, curve = problem.evolution, every[EVOLUTION]
    expected = mean_at(evolution.form, curve, x[:-1])
    moves = log_density_about(evolution, curve.variances, expected, x[1:])
    start = von_mises.log_density(x[0], problem.x0_mean, problem.x0_concentration)
    readings = jnp.append(start, log_emission(x[1:], every, problem))
    return jnp.stack([readings, jnp.append(0.0, jnp.where(problem.active, moves, 0))])
