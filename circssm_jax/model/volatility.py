"""Calm and restless spells: a slow process v(t) that multiplies the angles' noises by exp(v).

It is an Ornstein-Uhlenbeck process, so it is Markov at any spacing of the times. Given v, the
model is an ordinary one whose noise varies from step to step.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from circssm_jax import randomness, recursions
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import Regression


def _transitions(problem: Problem) -> tuple[Array, Array]:
    """How much of its last value v keeps at each step, and the sd of what is new."""
    sd, time_scale = problem.volatility
    steps = jnp.diff(problem.evolution.times) / time_scale
    memory = jnp.append(0.0, jnp.exp(-steps))
    return memory, sd * jnp.sqrt(1 - memory**2)


def from_shocks(shocks: Array, problem: Problem, first: Array | None = None) -> Array:
    """The path that standard normal `shocks` drive, from the prior or from a `first` value."""
    if not problem.volatile:
        return jnp.zeros(0)
    memory, sd = _transitions(problem)
    changes = sd * shocks if first is None else jnp.append(first, (sd * shocks)[1:])
    return recursions.linear(memory, changes, parallel=problem.parallel)


def sample(key: Array, problem: Problem, first: Array | None = None) -> Array:
    """Draw v at every step."""
    return from_shocks(randomness.normal(key, (problem.steps,)), problem, first)


def log_prior(path: Array, problem: Problem) -> Array:
    """The log density of v, up to a constant."""
    memory, sd = _transitions(problem)
    return -0.5 * (((path - memory * jnp.roll(path, 1)) / sd) ** 2).sum()


def given(problem: Problem, path: Array) -> Problem:
    """The problem with v known."""
    if not problem.volatile:
        return problem

    def scaled(regression: Regression) -> Regression:
        if not regression.form.restless:
            return regression
        return dataclasses.replace(regression, span=regression.span * jnp.exp(2 * path))

    return problem.changed(scaled)._replace(volatility=jnp.zeros(0))
