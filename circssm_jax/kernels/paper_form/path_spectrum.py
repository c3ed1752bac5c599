"""A Gaussian sketch of the state path given the readings, frequency by frequency.

Were the readings a multiple of the state plus a stationary process, and the state stationary
too, the path's cosine coefficients would be independent normals. That is only roughly so, but
it tells a proposal how a change of the scales hands detail from one equation to the other.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from circssm_jax.circular import elementary
from circssm_jax.circular.angles import TAU
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import Regression, time_scale
from circssm_jax.model.scales import AMPLITUDE, NOISE

_LONGEST = 128  # a longer series is sketched over a random window
_WHITE_TIME_SCALE = 0.4  # the spectrum is flat below this, and three aliases would not show it


def size(problem: Problem) -> int:
    """The number of coefficients."""
    return min(problem.steps, _LONGEST)


class Window(NamedTuple):
    """An orthonormal cosine basis over some steps. The constant, and padding, have zero rows."""

    first: Array
    waves: Array  # (size, size): frequency by step
    frequencies: Array  # (size,)
    used: Array  # (size,)

    def analyse(self, values: Array) -> Array:
        """The coefficients of one value for each step of the series."""
        inside = jax.lax.dynamic_slice_in_dim(values, self.first, len(self.waves))
        return jnp.matmul(self.waves, inside, precision="highest")

    def synthesise(self, coefficients: Array, steps: int) -> Array:
        """The values with these coefficients, and zero outside the window."""
        inside = jnp.matmul(coefficients, self.waves, precision="highest")
        return jax.lax.dynamic_update_slice_in_dim(jnp.zeros(steps), inside, self.first, 0)


def choose_window(key: Array, problem: Problem) -> Window:
    """The whole series, or a stretch of a long one."""
    index = jnp.arange(size(problem))
    length = jnp.minimum(problem.length, len(index))
    first = (jax.random.uniform(key) * (problem.length - length + 1)).astype(jnp.int32)
    frequencies, inside = math.pi * index / length, index < length
    used = inside & (index > 0)
    waves = jnp.sqrt(2 / length) * elementary.cos(frequencies[:, None] * (index + 0.5))
    return Window(first, waves * (used[:, None] & inside), frequencies, used)


def _power(regression: Regression, log_scales: Array, frequencies: Array) -> Array:
    """The spectrum of an equation's noise and paths together."""
    noise = jnp.exp(2 * log_scales[NOISE])
    if not regression.form.gp:
        return jnp.full_like(frequencies, noise)
    scale = jnp.maximum(time_scale(regression, log_scales), _WHITE_TIME_SCALE)
    aliases = sum(jnp.exp(-0.5 * (scale * (frequencies + turn)) ** 2) for turn in (0, -TAU, TAU))
    return noise + jnp.exp(2 * log_scales[AMPLITUDE]) * scale * math.sqrt(TAU) * aliases


def moments(
    window: Window, readings: Array, gain: Array, log_scales: Array, problem: Problem
) -> tuple[Array, Array]:
    """The mean and sd of the path's coefficients, if `readings` are those of gain·x + the rest."""
    rest, shocks = (
        _power(regression, own, window.frequencies)
        for regression, own in zip(problem.regressions, log_scales, strict=True)
    )
    degree = problem.evolution.form.degree
    damping = 1 + degree**2 - 2 * degree * elementary.cos(window.frequencies)
    variance = jnp.where(window.used, 1 / (damping / shocks + gain**2 / rest), 1)
    return variance * gain * readings / rest, jnp.sqrt(variance)
