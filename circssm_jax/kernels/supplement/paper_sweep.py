"""One sweep of the supplement's sampler, its start, and its draws in the common form."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from circssm_jax.circular.angles import TAU
from circssm_jax.kernels.blocks import Block, run_blocks
from circssm_jax.kernels.supplement import evolution, observation, states
from circssm_jax.kernels.supplement.state import (
    PaperState,
    Setup,
    design,
    make_lookup,
    time_correlation,
)
from circssm_jax.model import solver
from circssm_jax.model.position import Position
from circssm_jax.model.regression import Parameters, Regression, sample_parameters
from circssm_jax.model.scales import AMPLITUDE
from circssm_jax.model.simulation import sample_prior
from circssm_jax.model.specification import scale_names
from circssm_jax.randomness import light_key

_UPDATES = {
    "beta_f": observation.update_beta_f,
    "sigma_f": observation.update_sigma_f,
    "sigma_eps": observation.update_sigma_eps,
    "f": observation.update_f,
    "last_f": observation.update_last_f,
    "reading_wraps": observation.update_reading_wraps,
    "beta_g": evolution.update_beta_g,
    "sigma_eta": evolution.update_sigma_eta,
    "sigma_g": evolution.update_sigma_g,
    "x0": evolution.update_x0,
    "first_g": evolution.update_first_g,
    "table": evolution.update_table,
    "states": states.update_states,
    "state_wraps": evolution.update_state_wraps,
}


class PaperInfo(NamedTuple):
    """The share of the states, and of the wrapping numbers, that one sweep changed."""

    states_moved: Array
    wraps_moved: Array


def init(key: Array, setup: Setup, _: Array | int = 0, x: Array | None = None) -> PaperState:
    """Start from the prior, or from `x` where it is not NaN, with the likeliest wraps."""
    keys = jax.random.split(light_key(key), 3)
    problem, times = setup.problem, setup.readings.regression.times
    position = sample_prior(keys[0], problem)[0]
    if x is not None:
        position = position._replace(x=jnp.where(jnp.isnan(x), position.x, x))
    sigma_f, sigma_g = jnp.exp(position.log_scales[:, AMPLITUDE])
    lookup = make_lookup(sigma_g, setup)
    beta_f, beta_g = position.observation.beta, position.evolution.beta
    table = design(setup.grid_times, setup.grid_angles) @ beta_g
    table += sigma_g * lookup.root @ jax.random.normal(keys[1], table.shape)
    x = position.x[1:]
    f = design(times, x) @ beta_f
    state = PaperState(
        beta_f=beta_f,
        beta_g=beta_g,
        log_scales=position.log_scales,
        f=f,
        reading_wraps=jnp.round((f - setup.readings.y) / TAU) * setup.readings.observed,
        x0=position.x[0],
        first_g=jnp.zeros(()),
        table=table,
        x=x,
        state_wraps=jnp.zeros_like(x),
        time_correlation=time_correlation(sigma_f, times, times),
        f_root=jnp.zeros(()),
        lookup=lookup,
    ).refactorised(setup)
    means = evolution.row_means(evolution.rows_at(position.x[:-1], state, setup), state)
    state = state._replace(first_g=means[0], state_wraps=jnp.round((means - x) / TAU))
    f_key, last_key = jax.random.split(keys[2])
    return observation.update_last_f(last_key, observation.update_f(f_key, state, setup), setup)


def blocks_for(setup: Setup) -> tuple[Block, ...]:
    """The supplement's blocks in its order, without those of the σ's that are fixed."""
    fixed = {
        name
        for form in (regression.form for regression in setup.problem.regressions)
        for name, learned in zip(scale_names(form.label), form.learned, strict=True)
        if not learned
    }

    def with_rates(update: Callable) -> Callable:
        return functools.wraps(update)(lambda *arguments: (update(*arguments), {}))

    return tuple(
        Block(name, (place,), with_rates(update))
        for place, (name, update) in enumerate(_UPDATES.items())
        if name not in fixed
    )


def step(
    key: Array, state: PaperState, setup: Setup, blocks: tuple[Block, ...] | None = None
) -> tuple[PaperState, PaperInfo]:
    """Run the blocks, by default all."""
    before = state
    state, _ = run_blocks(light_key(key), state, setup, blocks or blocks_for(setup))
    wraps = jnp.append(
        state.reading_wraps != before.reading_wraps, state.state_wraps != before.state_wraps
    )
    return state, PaperInfo((state.x != before.x).mean(), wraps.mean())


def as_position(key: Array, state: PaperState, setup: Setup) -> Position:
    """Draw the paths a and b given a state, so that all later analysis is shared."""
    keys = jax.random.split(light_key(key), 4)
    x = jnp.append(state.x0, state.x)

    def with_paths(regression: Regression, beta: Array, wraps: Array) -> Parameters:
        slot, known = regression.form.slot, regression.given_beta(beta)
        prior_key, draw_key = keys.reshape(2, 2)[:, slot]
        parameters = sample_parameters(prior_key, known)._replace(log_scales=state.log_scales[slot])
        inputs, outputs, counts = setup.problem.data(slot, x)
        line = solver.Line(outputs + TAU * wraps, jnp.zeros(len(outputs), int))
        solved = solver.solve(known, parameters.log_scales, inputs, line, counts)
        return solver.draw(draw_key, known, parameters, *solved)

    reading = with_paths(setup.readings.regression, state.beta_f, state.reading_wraps)
    motion = with_paths(setup.problem.evolution, state.beta_g, state.state_wraps)
    return Position(x, (reading,), motion, jnp.zeros(0))
