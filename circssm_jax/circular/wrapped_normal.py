"""The wrapped normal distribution, as a function of the residual from its mean.

A narrow one is the sum of its two nearest images on the line, and a wide one is its Fourier
series. Switching at variance 1 keeps the relative error under 1e-8 for every σ.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from scipy.special import erfcx

from circssm_jax import randomness
from circssm_jax.circular.angles import TAU, signed
from circssm_jax.circular.elementary import cos_of_arc, inverse_root, polynomial

_NARROW = 1.0
_HARMONICS = 6
_IMAGES = 7

# erfc(z) = exp(-z²)·t·P(2t - 1) with t = 3/(3 + z), to a relative 1e-11 for z ≥ 0.
_ERFC_SERIES = np.polynomial.chebyshev.cheb2poly(
    np.polynomial.chebyshev.chebinterpolate(lambda u: erfcx(6 / (u + 1) - 3) * 2 / (u + 1), 14)
)[::-1].tolist()


@jax.jit
def _erfc(z: Array) -> Array:
    """A third of the code and the time of XLA's own."""
    t = 3 / (3 + jnp.abs(z))
    tail = polynomial(_ERFC_SERIES, 2 * t - 1) * t * jnp.exp(-z * z)
    return jnp.where(z < 0, 2 - tail, tail)


def _fourier_series(arc: Array, weights: Sequence[Any], variances: Sequence[Array]) -> Array:
    """The sum of weighted components, by Clenshaw's recurrence."""
    amplitudes: list[Any] = [0] * _HARMONICS
    for weight, variance in zip(weights, variances, strict=True):
        # The bound keeps XLA from turning each power into an exponential of its own.
        decay = jnp.minimum(jnp.exp(-0.5 * variance), 1)
        amplitude, ratio, square = weight, decay, decay * decay
        for harmonic in range(_HARMONICS):
            amplitude, ratio = amplitude * ratio, ratio * square
            amplitudes[harmonic] += amplitude
    cos = cos_of_arc(arc)
    current, later = amplitudes[-1], 0
    for amplitude in amplitudes[-2::-1]:
        current, later = amplitude + 2 * cos * current - later, current
    return (0.5 * sum(weights) + cos * current - later) * (1 / math.pi)


@functools.partial(jax.jit, static_argnames="weights")
def mixture_density(
    residual: Array, weights: tuple[float, ...], variances: Array, width: Array | None = None
) -> Array:
    """The density per radian of a mixture whose variances lie along their first axis.

    With a `width`, it is the mean density over the arc that rounds to the reading.
    """
    arc = jnp.abs(signed(residual))
    narrow = variances < _NARROW
    # Everywhere but in the nearest image, rounding acts by adding its variance.
    blurred = variances if width is None else variances + width**2 / 12
    wide = [jnp.where(narrow[c], 0, weight) for c, weight in enumerate(weights)]
    total = _fourier_series(arc, wide, list(blurred))
    sharpness, slope = inverse_root(2 * blurred), inverse_root(2 * variances)
    for c, weight in enumerate(weights):
        images = jnp.exp(-(((TAU - arc) * sharpness[c]) ** 2))
        if width is None:
            images += jnp.exp(-((arc * sharpness[c]) ** 2))
        density = images * sharpness[c] * (1 / math.sqrt(math.pi))
        if width is not None:
            half = jnp.maximum(slope[c] * width / 2, 0.002)  # or else the difference cancels
            middle = arc * slope[c]
            density += slope[c] / (4 * half) * (_erfc(middle - half) - _erfc(middle + half))
        total += jnp.where(narrow[c], weight * density, 0)
    return total


@jax.jit
def wide_density(residual: Array, variance: Array | float) -> Array:
    """The density per radian, for a variance of 1 or more."""
    return _fourier_series(jnp.abs(signed(residual)), [1.0], [jnp.asarray(variance)])


@jax.jit
def log_density(residual: Array, variance: Array | float) -> Array:
    """The log density per radian, which stays finite however far out the residual is."""
    arc, variance = jnp.abs(signed(jnp.asarray(residual))), jnp.asarray(variance)
    far_image = jnp.log1p(jnp.exp(-TAU * (math.pi - arc) / variance))
    narrow = far_image - 0.5 * (arc**2 / variance + jnp.log(TAU * variance))
    wide = wide_density(arc, jnp.maximum(variance, _NARROW))
    return jnp.where(variance < _NARROW, narrow, jnp.log(wide))


@jax.jit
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
    wide = jnp.round((deviation * randomness.normal(normal_key, nearest.shape) - nearest) / TAU)
    return nearest + TAU * jnp.where(variance < 100, narrow, wide)


@jax.jit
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
