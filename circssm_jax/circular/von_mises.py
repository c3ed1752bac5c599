"""The von Mises distribution, which `jax.random` lacks."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import i0e

from circssm_jax.circular.angles import TAU, wrap
from circssm_jax.circular.elementary import cos, sin


def log_density(angle: Array, mean: Array | float, concentration: Array | float) -> Array:
    """The log density per radian."""
    return concentration * (cos(angle - mean) - 1) - jnp.log(TAU * i0e(concentration))


def sample(key: Array, mean: Array | float, concentration: Array | float) -> Array:
    """Draw one angle for each broadcast element, by Best and Fisher's (1979) rejection."""
    shape = jnp.broadcast_shapes(jnp.shape(mean), jnp.shape(concentration))
    kappa = jnp.maximum(concentration, 1e-30)
    root = jnp.sqrt(1 + 4 * kappa**2)
    # The envelope's r - 1, in a form that cancels neither for tiny nor for huge κ.
    excess = (1 + 1 / (root + 2 * kappa)) / (2 * kappa)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, kept, done = carry
        key, draw_key = jax.random.split(key)
        position, height = jax.random.uniform(draw_key, (2, *shape))
        arc = math.pi * (position - 0.5)
        half_tangent = sin(arc) / cos(arc) * jnp.sqrt(excess / (excess + 2))
        score = kappa * (excess + 2 * half_tangent**2 / (1 + half_tangent**2))
        accept = height <= score * jnp.exp(1 - score)
        return key, jnp.where(done, kept, half_tangent), done | accept

    # A NaN concentration counts as done, so that it shows in the result and cannot hang.
    start = (key, jnp.zeros(shape) * kappa, jnp.broadcast_to(~jnp.isfinite(kappa), shape))
    _, half_tangent, _ = jax.lax.while_loop(lambda carry: ~carry[2].all(), attempt, start)
    return wrap(mean + 2 * jnp.arctan(half_tangent))
