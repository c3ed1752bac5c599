"""One sweep of the supplement's sampler, its start, and its draws in the common form."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from circssm_jax.circular.angles import TAU
from circssm_jax.inference.paper import evolution, observation, states
from circssm_jax.inference.paper.state import Setup, State, design, make_lookup, time_correlation
from circssm_jax.model import solver
from circssm_jax.model.regression import Parameters, Regression, sample_parameters
from circssm_jax.model.scales import AMPLITUDE
from circssm_jax.model.simulation import Position, sample_prior
from circssm_jax.xla import light_key

BLOCKS = (
    observation.update_beta_f,
    observation.update_sigma_f,
    observation.update_sigma_eps,
    observation.update_f,
    observation.update_last_f,
    observation.update_reading_wraps,
    evolution.update_beta_g,
    evolution.update_sigma_eta,
    evolution.update_sigma_g,
    evolution.update_x0,
    evolution.update_first_g,
    evolution.update_table,
    states.update_states,
    evolution.update_state_wraps,
)


class Info(NamedTuple):
    """The share of the states, and of the wrapping numbers, that one sweep changed."""

    states_moved: Array
    wraps_moved: Array


def init(key: Array, setup: Setup) -> State:
    """Start from the prior, with each wrapping number at its likeliest value."""
    keys = jax.random.split(light_key(key), 3)
    problem, times = setup.problem, setup.problem.observation.times
    position, _ = sample_prior(keys[0], problem)
    sigma_f, sigma_g = jnp.exp(position.log_scales[:, AMPLITUDE])
    lookup = make_lookup(sigma_g, setup)
    beta_f, beta_g = position.observation.beta, position.evolution.beta
    table = design(setup.grid_times, setup.grid_angles) @ beta_g
    table += sigma_g * lookup.root @ jax.random.normal(keys[1], table.shape)
    x = position.x[1:]
    f = design(times, x) @ beta_f
    state = State(
        beta_f=beta_f,
        beta_g=beta_g,
        log_scales=position.log_scales,
        f=f,
        reading_wraps=jnp.round((f - problem.y) / TAU) * problem.observed,
        x0=position.x[0],
        first_g=jnp.zeros(()),
        table=table,
        x=x,
        state_wraps=jnp.zeros_like(x),
        time_correlation=time_correlation(sigma_f, times, times),
        f_root=jnp.zeros(()),
        lookup=lookup,
    ).refactorised()
    means = evolution.row_means(evolution.rows_at(position.x[:-1], state, setup), state)
    state = state._replace(first_g=means[0], state_wraps=jnp.round((means - x) / TAU))
    f_key, last_key = jax.random.split(keys[2])
    return observation.update_last_f(last_key, observation.update_f(f_key, state, setup), setup)


def step(key: Array, state: State, setup: Setup) -> tuple[State, Info]:
    """Run every block once, in the supplement's order."""
    before = state
    for block, block_key in zip(BLOCKS, jax.random.split(light_key(key), len(BLOCKS)), strict=True):
        state = block(block_key, state, setup)
    wraps = jnp.append(
        state.reading_wraps != before.reading_wraps, state.state_wraps != before.state_wraps
    )
    return state, Info((state.x != before.x).mean(), wraps.mean())


def as_position(key: Array, state: State, setup: Setup) -> Position:
    """Draw the paths a and b given a state, so that all later analysis is shared."""
    keys = jax.random.split(light_key(key), 4)
    x = jnp.append(state.x0, state.x)

    def with_paths(
        equation: int, regression: Regression, beta: Array, inputs: Array, outputs: Array
    ) -> Parameters:
        known = regression.given_beta(beta)
        blank = sample_parameters(keys[equation], known)
        parameters = blank._replace(log_scales=state.log_scales[equation])
        line = solver.Line(outputs, jnp.zeros(len(outputs), int))
        counts = setup.problem.observed | (equation == 1)
        solved = solver.solve(known, parameters.log_scales, inputs, line, counts)
        return solver.draw(keys[2 + equation], known, parameters, *solved)

    readings = setup.problem.y + TAU * state.reading_wraps
    return Position(
        x,
        with_paths(0, setup.problem.observation, state.beta_f, x[1:], readings),
        with_paths(
            1, setup.problem.evolution, state.beta_g, x[:-1], x[1:] + TAU * state.state_wraps
        ),
        jnp.zeros(0),
    )
