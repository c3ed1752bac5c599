"""The law of an output about its mean: wrapped, on the line, or a count."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, logsumexp

from circssm_jax import randomness
from circssm_jax.circular import elementary, wrapped_normal
from circssm_jax.circular.angles import TAU, wrap
from circssm_jax.circular.elementary import density_floor
from circssm_jax.model.regression import Curve, Form, Regression, mean_at
from circssm_jax.xla import held

_LARGEST_LOG_RATE = 20.0


def _mixture(
    regression: Regression, weights: tuple[float, ...], variances: Array, residual: Array
) -> Array:
    width = regression.rounding if regression.form.rounded else None
    return wrapped_normal.mixture_density(residual, weights, variances, width)


def noise_density(regression: Regression, variances: Array, residual: Array) -> Array:
    """The density of wrapped noise, with wraps, components and rounding summed out."""
    weights = regression.form.weights
    if regression.form.heavy:
        return _mixture(regression, weights[:-1], variances[:-1], residual) + weights[-1] / TAU
    return _mixture(regression, weights, variances, residual) + density_floor(residual)


def output_density(regression: Regression, curve: Curve, inputs: Array, outputs: Array) -> Array:
    """The density of angles `outputs` given `inputs`. Their last axis is time."""
    residual = outputs - mean_at(regression.form, curve, inputs)
    return noise_density(regression, curve.variances, residual)


def _on_the_line(form: Form, variances: Array, residual: Array) -> Array:
    """The log density of each weighted normal component, along a new first axis."""
    return jnp.stack(
        [
            np.log(weight) - 0.5 * (residual**2 / variance + jnp.log(TAU * variance))
            for weight, variance in zip(form.weights, variances, strict=True)
        ]
    )


def _negative_binomial(counts: Array, log_mean: Array, size: Array) -> Array:
    odds = jnp.minimum(log_mean, _LARGEST_LOG_RATE) - jnp.log(size)
    ways = gammaln(counts + size) - gammaln(size) - gammaln(counts + 1)
    return ways + counts * odds - (counts + size) * jax.nn.softplus(odds)


def log_density_about(
    regression: Regression, variances: Array, mean: Array, outputs: Array
) -> Array:
    """The log density of outputs of any kind about their mean. The last axis is time."""
    form = regression.form
    if form.kind == "count":
        return _negative_binomial(outputs, mean, 1 / variances[0])
    if form.kind == "linear":
        return logsumexp(_on_the_line(form, variances, outputs - mean), axis=0)
    return held(elementary.log(held(noise_density(regression, variances, outputs - mean))))


def straighten(
    key: Array, regression: Regression, variances: Array, residual: Array
) -> tuple[Array, Array]:
    """Draw what makes the noise plain Gaussian: its component, wraps and rounding error.

    Returns the residual on the line and the component, at each step.
    """
    component_key, wrap_key, rounding_key = jax.random.split(key, 3)
    component = jnp.zeros(residual.shape, int)
    if not regression.form.wrapped:
        shares = jax.nn.softmax(_on_the_line(regression.form, variances, residual), axis=0)
        uniform = jax.random.uniform(component_key, residual.shape)
        return residual, wrapped_normal.pick(uniform, shares)
    if regression.form.heavy:
        each = _mixture(regression, (1.0,), variances[None], residual)
        weights = np.array(regression.form.weights)[:, None] * each
        component = wrapped_normal.pick(jax.random.uniform(component_key, residual.shape), weights)
    variance = chosen_variance(variances, component)
    if not regression.form.rounded:
        return wrapped_normal.unwrap(wrap_key, residual, variance), component
    # Two images compete only where the noise is wide, and a cell then just adds its variance.
    width = regression.rounding
    unwrapped = wrapped_normal.unwrap(wrap_key, residual, variance + width**2 / 12)
    return wrapped_normal.unround(rounding_key, unwrapped, variance, width), component


def chosen_variance(variances: Array, component: Array) -> Array:
    """The variance of the given component at each step."""
    return jnp.where(component == jnp.arange(len(variances))[:, None], variances, 0).sum(axis=0)


def sample_noise(key: Array, form: Form, curve: Curve) -> Array:
    """Draw the noise on the line at each step."""
    component_key, normal_key = jax.random.split(key)
    uniform = jax.random.uniform(component_key, curve.offset.shape)
    component = wrapped_normal.pick(uniform, jnp.array(form.weights)[:, None])
    sd = jnp.sqrt(chosen_variance(curve.variances, component))
    return sd * randomness.normal(normal_key, sd.shape)


def sample_outputs(key: Array, regression: Regression, curve: Curve, inputs: Array) -> Array:
    """Draw an output for each input."""
    form = regression.form
    noise_key, second_key = jax.random.split(key)
    mean = mean_at(form, curve, inputs)
    if form.kind == "count":
        keys = jax.random.wrap_key_data(jax.random.bits(key, (2, 2), jnp.uint32))  # for `poisson`
        size = jnp.broadcast_to(1 / curve.variances[0], mean.shape)
        rate = jnp.exp(jnp.minimum(mean, _LARGEST_LOG_RATE)) * jax.random.gamma(keys[0], size)
        return jax.random.poisson(keys[1], rate / size).astype(mean.dtype)
    exact = mean + sample_noise(noise_key, form, curve)
    if not form.wrapped:
        return exact
    # The marks of the scale may lie anywhere, so the rounding error is uniform.
    return wrap(exact + regression.rounding * (jax.random.uniform(second_key, exact.shape) - 0.5))
