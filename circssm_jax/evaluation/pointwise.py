"""Each reading's likelihood with its own state integrated out.

Given its neighbours and the parameters, x_t has a one-dimensional "cavity" distribution that does
not involve y_t. Averaging over it on a grid gives importance weights that are far tamer than
those from a sampled x_t, and drawing from it gives leave-one-out draws of x_t and y_t.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.circular.angles import TAU, wrap
from circssm_jax.circular.wrapped_normal import pick
from circssm_jax.inference.batch import run_jobs
from circssm_jax.inference.forecasting import log_scales_of
from circssm_jax.inference.run import Draws
from circssm_jax.inference.seeds import Stream, seed_key, typed
from circssm_jax.model import volatility
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import curve_from_paths, noise_density, output_density
from circssm_jax.model.simulation import observe
from circssm_jax.xla import light_key

_BLOCK = 50


class Pointwise(NamedTuple):
    """Arrays over (draw, step), the draws of all chains in a row."""

    log_likelihood: np.ndarray
    x: np.ndarray
    y: np.ndarray


class _Draw(NamedTuple):
    states: Array
    betas: tuple[Array, Array]
    paths: tuple[Array, Array]
    log_scales: Array
    volatility: Array


def _one_draw(key: Array, draw: _Draw, problem: Problem, offsets: Array) -> tuple[Array, ...]:
    problem = volatility.given(problem, draw.volatility)
    observation, evolution = problem.regressions
    reading, motion = (
        curve_from_paths(regression, draw.betas[i], draw.paths[i], draw.log_scales[i])
        for i, regression in enumerate(problem.regressions)
    )
    x, width = draw.states, TAU / len(offsets)
    nodes = observation.form.degree * problem.y + offsets[:, None]
    arriving = output_density(evolution, motion, x[:-1], nodes)
    following = jax.tree.map(lambda values: jnp.roll(values, -1, axis=-1), motion)
    leaving = output_density(evolution, following, nodes, jnp.roll(x[1:], -1))
    cavity = arriving * leaving.at[:, -1].set(1)
    cavity /= cavity.sum(axis=0)
    if problem.anchored:
        # It integrates to 1 over x, which keeps it right when it is thinner than the grid.
        emission = noise_density(observation, reading.variances, offsets[:, None])
        emission /= emission.sum(axis=0) * width
    else:
        emission = output_density(observation, reading, nodes, problem.y)
    state_key, reading_key = jax.random.split(key)
    choice, place = jax.random.uniform(state_key, (2, len(problem.y)))
    state = wrap(nodes[0] + width * (pick(choice, cavity) + place - 0.5))
    likelihood = (cavity * emission).sum(axis=0)
    return jnp.log(likelihood), state, observe(reading_key, observation, reading, state)


def _block(key: Array, draws: _Draw, problem: Problem, offsets: Array) -> tuple[Array, ...]:
    keys = jax.random.split(light_key(typed(key)), _BLOCK)
    return jax.lax.map(lambda row: _one_draw(row[0], row[1], problem, offsets), (keys, draws))


def grid_size(draws: Draws, problem: Problem) -> int:
    """Enough points to resolve the narrowest factor of the integrand."""
    noise, _, _, tails = np.moveaxis(np.exp(log_scales_of(draws, problem)), -1, 0)
    heavy = [regression.form.heavy for regression in problem.regressions]
    reading, motion = np.moveaxis(noise / (1 + tails * heavy), -1, 0)
    narrowest = motion * np.sqrt(problem.evolution.span.min())
    if problem.volatile:
        calmest = np.exp(np.quantile(draws["volatility"], 0.1))
        reading, narrowest = reading * calmest, narrowest * calmest
    if not problem.anchored:
        slope = np.linalg.norm(draws["beta_f"][..., 2:], axis=-1) + 1
        narrowest = np.minimum(narrowest, reading / slope)
    needed = 0.8 * TAU / np.quantile(narrowest, 0.1)
    return int(np.clip(2 ** np.ceil(np.log2(needed)), 64, 1024))


def pointwise(draws: Draws, problem: Problem, seed: int, size: int | None = None) -> Pointwise:
    """Integrate each state out of each draw, on a grid of `size` points."""
    shape = draws["states"].shape[:2]
    total, size = shape[0] * shape[1], size or grid_size(draws, problem)
    no_paths = np.broadcast_to(np.float32(0), (*shape, len(problem.y), 2))
    fields = (
        draws["states"],
        (draws["beta_f"], draws["beta_g"]),
        (draws.get("paths_f", no_paths), draws.get("paths_g", no_paths)),
        log_scales_of(draws, problem),
        draws.get("volatility", np.zeros((*shape, 0))),
    )
    offsets = np.arange(size) * (TAU / size)

    def job(index: int) -> tuple:
        rows = np.minimum(index * _BLOCK + np.arange(_BLOCK), total - 1)
        block = jax.tree.map(
            lambda values: values[np.unravel_index(rows, shape)].astype(float), fields
        )
        return seed_key(seed, Stream.POINTWISE, index), _Draw(*block), problem, offsets

    results = run_jobs(_block, [job(index) for index in range(-(-total // _BLOCK))])
    return Pointwise(*(np.concatenate(parts)[:total] for parts in zip(*results, strict=True)))
