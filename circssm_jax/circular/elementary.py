"""Cosine, sine and logarithm as polynomials, good to 1e-13.

XLA calls the C library once per element for these on a CPU, whereas a polynomial fuses
and vectorises. The samplers evaluate millions of them a second.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from circssm_jax.circular.angles import signed

_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(9)))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in reversed(range(8)))
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


def polynomial(coefficients: Sequence[float], value: Array) -> Array:
    """Horner's rule, unrolled; the highest power comes first."""
    total = coefficients[0] * value + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * value + coefficient
    return total


def cos_of_arc(arc: Array) -> Array:
    """The cosine of an angle already in [0, π]."""
    complement = math.pi / 2 - arc
    return polynomial(_SINE_SERIES, complement * complement) * complement


def cos(angle: Array) -> Array:
    """The cosine of any angle."""
    return cos_of_arc(jnp.abs(signed(jnp.asarray(angle))))


def sin(angle: Array) -> Array:
    """The sine of any angle."""
    return cos(angle - math.pi / 2)


@jax.custom_jvp
def log(value: Array) -> Array:
    """The logarithm of a positive, normal number."""
    if value.dtype != jnp.float64:
        return jnp.log(value)
    bits = jax.lax.bitcast_convert_type(value, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = polynomial(_ATANH_SERIES, ratio * ratio) * ratio
    # The last term carries NaN and infinity through.
    return series + exponent.astype(jnp.int32) * math.log(2) + 0 * value


log.defjvps(lambda tangent, _, value: tangent / value)
