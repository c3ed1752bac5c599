"""Updating the volatility v(t), given the states and the curves."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.kernels.density import Rates, curves, log_scale_prior
from circssm_jax.kernels.metropolis import acceptance, in_turn, select, walk
from circssm_jax.kernels.segments import Segments, cut
from circssm_jax.kernels.tuning import Tuning
from circssm_jax.model import volatility
from circssm_jax.model.noise import log_density_about
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import mean_at, noise_variances
from circssm_jax.model.scales import NOISE

_LENGTHS = np.array([32, 16, 8])
_TURNS = np.array([0.6, 1.1, 1.5])


def _bridge(path: Array, segments: Segments, problem: Problem) -> Array:
    """What is left of a path after its prior mean, given the ends of each segment, is taken off."""
    count = len(path)
    times = problem.evolution.times / problem.volatility[1]
    left = jnp.arange(count) - segments.place
    right = left + segments.length
    from_left = jnp.where(left < 0, 0, jnp.exp(times[jnp.maximum(left, 0)] - times))
    closed, right = right < problem.length, jnp.minimum(right, count - 1)
    to_right = jnp.where(closed, jnp.exp(times - times[right]), 0)
    ends = from_left * (1 - to_right**2) * path[jnp.maximum(left, 0)]
    ends += to_right * (1 - from_left**2) * path[right]
    return jnp.where(segments.place == 0, 0, path - ends / (1 - (from_left * to_right) ** 2))


def update(key: Array, position: Position, problem: Problem, _: Tuning) -> tuple[Position, Rates]:
    """Metropolis: turn segments of v toward fresh prior bridges."""
    key = jax.random.split(key)[0]
    every = curves(position, problem)
    forms = [regression.form for regression in problem.regressions if regression.form.restless]
    data = [problem.data(form.slot, position.x) for form in forms]
    means = [mean_at(form, every[form.slot], own[0]) for form, own in zip(forms, data, strict=True)]

    def log_densities(path: Array) -> Array:
        total, regressions = jnp.zeros_like(path), volatility.given(problem, path).regressions
        for form, mean, (_, outputs, counts) in zip(forms, means, data, strict=True):
            regression, own = regressions[form.slot], position.parameters[form.slot]
            variances = noise_variances(regression, own.log_scales)
            total += jnp.where(counts, log_density_about(regression, variances, mean, outputs), 0)
        return total

    def propose(path: Array, row: tuple) -> tuple[Array, Callable]:
        key, length, turn = row
        fresh_key, uniform_key = jax.random.split(key)
        uniforms = jax.random.uniform(uniform_key, (len(path) // _LENGTHS.min() + 3,))
        offset = (uniforms[-1] * length).astype(int)
        segments = cut(len(path), length, offset, problem.length - 1)  # padding must not pin v(T)
        change = (jnp.cos(turn) - 1) * path + jnp.sin(turn) * volatility.sample(fresh_key, problem)

        def settle(proposed: tuple, current: tuple) -> tuple[tuple, None]:
            log_ratio = segments.totals(proposed[1] - current[1], problem.parallel)
            return select(
                uniforms[segments.number] < acceptance(log_ratio), proposed, current
            ), None

        return path + _bridge(change, segments, problem), settle

    rows = (jax.random.split(key, len(_LENGTHS)), _LENGTHS, _TURNS)
    (path, _densities), _rates = in_turn(log_densities, position.volatility, rows, propose)
    return position._replace(volatility=path), {}


def restless(problem: Problem) -> np.ndarray:
    """(equations, 4): the scales that the volatility multiplies."""
    return np.outer([one.form.restless for one in problem.regressions], np.arange(4) == NOISE)


def update_level(
    key: Array, position: Position, problem: Problem, _: Tuning
) -> tuple[Position, Rates]:
    """Metropolis: raising v and lowering each log σ alike leaves the likelihood as it is."""

    def shifted(shift: Array) -> Position:
        log_scales = position.log_scales - shift * restless(problem)
        return position.with_log_scales(log_scales)._replace(volatility=position.volatility + shift)

    def evaluate(shift: Array) -> tuple[Array, None]:
        moved = shifted(shift)
        log_prior = volatility.log_prior(moved.volatility, problem)
        return log_prior + log_scale_prior(moved.log_scales, problem), None

    step_key, walk_key = jax.random.split(key)
    sd, time_scale = problem.volatility
    width = 4 * sd * jax.lax.rsqrt(1 + problem.steps / (2 * time_scale))
    steps = width * jax.random.uniform(step_key, (4,), minval=-1)
    return shifted(walk(walk_key, evaluate, jnp.zeros(()), steps)[0]), {}
