"""One sweep of the default sampler: which blocks a model needs, and the state that they carry."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from circssm_jax.kernels.blocks import Block, run_blocks
from circssm_jax.kernels.common import (
    aliases,
    coefficients_and_paths,
    count_coefficients,
    noise_scales,
    states_by_walk,
    states_on_lattice,
)
from circssm_jax.kernels.density import Rates
from circssm_jax.kernels.paper_form import (
    archive,
    parameters_with_states,
    path_with_scales,
    reflection,
)
from circssm_jax.kernels.paper_form.coordinates import vector_of
from circssm_jax.kernels.tracking import scales_with_states, volatility_path
from circssm_jax.kernels.tuning import Tuning, adapt, initial_tuning
from circssm_jax.model import volatility
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import EVOLUTION
from circssm_jax.model.simulation import sample_parameters_of
from circssm_jax.randomness import light_key

_MOST_CARRIED = 4  # moving scales with the states costs the square of their number


class State(NamedTuple):
    """A chain: its position, its proposal sizes, and how long it still tunes them."""

    position: Position
    tuning: Tuning
    sweeps: Array
    warmup: Array


class Info(NamedTuple):
    """The acceptance rate of each tuned move in one sweep."""

    acceptance: Rates


def jumps(problem: Problem) -> bool:
    """Whether the readings leave the state's winding open, so that the sweep must jump."""
    return not (problem.anchored or (problem.evolution.form.degree and not problem.lone_angle))


def init(key: Array, problem: Problem, warmup: Array | int = 0, x: Array | None = None) -> State:
    """Start from the prior of the parameters, with the states scattered where `x` is NaN.

    Only a chain that is given no `x` searches for modes.
    """
    keys = jax.random.split(light_key(key), 4)
    states = states_on_lattice.scatter(keys[0], problem)
    position = Position.of(
        states if x is None else jnp.where(jnp.isnan(x), states, x),
        sample_parameters_of((keys[1], keys[2]), problem),
        volatility.sample(keys[3], problem),
    )
    tuning = initial_tuning(position.log_scales.ravel(), problem)
    if jumps(problem):
        search = archive.search_sweeps(warmup) if x is None else 0
        first = archive.initial(vector_of(position, problem), problem, search)
        tuning = tuning._replace(archive=first)
    return State(position, tuning, jnp.int32(0), jnp.int32(warmup))


def _with_fixed_scales(moved: Position, before: Position, problem: Problem) -> Position:
    """No change in value; but XLA then sees that the blocks can share a fixed GP's basis."""
    for slot, learned in enumerate(problem.learned):
        new, old = moved.parameters[slot], before.parameters[slot]
        each = [(new if own else old).log_scales[i : i + 1] for i, own in enumerate(learned)]
        moved = moved.replace(slot, new._replace(log_scales=jnp.concatenate(each)))
    return moved


def _block(name: str, stream: tuple[int, ...], move: Callable, **fixed: object) -> Block:
    def update(key: Array, state: State, problem: Problem) -> tuple[State, Rates]:
        position, rates = move(key, state.position, problem, state.tuning, **fixed)
        return state._replace(position=_with_fixed_scales(position, state.position, problem)), rates

    return Block(name, stream, functools.wraps(move)(update))


def _needed(problem: Problem) -> Iterator[Block]:
    forms = [regression.form for regression in problem.regressions]
    evolution, lone = forms[EVOLUTION], problem.lone_angle and forms[0]
    noises = noise_scales.NOISE_SCALES & problem.learned
    # Only where an unknown function of the state is all that shows it can paths be reshaped.
    unknown_frame = lone and lone.degree == 0 and all(max(form.carriers) <= 2 for form in forms)
    # A free slope spreads the states round the circle, where no reshaped copy resembles them.
    reshapes = bool(unknown_frame and not evolution.trend)

    if jumps(problem):
        yield _block("parameters_with_states", (0,), parameters_with_states.update)
    else:
        yield _block("states", (0,), states_on_lattice.update)
    yield _block("state_walk", (1,), states_by_walk.update)
    if problem.anchored and 0 < noises.sum() <= _MOST_CARRIED >= len(problem.channels):
        yield _block("scales_with_states", (2, 2), scales_with_states.update)
    for form in forms:
        if noises[form.slot].any():
            stream = (2, {0: 0, EVOLUTION: 1}.get(form.slot, 2 + form.slot))
            yield _block(f"noise_{form.label}", stream, noise_scales.update, slot=form.slot)
    if reshapes:
        yield _block("path_with_scales", (3,), path_with_scales.update)
    else:
        for form in (form for form in forms if not form.bare):
            move = (count_coefficients if form.kind == "count" else coefficients_and_paths).update
            own = {0: (3,), EVOLUTION: (4,)}.get(form.slot, (9, form.slot))
            yield _block(f"coefficients_{form.label}", own, move, slot=form.slot)
    if problem.volatile:
        yield _block("volatility", (8,), volatility_path.update)
        if problem.learned[volatility_path.restless(problem)].all():
            yield _block("volatility_level", (8, 1), volatility_path.update_level)
    yield _block("aliases", (5,), aliases.update)
    if unknown_frame:
        yield _block("reflection", (6,), reflection.update)


def blocks_for(problem: Problem) -> tuple[Block, ...]:
    """The blocks of a sweep, in order. They depend on the problem's form alone."""
    return tuple(_needed(problem))


def step(
    key: Array, state: State, problem: Problem, blocks: tuple[Block, ...] | None = None
) -> tuple[State, Info]:
    """Run the blocks, by default all; then tune their step sizes, while warming up."""
    key = light_key(key)
    state, rates = run_blocks(key, state, problem, blocks or blocks_for(problem))
    # Steps past the end get fresh lattices, which is what lets SMC take them in later.
    beyond = states_on_lattice.scatter(jax.random.split(key, 8)[7], problem)
    x = jnp.where(jnp.append(True, problem.active), state.position.x, beyond)
    gain = jnp.where(state.sweeps < state.warmup, (state.sweeps + 10.0) ** -0.6, 0)
    tuning = adapt(state.tuning, state.position.log_scales.ravel(), rates, gain)
    height = rates.pop("log_posterior", None)
    if tuning.archive and height is not None:
        job = (jax.random.split(key, 11)[10], tuning.archive, state.position, height, state.sweeps)
        learned = jax.lax.cond(gain > 0, lambda: archive.learn(*job, problem), lambda: job[1])
        tuning = tuning._replace(archive=learned)
    return State(state.position._replace(x=x), tuning, state.sweeps + 1, state.warmup), Info(rates)
