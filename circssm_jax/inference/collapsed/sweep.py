"""One sweep of the default sampler, and the state that it carries."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from circssm_jax.inference.collapsed import (
    gaussian,
    lattice,
    marginal,
    noise,
    reshape,
    spells,
    symmetries,
    tents,
    transport,
)
from circssm_jax.inference.collapsed.tuning import Tuning, adapt, initial_tuning
from circssm_jax.model import volatility
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import sample_parameters
from circssm_jax.model.simulation import Position
from circssm_jax.xla import light_key


class State(NamedTuple):
    """A chain: its position, its proposal sizes, and how long it still tunes them."""

    position: Position
    tuning: Tuning
    sweeps: Array
    warmup: Array


class Info(NamedTuple):
    """The acceptance rate of each tuned move in one sweep."""

    acceptance: dict[str, Array]


def init(key: Array, problem: Problem, warmup: Array | int = 0) -> State:
    """Start from the prior of the parameters, with the states scattered."""
    keys = jax.random.split(light_key(key), 4)
    position = Position(
        lattice.scatter(keys[0], problem),
        sample_parameters(keys[1], problem.observation),
        sample_parameters(keys[2], problem.evolution),
        volatility.sample(keys[3], problem),
    )
    tuning = initial_tuning(position.log_scales.ravel())
    return State(position, tuning, jnp.int32(0), jnp.int32(warmup))


def _update_noises(
    key: Array, position: Position, problem: Problem, tuning: Tuning
) -> tuple[Position, dict[str, Array]]:
    keys = jax.random.split(key, 3)
    position, rates = transport.update_scales(keys[2], position, problem)
    for equation in (0, 1):
        position, rate = noise.update_noise(keys[equation], position, problem, tuning, equation)
        rates |= rate
    return position, rates


def step(key: Array, state: State, problem: Problem) -> tuple[State, Info]:
    """Update every unknown once or more."""
    position, tuning = state.position, state.tuning
    keys = jax.random.split(light_key(key), 9)
    whole, problem = problem, volatility.given(problem, position.volatility)
    rates: dict[str, Array] = {}
    if problem.anchored:
        position = lattice.update_states(keys[0], position, problem)
    else:
        position, rates = marginal.update_parameters(keys[0], position, problem, tuning)
    position = tents.update_states(keys[1], position, problem)
    position, rate = _update_noises(keys[2], position, problem, tuning)
    rates |= rate
    # A free slope spreads the states round the circle, where no reshaped copy resembles them.
    if problem.observation.form.degree == 0 and not problem.evolution.form.trend:
        position, rate = reshape.update_path(keys[3], position, problem, tuning)
        rates |= rate
    else:
        for i in (0, 1):
            position, rate = gaussian.update_regression(keys[3 + i], position, problem, tuning, i)
            rates |= rate
    position = spells.update_volatility(keys[8], position, whole)
    position = symmetries.update_aliases(keys[5], position, problem)
    position = symmetries.update_reflection(keys[6], position, problem)
    # Steps past the end get fresh lattices, which is what lets SMC take them in later.
    in_series = jnp.append(True, problem.active)
    x = jnp.where(in_series, position.x, lattice.scatter(keys[7], problem))

    gain = jnp.where(state.sweeps < state.warmup, (state.sweeps + 10.0) ** -0.6, 0)
    tuning = adapt(tuning, position.log_scales.ravel(), rates, gain)
    return State(position._replace(x=x), tuning, state.sweeps + 1, state.warmup), Info(rates)
