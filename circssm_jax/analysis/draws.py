"""From kept draws back to the parameters and curves that they stand for, a block at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from circssm_jax.model import volatility
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import Curve, curve_from_paths
from circssm_jax.model.specification import scale_names
from circssm_jax.randomness import light_key
from circssm_jax.running.batch import run_jobs
from circssm_jax.running.run import Draws
from circssm_jax.running.seeds import seed_key, typed

BLOCK = 50
"""Draws in one compiled call, fixed so that any number of draws reuses it."""

_BLOCKS_AT_ONCE = 16


def log_scales_of(draws: Draws, problem: Problem) -> np.ndarray:
    """(chain, draw, equation, 4): every log scale, fixed ones included."""
    values = np.empty((*draws["states"].shape[:2], *problem.learned.shape))
    for i, regression in enumerate(problem.regressions):
        values[..., i, :] = regression.scale_prior.centre
        for j, name in enumerate(scale_names(regression.form.label)):
            if name in draws:
                values[..., i, j] = np.log(draws[name])
    return values


class Draw(NamedTuple):
    """One kept draw, with an entry for each equation in `betas` and `paths`."""

    states: Array
    betas: list[Array]
    paths: list[Array]
    log_scales: Array
    volatility: Array

    def curves(self, problem: Problem) -> tuple[Curve, ...]:
        """Each channel's curve, then the evolution's."""
        regressions = volatility.given(problem, self.volatility).regressions
        return tuple(map(curve_from_paths, regressions, self.betas, self.paths, self.log_scales))


def each_in_block(one: Callable[[Array, Draw], Any], key: Array, block: Draw) -> Any:
    """`one(key, draw)` for the draws of a block, stacked."""
    return jax.lax.map(
        lambda row: one(*row), (jax.random.split(light_key(typed(key)), BLOCK), block)
    )


def over_draws(
    function: Callable, draws: Draws, problem: Problem, seed: tuple[int, ...], *more: Any
) -> Any:
    """`function(key, block, problem, *more)` over all draws; results have the chains in a row."""
    shape = draws["states"].shape[:2]
    total, labels = shape[0] * shape[1], [one.form.label for one in problem.regressions]
    no_paths = np.broadcast_to(np.float32(0), (*shape, problem.steps, 2))
    fields = (
        draws["states"],
        [draws[f"beta_{label}"] for label in labels],
        [draws.get(f"paths_{label}", no_paths) for label in labels],
        log_scales_of(draws, problem),
        draws.get("volatility", np.zeros((*shape, 0))),
    )

    def job(index: int) -> tuple:
        rows = np.unravel_index(np.minimum(index * BLOCK + np.arange(BLOCK), total - 1), shape)
        block = jax.tree.map(lambda values: values[rows].astype(float), fields)
        return seed_key(*seed, index), Draw(*block), problem, *more

    blocks, results = range(-(-total // BLOCK)), []
    for first in blocks[::_BLOCKS_AT_ONCE]:
        results += run_jobs(function, [*map(job, blocks[first : first + _BLOCKS_AT_ONCE])])
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:total], *results)


def _readings(key: Array, block: Draw, problem: Problem) -> Array:
    (channel,) = problem.channels
    return each_in_block(
        lambda key, draw: channel.sample(key, draw.curves(problem)[0], draw.states[1:]), key, block
    )


def replicate(draws: Draws, problem: Problem, seed: tuple[int, ...]) -> np.ndarray:
    """(draw, step): what the problem's one channel might have read, in each draw."""
    return over_draws(_readings, draws, problem, seed)
