"""Cosine and sine as polynomials, good to 1e-13.

XLA calls the C library once per element for these on a CPU, whereas a polynomial fuses
and vectorises. The samplers evaluate millions of them a second.
"""

import math

import jax.numpy as jnp
from jax import Array

from circssm_jax.circular.angles import signed

_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(9)))


def cos_of_arc(arc: Array) -> Array:
    """The cosine of an angle already in [0, π]."""
    complement = math.pi / 2 - arc
    square = complement * complement
    total = jnp.zeros_like(square)
    for coefficient in _SINE_SERIES:
        total = total * square + coefficient
    return total * complement


def cos(angle: Array) -> Array:
    """The cosine of any angle."""
    return cos_of_arc(jnp.abs(signed(angle)))


def sin(angle: Array) -> Array:
    """The sine of any angle."""
    return cos(angle - math.pi / 2)
