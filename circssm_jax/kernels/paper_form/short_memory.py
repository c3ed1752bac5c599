"""A stand-in for an equation's paths a and b that is cheap enough for every particle to carry.

A decay and a damped wave together match the correlation exp(-Δt²/2ℓ²) closely. Such a sum has a
Cholesky factor that is built row by row from a small matrix (Foreman-Mackey, Agol, Ambikasaran
and Angus, 2017): here 6 × 6 for both paths, where the solver's knots need 20 × 20.

Arrays have the equations on their first axis, and the particles on their last.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.circular import elementary
from circssm_jax.model.regression import Regression, time_scale
from circssm_jax.model.scales import AMPLITUDE
from circssm_jax.xla import held

# The decay, the wave's cosine and its sine, for time in units of ℓ. Fitted by least squares to the
# spectrum, relative to it plus a noise of 0.01, and held above 0. The error is then 4% on average.
_SIZES = np.array([1.05346, -0.05346, 0.52903])
_DAMPING = np.array([0.9483, 0.98701, 0.98701])
_FREQUENCY = 1.73273
_RANK = len(_SIZES)


class Recursion(NamedTuple):
    """At each step, how the memory is read, written to, and faded before the next."""

    read: Array  # (T, _RANK)
    write: Array  # (T, _RANK)
    fade: Array  # (T, 2·_RANK + 1): the last is 1, for the row of the mean
    variance: Array  # (T,): of either path


def terms_of(regression: Regression, log_scales: Array) -> Recursion:
    """One equation's terms for these scales."""
    times = regression.times[:, None] / time_scale(regression, log_scales)
    variance = regression.form.gp * jnp.exp(2 * log_scales[AMPLITUDE])
    write = elementary.cos(_FREQUENCY * times * np.array([0, 1, 1]) - np.array([0, 0, np.pi / 2]))
    decay, cos, sin = _SIZES
    turned = np.array([[decay, 0, 0], [0, cos, -sin], [0, sin, cos]])
    read = variance * (write[..., None] * turned).sum(axis=1)
    gaps = jnp.diff(times, axis=0, append=times[-1:])
    fade = jnp.exp(-np.r_[_DAMPING, _DAMPING, 0] * gaps)
    return Recursion(read, write, fade, jnp.full(len(times), variance))


def blank(equations: int, particles: int) -> Array:
    """The memory of no outputs: the explained covariance, and a last row for the mean."""
    return jnp.zeros((equations, 2 * _RANK + 1, 2 * _RANK, particles), jnp.float32)


def _read(values: Array, read: Array) -> Array:
    """Contract (equation, row, 2·_RANK, particle) to (equation, row, 2, particle)."""
    split = values.reshape(*values.shape[:2], 2, _RANK, -1)
    return held(sum(split[..., k, :] * read[:, k, None, None, None] for k in range(_RANK)))  # type: ignore[arg-type]


def recall(memory: Array, terms: Recursion) -> tuple[Array, Array]:
    """The memory as one step reads it, with the means of a and b last; and their covariance."""
    recalled = _read(memory, terms.read)
    explained = _read(recalled[:, :-1].swapaxes(1, 2), terms.read)
    prior = terms.variance[:, None, None, None] * np.eye(2, dtype=np.float32)[..., None]
    return recalled, prior - explained


def output(means: Array, covariance: Array, cos: Array, sin: Array) -> tuple[Array, Array]:
    """The mean and variance of a·cos + b·sin. The axes of a and b come just before the last."""
    (aa, ab), (_, bb) = jnp.moveaxis(covariance, (-3, -2), (0, 1))
    mean = means[..., 0, :] * cos + means[..., 1, :] * sin
    return mean, aa * cos**2 + ab * (2 * cos * sin) + bb * sin**2


def absorb(
    memory: Array, recalled: Array, terms: Recursion, waves: Array, miss: Array, precision: Array
) -> Array:
    """The memory after an output missed its mean, where `waves` are the input's cos and sin."""
    own = (waves[:, :, None] * terms.write[:, None, :, None]).reshape(len(memory), 2 * _RANK, -1)
    known = recalled[:, :-1, 0] * waves[:, :1] + recalled[:, :-1, 1] * waves[:, 1:]
    gain = held((own - known) * terms.fade[:, :-1, None])
    rows = held(jnp.concatenate([gain, miss[:, None]], axis=1) * precision[:, None])
    fade = terms.fade[:, :, None] * terms.fade[:, None, :-1]
    return memory * fade[..., None] + rows[:, :, None] * gain[:, None]
