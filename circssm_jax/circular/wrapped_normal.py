"""The wrapped normal distribution, as a function of the residual from its mean.

A narrow one is the sum of its two nearest images on the line, and a wide one is its Fourier
series. Switching at variance 1 keeps the relative error under 1e-8 for every σ.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc, ndtr, ndtri

from circssm_jax.circular.angles import TAU, signed
from circssm_jax.circular.trig import cos_of_arc

_NARROW = 1.0
_HARMONICS = 6
_IMAGES = 7


def _fourier_series(arc: Array, variance: Array) -> Array:
    decay = jnp.exp(-0.5 * jnp.maximum(variance, _NARROW))
    first = cos_of_arc(arc)
    previous, harmonic = jnp.ones_like(first), first
    amplitude, ratio = decay, decay
    total = 0.5 + amplitude * harmonic
    for _ in range(_HARMONICS - 1):
        previous, harmonic = harmonic, 2 * first * harmonic - previous
        ratio = ratio * decay * decay
        amplitude = amplitude * ratio
        total = total + amplitude * harmonic
    return total * (1 / math.pi)


def density(residual: Array, variance: Array) -> Array:
    """The density per radian."""
    arc = jnp.abs(signed(residual))
    rate = -0.5 / variance
    images = jnp.exp(rate * arc**2) + jnp.exp(rate * (TAU - arc) ** 2)
    narrow = images * jax.lax.rsqrt(TAU * variance)
    return jnp.where(variance < _NARROW, narrow, _fourier_series(arc, variance))


def log_density(residual: Array, variance: Array) -> Array:
    """The log density, which stays finite however far out the residual is."""
    arc = jnp.abs(signed(residual))
    far_image = jnp.log1p(jnp.exp(-TAU * (math.pi - arc) / variance))
    narrow = far_image - 0.5 * (arc**2 / variance + jnp.log(TAU * variance))
    return jnp.where(variance < _NARROW, narrow, jnp.log(_fourier_series(arc, variance)))


def rounded_density(residual: Array, variance: Array, width: Array) -> Array:
    """The mean density over the arc of `width` that rounds to the reading."""
    arc = jnp.abs(signed(residual))
    rate = jax.lax.rsqrt(2 * variance)

    def beyond(edge: Array) -> Array:
        return erfc((edge - width / 2) * rate) - erfc((edge + width / 2) * rate)

    exact = (beyond(arc) + beyond(TAU - arc)) * (0.5 / width)
    # The difference above cancels for a thin cell, which only adds its variance.
    thin = (width**2 < 0.01 * variance) | (variance > _NARROW)
    return jnp.where(thin, density(residual, variance + width**2 / 12), exact)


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
