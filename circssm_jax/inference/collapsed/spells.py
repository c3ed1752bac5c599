"""Updating the volatility v(t), given the states and both curves."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.circular import elementary
from circssm_jax.inference.collapsed.blocks import Blocks, cut
from circssm_jax.inference.collapsed.density import curves, equation_data, log_scale_prior
from circssm_jax.inference.metropolis import acceptance, walk
from circssm_jax.model import volatility
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import mean_at, noise_density, noise_variances
from circssm_jax.model.scales import NOISE
from circssm_jax.model.simulation import Position

# The start is evaluated as a first move that turns by nothing.
_LENGTHS = np.array([8, 32, 16, 8])
_TURNS = np.array([0, 0.6, 1.1, 1.5])


def _bridge(path: Array, blocks: Blocks, problem: Problem) -> Array:
    """What is left of a path after its prior mean, given the ends of each block, is taken off."""
    count = len(path)
    times = problem.evolution.times / problem.volatility[1]
    left = jnp.arange(count) - blocks.place
    right = left + blocks.length
    from_left = jnp.where(left < 0, 0, jnp.exp(times[jnp.maximum(left, 0)] - times))
    to_right = jnp.where(right < count, jnp.exp(times - times[jnp.minimum(right, count - 1)]), 0)
    ends = from_left * (1 - to_right**2) * path[jnp.maximum(left, 0)]
    ends += to_right * (1 - from_left**2) * path[jnp.minimum(right, count - 1)]
    return jnp.where(blocks.place == 0, 0, path - ends / (1 - (from_left * to_right) ** 2))


def update_volatility(key: Array, position: Position, problem: Problem) -> Position:
    """Metropolis: turn blocks of v toward fresh prior bridges, then trade its level for σ."""
    if not problem.volatile:
        return position
    key, level_key = jax.random.split(key)
    data = equation_data(position.x, problem)
    residuals = [
        outputs - mean_at(regression.form, curve, inputs)
        for regression, curve, (inputs, outputs, _) in zip(
            problem.regressions, curves(position, problem), data, strict=True
        )
    ]

    def log_densities(path: Array) -> Array:
        total = jnp.zeros_like(path)
        for i, regression in enumerate(volatility.given(problem, path).regressions):
            variances = noise_variances(regression, position.parameters[i].log_scales)
            density = noise_density(regression, variances, residuals[i])
            total += jnp.where(data[i][2], elementary.log(density), 0)
        return total

    def move(carry: tuple[Array, Array], row: tuple) -> tuple[tuple, None]:
        (path, densities), (key, length, turn) = carry, row
        fresh_key, uniform_key = jax.random.split(key)
        uniforms = jax.random.uniform(uniform_key, (len(path) // _LENGTHS.min() + 3,))
        blocks = cut(len(path), length, (uniforms[-1] * length).astype(int))
        change = (jnp.cos(turn) - 1) * path + jnp.sin(turn) * volatility.sample(fresh_key, problem)
        proposal = path + _bridge(change, blocks, problem)
        proposed = log_densities(proposal)
        accept = uniforms[blocks.number] < acceptance(blocks.totals(proposed - densities))
        accept |= turn == 0
        return (jnp.where(accept, proposal, path), jnp.where(accept, proposed, densities)), None

    rows = (jax.random.split(key, len(_LENGTHS)), _LENGTHS, _TURNS)
    (path, _), _ = jax.lax.scan(move, (position.volatility, position.volatility), rows)
    return _trade_level(level_key, position._replace(volatility=path), problem)


def _trade_level(key: Array, position: Position, problem: Problem) -> Position:
    """Raising v and lowering both log σ alike leaves the likelihood as it is."""
    if not problem.learned[:, NOISE].all():
        return position

    def shifted(shift: Array) -> Position:
        log_scales = position.log_scales - shift * (np.arange(4) == NOISE)
        return position.with_log_scales(log_scales)._replace(volatility=position.volatility + shift)

    def evaluate(shift: Array) -> tuple[Array, None]:
        moved = shifted(shift)
        log_prior = volatility.log_prior(moved.volatility, problem)
        return log_prior + log_scale_prior(moved.log_scales, problem), None

    step_key, walk_key = jax.random.split(key)
    sd, time_scale = problem.volatility
    width = 4 * sd * jax.lax.rsqrt(1 + len(position.volatility) / (2 * time_scale))
    steps = width * jax.random.uniform(step_key, (4,), minval=-1)
    return shifted(walk(walk_key, evaluate, jnp.zeros(()), steps)[0])
