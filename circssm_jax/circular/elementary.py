"""Cosine, sine, arctangent and logarithm as polynomials, good to 1e-13.

XLA calls the C library once per element for these on a CPU, whereas a polynomial fuses
and vectorises. The samplers evaluate millions of them a second. Each is jitted so that a sweep
traces it once.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.circular.angles import signed

_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(9)))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in reversed(range(8)))
_ARCTAN_SERIES = (
    np.polynomial.Chebyshev.interpolate(lambda u: np.arctan(u**0.5) / u**0.5, 9, (0, 0.172))
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
    .tolist()
)
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


def polynomial(coefficients: Sequence[float], value: Array) -> Array:
    """Horner's rule, unrolled; the highest power comes first."""
    total = coefficients[0] * value + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * value + coefficient
    return total


@jax.jit
def cos_of_arc(arc: Array) -> Array:
    """The cosine of an angle already in [0, π]."""
    complement = math.pi / 2 - arc
    return polynomial(_SINE_SERIES, complement * complement) * complement


@jax.jit
def cos(angle: Array) -> Array:
    """The cosine of any angle."""
    return cos_of_arc(jnp.abs(signed(jnp.asarray(angle))))


def sin(angle: Array) -> Array:
    """The sine of any angle."""
    return cos(angle - math.pi / 2)


@jax.jit
def arctan(value: Array) -> Array:
    """The arctangent of a number in [-1, 1]."""
    half = value / (1 + jnp.sqrt(1 + value * value))  # the tangent of half the angle
    return 2 * half * polynomial(_ARCTAN_SERIES, half * half)


def density_floor(like: Array) -> float:
    """What is added to densities so that a product of two cannot underflow."""
    return 1e-150 if like.dtype == jnp.float64 else 1e-18


def inverse_root(value: Array) -> Array:
    """1/√value. XLA's own `rsqrt` keeps a whole loop from being vectorised."""
    return jnp.sqrt(1 / value)


@jax.custom_jvp
@jax.jit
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
