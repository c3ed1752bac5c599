"""The Gaussian part of a regression, solved at a cost linear in T.

Once its noise is straightened, a regression is linear in β and the knots. A Kalman filter
over (β, the knots in the window) computes the Cholesky factor of the outputs' covariance in
innovations form, one row a step. The factor gives the marginal likelihood, and one pass back
through it gives a joint draw of β and both paths.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax import randomness, recursions
from circssm_jax.model import knots
from circssm_jax.model.noise import chosen_variance, straighten
from circssm_jax.model.regression import (
    Curve,
    Parameters,
    Regression,
    gp_basis,
    mean_at,
    noise_variances,
    wave,
)


class System(NamedTuple):
    """output[t] = loading[t] · state[t] + noise, where the state is standard normal."""

    loading: Array  # (T, d): on standardised β, then the window of a, then that of b
    kept: Array  # (T, d): 0 where a slot takes a new knot after this step, else 1
    variance: Array  # (T,)
    knot: Array  # (T, WINDOW): the knot in each slot


class Factor(NamedTuple):
    """The Cholesky factor of the outputs' covariance, and the outputs' innovations."""

    gain: Array  # (T, d)
    variance: Array  # (T,)
    innovation: Array  # (T,)


def _spread(values: Array, columns: np.ndarray) -> Array:
    """`values[:, columns]`, with 0 for a column out of range.

    As a product this keeps XLA from recomputing `values` for every element that uses them.
    """
    choice = np.arange(values.shape[1])[:, None] == columns
    return jnp.matmul(values, choice.astype(values.dtype), precision="highest")


def _carried(regression: Regression, inputs: Array, carriers: np.ndarray) -> Array:
    """For each of `carriers`, a column of its wave in z, times the pace."""
    waves = jnp.stack([wave(carrier, inputs) for carrier in range(carriers.max() + 1)], 1)
    return _spread(regression.pace[:, None] * waves, carriers)


def design(regression: Regression, inputs: Array) -> Array:
    """(T, p): the rows h(t, z)."""
    return regression.features * _carried(regression, inputs, regression.carriers.argmax(axis=1))


def _system(
    regression: Regression, log_scales: Array, inputs: Array, variance: Array, seen: Array
) -> System:
    """The linear system. Steps not `seen` load on nothing and have unit variance."""
    carriers, sizes = regression.carriers.argmax(axis=1), regression.features * regression.beta_sd
    kept, index = jnp.ones_like(sizes), jnp.zeros((len(inputs), 0), jnp.int32)
    if regression.form.gp:
        index, weight = gp_basis(regression, log_scales)
        slots = np.append(np.full(len(carriers), -1), np.tile(np.arange(knots.WINDOW), 2))
        carriers = np.append(carriers, np.repeat([1, 2], knots.WINDOW))
        sizes = _spread(sizes, np.arange(len(slots))) + _spread(weight, slots)
        kept = 1 - _spread((index != jnp.roll(index, -1, axis=0)).astype(sizes.dtype), slots)
    loading = sizes * _carried(regression, inputs, carriers) * seen[:, None]
    return System(loading, kept, jnp.where(seen, variance, 1), index)


class Line(NamedTuple):
    """An equation's outputs once its noise is straightened."""

    outputs: Array  # unwrapped and unrounded
    component: Array


def straightened(
    key: Array, regression: Regression, curve: Curve, inputs: Array, outputs: Array
) -> Line:
    """Draw the wraps, rounding errors and noise components."""
    mean = mean_at(regression.form, curve, inputs)
    residual, component = straighten(key, regression, curve.variances, outputs - mean)
    return Line(mean + residual, component)


def solve(
    regression: Regression, log_scales: Array, inputs: Array, line: Line, counts: Array
) -> tuple[System, Factor]:
    """Set up and factorise the linear system for straightened outputs."""
    variance = chosen_variance(noise_variances(regression, log_scales), line.component)
    linear = _system(regression, log_scales, inputs, variance, counts)
    prior_mean = (design(regression, inputs) * regression.beta_mean).sum(axis=1)
    centred = line.outputs - regression.form.degree * inputs - prior_mean
    rows = (linear.loading, linear.kept, linear.variance, jnp.where(counts, centred, 0))
    return linear, Factor(*recursions.kalman(*rows, parallel=regression.form.parallel))


def log_marginal(factor: Factor) -> Array:
    """The outputs' log density with β and the paths integrated out, up to a constant."""
    return -0.5 * (factor.innovation**2 / factor.variance + jnp.log(factor.variance)).sum()


def draw(
    key: Array,
    regression: Regression,
    parameters: Parameters,
    system: System,
    factor: Factor,
    *,
    rebound: float = 0.0,
) -> Parameters:
    """Draw β and the knots from their conditional, by correcting a draw from the prior.

    With a `rebound` the draw is overrelaxed: its correlation with `parameters`, which must follow
    the same conditional, is minus that.
    """
    steps, terms = regression.features.shape
    normals = randomness.normal(key, (terms + steps + parameters.knots.size,))
    normals *= math.sqrt(1 - rebound**2)
    beta, noise, flat_knots = jnp.split(normals, [terms, terms + steps])
    new_knots = flat_knots.reshape(parameters.knots.shape)
    simulated = jnp.matmul(system.loading[:, :terms], beta, precision="highest")
    simulated += jnp.sqrt(system.variance) * noise
    if regression.form.gp:
        on_knots = system.loading[:, terms:].reshape(steps, 2, knots.WINDOW).swapaxes(1, 2)
        in_window = jnp.concatenate([path[system.knot] for path in new_knots.T], axis=1)
        simulated += jnp.einsum(
            "tk,tk->t", system.loading[:, terms:], in_window, precision="highest"
        )
    substitute = functools.partial(recursions.substitute, parallel=regression.form.parallel)
    mismatch = (1 + rebound) * factor.innovation
    mismatch -= substitute(system.loading, factor.gain, system.kept, simulated)
    scaled = mismatch / factor.variance
    solved = substitute(factor.gain, system.loading, system.kept, scaled, reverse=True)
    beta += jnp.matmul(solved, system.loading[:, :terms], precision="highest")
    if regression.form.gp:
        new_knots = new_knots.at[system.knot].add(on_knots * solved[:, None, None])
    beta = regression.beta_mean + regression.beta_sd * beta
    if rebound:
        beta -= rebound * (parameters.beta - regression.beta_mean)
        new_knots -= rebound * parameters.knots
    return parameters._replace(beta=beta, knots=new_knots)
