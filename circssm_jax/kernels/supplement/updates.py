"""The kinds of update that several of the supplement's blocks use."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from circssm_jax.circular.angles import TAU
from circssm_jax.kernels.metropolis import acceptance
from circssm_jax.kernels.supplement.state import cholesky


def coefficients(key: Array, mean: Array, sd: Array, rows: Array, outputs: Array) -> Array:
    """Draw β given outputs = rows·β + standard noise. A component with sd 0 stays put."""
    scaled = rows * sd
    root = cholesky(scaled.T @ scaled + np.eye(len(mean)))
    half = solve_triangular(root, (outputs - rows @ mean) @ scaled, lower=True)
    half += jax.random.normal(key, half.shape)
    return mean + sd * solve_triangular(root, half, lower=True, trans=1)


def random_walk_step(
    key: Array,
    value: Array,
    log_density: Callable[[Array], Array],
    draw_step: Callable[[Array], Array],
) -> Array:
    """One step of blackjax's Metropolis kernel, begun afresh as the conditional has changed."""
    from blackjax.mcmc import random_walk  # slow to import, and only this algorithm needs it

    def defined(value: Array) -> Array:
        return jnp.nan_to_num(log_density(value), nan=-jnp.inf)

    kernel = random_walk.build_additive_step()
    state, _ = kernel(key, random_walk.init(value, defined), defined, lambda key, _: draw_step(key))
    return state.position


def log_scale_step(key: Array, value: Array, log_density: Callable, steps: int) -> Array:
    """A random walk on log σ, as wide as the conditional that `steps` terms give."""
    width = 1.2 / steps**0.5
    return random_walk_step(key, value, log_density, lambda key: width * jax.random.normal(key))


def wraps_log_ratio(residual: Array, variance: Array, jump: Array) -> Array:
    """The change in log density when each unwrapped residual gains 2π·jump."""
    return 0.5 * (residual**2 - (residual + TAU * jump) ** 2) / variance


def walk_wraps(key: Array, wraps: Array, residual: Array, variance: Array) -> Array:
    """The paper's discrete normal random walk, on wraps that are conditionally independent."""
    jump_key, accept_key = jax.random.split(key)
    jump = jnp.round(jax.random.normal(jump_key, wraps.shape))
    probability = acceptance(wraps_log_ratio(residual, variance, jump))
    return wraps + jump * (jax.random.uniform(accept_key, wraps.shape) < probability)
