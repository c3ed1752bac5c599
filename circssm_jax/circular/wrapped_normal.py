"""The wrapped normal distribution, as a function of the residual from its mean.

A narrow one is the sum of its two nearest images on the line, and a wide one is its Fourier
series. Switching at variance 1 keeps the relative error under 1e-8 for every σ.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from scipy.special import erfcx

from circssm_jax.circular.angles import TAU, signed
from circssm_jax.circular.elementary import cos_of_arc, polynomial

_NARROW = 1.0
_HARMONICS = 6
_IMAGES = 7

# erfc(z) = exp(-z²)·t·P(2t - 1) with t = 3/(3 + z), to a relative 1e-11 for z ≥ 0.
_ERFC_SERIES = np.polynomial.chebyshev.cheb2poly(
    np.polynomial.chebyshev.chebinterpolate(lambda u: erfcx(6 / (u + 1) - 3) * 2 / (u + 1), 14)
)[::-1].tolist()


def _erfc(z: Array) -> Array:
    """A third of the code and the time of XLA's own."""
    t = 3 / (3 + jnp.abs(z))
    tail = polynomial(_ERFC_SERIES, 2 * t - 1) * t * jnp.exp(-z * z)
    return jnp.where(z < 0, 2 - tail, tail)


def _fourier_series(arc: Array, weights: Array, variances: Array) -> Array:
    """Sum over the first axis of `weights` and `variances`, by Clenshaw's recurrence."""
    decay = jnp.exp(-0.5 * variances)
    cos = cos_of_arc(arc)
    current, later = jnp.zeros_like(cos), jnp.zeros_like(cos)
    for harmonic in range(_HARMONICS, 0, -1):
        amplitude = (weights * decay ** (harmonic**2)).sum(axis=0)
        current, later = amplitude + 2 * cos * current - later, current
    return (0.5 * weights.sum(axis=0) + cos * current - later) * (1 / math.pi)


def mixture_density(
    residual: Array, weights: Sequence[float], variances: Array, width: Array | None = None
) -> Array:
    """The density per radian of a mixture whose variances lie along their first axis.

    With a `width`, it is the mean density over the arc that rounds to the reading.
    """
    arc = jnp.abs(signed(residual))
    shares = jnp.array(weights).reshape(-1, *[1] * (variances.ndim - 1))
    narrow = variances < _NARROW
    # Everywhere but in the nearest image, rounding acts by adding its variance.
    blurred = variances if width is None else variances + width**2 / 12
    total = _fourier_series(arc, jnp.where(narrow, 0, shares), blurred)
    rate, height = -0.5 / blurred, narrow * shares * jax.lax.rsqrt(TAU * blurred)
    if width is not None:
        slope = jax.lax.rsqrt(2 * variances)
        half = jnp.maximum(slope * width / 2, 0.002)  # any thinner, and the difference cancels
        cell_height = narrow * shares * slope / (4 * half)
    for c in range(len(weights)):
        total += height[c] * jnp.exp(rate[c] * (TAU - arc) ** 2)
        if width is None:
            total += height[c] * jnp.exp(rate[c] * arc**2)
        else:
            middle = arc * slope[c]
            total += cell_height[c] * (_erfc(middle - half[c]) - _erfc(middle + half[c]))
    return total


def log_density(residual: Array, variance: Array | float) -> Array:
    """The log density per radian, which stays finite however far out the residual is."""
    arc, variance = jnp.abs(signed(jnp.asarray(residual))), jnp.asarray(variance)
    far_image = jnp.log1p(jnp.exp(-TAU * (math.pi - arc) / variance))
    narrow = far_image - 0.5 * (arc**2 / variance + jnp.log(TAU * variance))
    wide = _fourier_series(arc, jnp.ones_like(variance)[None], jnp.maximum(variance, _NARROW)[None])
    return jnp.where(variance < _NARROW, narrow, jnp.log(wide))


def pick(uniform: Array, weights: Array) -> Array:
    """Turn uniforms into indices along the first axis of unnormalised `weights`."""
    total = jnp.cumsum(weights, axis=0)
    return jnp.minimum((total <= uniform * total[-1]).sum(axis=0), len(weights) - 1)


def unwrap(key: Array, residual: Array, variance: Array) -> Array:
    """Draw the residual on the line, residual + 2π·wraps, given its value on the circle."""
    nearest = signed(residual)
    shifts = jnp.arange(-_IMAGES, _IMAGES + 1).reshape(-1, *[1] * nearest.ndim) * TAU
    weights = jnp.exp(-shifts * (nearest + 0.5 * shifts) / variance)
    uniform_key, normal_key = jax.random.split(key)
    narrow = pick(jax.random.uniform(uniform_key, nearest.shape), weights) - _IMAGES
    # Past the reach of the listed images, the wraps are a rounded normal to within 1e-3.
    deviation = jnp.sqrt(jnp.maximum(variance - TAU**2 / 12, 0))
    wide = jnp.round((deviation * jax.random.normal(normal_key, nearest.shape) - nearest) / TAU)
    return nearest + TAU * jnp.where(variance < 100, narrow, wide)


def unround(key: Array, residual: Array, variance: Array, width: Array) -> Array:
    """Draw the exact residual, given the unwrapped one of a reading rounded to `width`."""
    sd = jnp.sqrt(variance)
    # The lower tail is where the normal distribution function keeps its precision.
    centre = -jnp.abs(residual)
    low, high = centre - width / 2, centre + width / 2
    below, above = ndtr(low / sd), ndtr(high / sd)
    drawn = sd * ndtri(below + (above - below) * jax.random.uniform(key, residual.shape))
    drawn = jnp.where(above > below, jnp.clip(drawn, low, high), high)
    return jnp.where(residual > 0, -drawn, drawn)
