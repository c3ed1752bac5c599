"""Proposals for a slope, aimed where a slope's narrow peaks tend to lie.

On whole times a slope of 2π·k/q repeats every q steps, which lets the states lock onto a
short cycle. The likelihood can then have a peak only about 1/T wide, which no random walk finds.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.circular import elementary, wrapped_normal
from circssm_jax.circular.angles import TAU

_SLOPES = TAU * np.array([0, 1 / 2, 1 / 3, 2 / 3, 1 / 4, 3 / 4, 0])
_SHARES = np.array([0.4, 0.3, 0.05, 0.05, 0.025, 0.025, 0.15])


def _widths(length: Array) -> Array:
    """Wrapped Cauchy scales, as tan(half-width/2); the last component is uniform."""
    return jnp.append(jnp.full(len(_SLOPES) - 1, 0.2 / length), 1.0)


def propose(key: Array, length: Array) -> Array:
    """Draw a slope on the circle."""
    choice, quantile = jax.random.uniform(key, (2,))
    component = wrapped_normal.pick(choice, jnp.asarray(_SHARES))
    turn = 2 * jnp.arctan(_widths(length)[component] * jnp.tan(np.pi * (quantile - 0.5)))
    return jnp.asarray(_SLOPES)[component] + turn


def log_density(slope: Array, length: Array) -> Array:
    """The log density of `propose`, up to a constant."""
    width, cos = _widths(length), elementary.cos(slope - _SLOPES)
    return jnp.log((_SHARES * width / (width**2 * (1 + cos) + jnp.maximum(1 - cos, 0))).sum())
