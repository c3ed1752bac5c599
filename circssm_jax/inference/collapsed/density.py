"""The joint density, step by step, with wraps, noise components and rounding summed out."""

import jax.numpy as jnp
from jax import Array

from circssm_jax.circular import elementary, von_mises
from circssm_jax.model import scales, volatility
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import Curve, curve_of, output_density
from circssm_jax.model.simulation import Position


def curves(position: Position, problem: Problem) -> tuple[Curve, Curve]:
    """The observation's curve and the evolution's."""
    problem = volatility.given(problem, position.volatility)
    reading = curve_of(problem.observation, position.observation)
    return reading, curve_of(problem.evolution, position.evolution)


def log_scale_prior(log_scales: Array, problem: Problem) -> Array:
    """The log prior of both equations' log scales, (2, 4)."""
    reading = scales.log_prior(problem.observation.scale_prior, log_scales[0])
    return reading + scales.log_prior(problem.evolution.scale_prior, log_scales[1])


def equation_data(x: Array, problem: Problem) -> tuple[tuple[Array, Array, Array], ...]:
    """Each equation's inputs and outputs, and the steps at which they count."""
    return (x[1:], problem.y, problem.seen), (x[:-1], x[1:], problem.active)


def step_log_densities(x: Array, both: tuple[Curve, Curve], problem: Problem) -> Array:
    """(2, T + 1): the log density of the reading at each state, and of the move into it."""
    reading, motion = (
        jnp.where(counts, elementary.log(output_density(regression, curve, inputs, outputs)), 0)
        for regression, curve, (inputs, outputs, counts) in zip(
            problem.regressions, both, equation_data(x, problem), strict=True
        )
    )
    start = von_mises.log_density(x[0], problem.x0_mean, problem.x0_concentration)
    return jnp.stack([jnp.append(start, reading), jnp.append(0.0, motion)])
