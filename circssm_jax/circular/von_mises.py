"""The von Mises distribution, which `jax.random` lacks."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import i0e

from circssm_jax.circular.angles import TAU, wrap
from circssm_jax.circular.elementary import cos, sin
from circssm_jax.xla import held


def log_density(angle: Array, mean: Array | float, concentration: Array | float) -> Array:
    """The log density per radian."""
    return concentration * (cos(angle - mean) - 1) - jnp.log(TAU * i0e(concentration))


def sample(
    key: Array, mean: Array | float, concentration: Array | float, attempts: int = 32
) -> Array:
    """Draw one angle for each broadcast element, by Best and Fisher's (1979) rejection.

    All `attempts` are made at once, so no loop waits on the data. Two in three succeed at least;
    should all fail, the first stands, which is still symmetric about the mean.
    """
    shape = jnp.broadcast_shapes(jnp.shape(mean), jnp.shape(concentration))
    kappa = jnp.maximum(concentration, 1e-30)
    root = jnp.sqrt(1 + 4 * kappa**2)
    # The envelope's r - 1, in a form that cancels neither for tiny nor for huge κ.
    excess = (1 + 1 / (root + 2 * kappa)) / (2 * kappa)

    def next_key(key: Array, _: None) -> tuple[Array, Array]:
        later, own = jax.random.split(key)
        return later, own

    draw_keys = jax.lax.scan(next_key, key, None, length=attempts)[1]
    position, height = jax.vmap(lambda key: jax.random.uniform(key, (2, *shape)), out_axes=1)(
        draw_keys
    )
    arc = math.pi * (position - 0.5)
    half_tangent = sin(arc) / cos(arc) * jnp.sqrt(excess / (excess + 2))
    score = kappa * (excess + 2 * half_tangent**2 / (1 + half_tangent**2))
    accepted, order = held(height <= score * jnp.exp(1 - score)), jnp.arange(attempts, dtype="i")
    first = (
        jnp.where(accepted, order.reshape(-1, *[1] * len(shape)), attempts).min(axis=0) % attempts
    )
    return wrap(mean + 2 * jnp.arctan(jnp.take_along_axis(half_tangent, first[None], 0)[0]))
