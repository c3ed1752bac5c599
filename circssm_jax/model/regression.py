"""The wrapped Gaussian-process regression, which is both observation and evolution.

As cos(z - z') = cos z cos z' + sin z sin z', the paper's process is exactly
h(t, z)'β + a(t) cos z + b(t) sin z with independent paths a and b. Given the parameters, the
mean at each step is therefore a `Curve` in z with three coefficients.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.circular import elementary, wrapped_normal
from circssm_jax.circular.angles import TAU
from circssm_jax.model import knots, scales
from circssm_jax.model.equation import Equation
from circssm_jax.model.scales import AMPLITUDE, NOISE, TAILS, TIME_SCALE, ScalePrior
from circssm_jax.model.timeline import Timeline

# Three normals, and a rare wild value: a normal so wide that it is uniform to 1e-10. Without
# that, one jump after a vane has been stuck would set the scale of all the noise.
TAIL_WEIGHTS = (0.45, 0.45, 0.099, 0.001)
_TAIL_POWERS = (-1, 0, 1)
_WILD_VARIANCE = 50.0


class Form(NamedTuple):
    """What about a regression shapes its compiled code. Everything else is data."""

    degree: int
    gp: bool
    tied: bool  # one σ sets both the amplitude and the time scale
    heavy: bool
    rounded: bool
    regular: bool
    learned: tuple[bool, ...]
    trend: bool  # the slope is free, and aliased
    bare: bool  # the mean is degree·z and nothing else

    @property
    def aliased(self) -> tuple[bool, bool]:
        """Whether adding 2π to the intercept, and to the slope, changes nothing."""
        return self.regular or self.degree != 1, self.regular

    @property
    def weights(self) -> tuple[float, ...]:
        """The weights of the noise's normal components."""
        return TAIL_WEIGHTS if self.heavy else (1.0,)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Regression:
    """One equation laid over T steps."""

    form: Form = dataclasses.field(metadata={"static": True})
    times: Array  # (T,)
    features: Array  # (T, p): each coefficient's function of time
    pace: Array  # (T,): what multiplies the mean's terms, the step length for a drift
    span: Array  # (T,), or (1,) if constant: what multiplies the noise variance
    beta_mean: Array  # (p,)
    beta_sd: Array  # (p,)
    scale_prior: ScalePrior
    rounding: Array

    @property
    def carriers(self) -> np.ndarray:
        """(p, 3): whether each coefficient multiplies 1, cos z or sin z."""
        added = (self.features.shape[-1] - 4) // 3
        return np.eye(3)[[0, 0, 1, 2] + [0, 1, 2] * added]

    def given_beta(self, beta: Array) -> "Regression":
        """The regression with its coefficients fixed."""
        return dataclasses.replace(self, beta_mean=beta, beta_sd=jnp.zeros_like(beta))


class Parameters(NamedTuple):
    """The unknowns of one regression."""

    beta: Array  # (p,)
    knots: Array  # (count, 2), standard normal a priori
    log_scales: Array  # noise, amplitude, time scale, tails


class Curve(NamedTuple):
    """At each step, output ~ degree·z + offset + cos·cos z + sin·sin z + noise."""

    offset: Array  # (T,)
    cos: Array  # (T,)
    sin: Array  # (T,)
    variances: Array  # (components, T), or (components, 1) if constant

    def spelled_out(self) -> "Curve":
        """The curve with variances for every step."""
        shape = (len(self.variances), len(self.offset))
        return self._replace(variances=jnp.broadcast_to(self.variances, shape))


def lay_regression(
    equation: Equation, timeline: Timeline, *, evolves: bool, rounding: float = 0.0
) -> Regression:
    """The arrays of `equation` over `timeline`. An evolution scales with the step length."""
    times, values = timeline.times, timeline.covariates
    angles = [TAU * times / period for period in equation.periods]
    angles += [values[name] for name in equation.circular_covariates]
    added = [wave(angle) for angle in angles for wave in (np.cos, np.sin)]
    added += [values[name] for name in equation.covariates]
    ones = np.ones_like(times)
    features = np.stack([ones, times, ones, ones, *(f for f in added for _ in range(3))], axis=1)
    span = ones  # SMC blurs single readings
    if evolves:
        span = ones[:1] if timeline.regular else np.diff(times, prepend=times[0] - 1)
    mean, sd = np.array([(prior.mean, prior.sd) for prior in equation.coefficients]).T
    gp = equation.amplitude is not None
    form = Form(
        degree=equation.degree,
        gp=gp,
        tied=gp and equation.time_scale is None,
        heavy=equation.tails is not None,
        rounded=rounding > 0,
        regular=timeline.regular,
        learned=equation.learned,
        trend=timeline.regular and equation.trend.sd > 0,
        bare=not (gp or mean.any() or sd.any()),
    )
    pace = ones * span if equation.degree == 1 else ones
    arrays = (times, features, pace, span, mean, sd, scales.scale_prior(equation), rounding)
    return Regression(form, *jax.tree.map(np.asarray, arrays))


def sample_parameters(key: Array, regression: Regression) -> Parameters:
    """Draw from the prior."""
    form = regression.form
    count = knots.knot_count(len(regression.times), form.regular) if form.gp else 0
    normal_key, scale_key = jax.random.split(key)
    terms = len(regression.beta_mean)
    normals = jax.random.normal(normal_key, (terms + 2 * count,))
    log_scales = regression.scale_prior.centre
    if any(form.learned):
        log_scales = scales.sample(scale_key, regression.scale_prior)
    beta = regression.beta_mean + regression.beta_sd * normals[:terms]
    return Parameters(beta, normals[terms:].reshape(count, 2), log_scales)


def time_scale(regression: Regression, log_scales: Array) -> Array:
    """ℓ in the paths' correlation exp(-Δt²/2ℓ²)."""
    if regression.form.tied:
        return math.sqrt(0.5) * jnp.exp(-2 * log_scales[AMPLITUDE])
    return jnp.exp(log_scales[TIME_SCALE])


def gp_basis(regression: Regression, log_scales: Array) -> knots.Basis:
    """The basis of the paths, scaled by their amplitude."""
    amplitude, scale = jnp.exp(log_scales[AMPLITUDE]), time_scale(regression, log_scales)
    index, weight, white = knots.basis(regression.times, scale, regression.form.regular)
    return knots.Basis(index, amplitude * weight, amplitude**2 * white)


def noise_variances(regression: Regression, log_scales: Array) -> Array:
    """The noise components' variances, with the white part of the GP folded in."""
    form = regression.form
    log_ratio = jax.nn.softplus(log_scales[TAILS])
    powers = np.array(_TAIL_POWERS if form.heavy else (0,))
    variances = jnp.exp(2 * (log_scales[NOISE] + powers * log_ratio))[:, None] * regression.span
    if form.gp:
        variances += gp_basis(regression, log_scales).white
    if form.heavy:
        variances = jnp.concatenate([variances, jnp.full_like(variances[:1], _WILD_VARIANCE)])
    return variances


def gp_paths(regression: Regression, parameters: Parameters) -> Array:
    """(T, 2): a(t) and b(t), without their white part."""
    if not regression.form.gp:
        return jnp.zeros((len(regression.times), 2))
    return knots.evaluate(gp_basis(regression, parameters.log_scales), parameters.knots)


def curve_from_paths(regression: Regression, beta: Array, paths: Array, log_scales: Array) -> Curve:
    """The curve for given coefficients and paths."""
    offset, cos, sin = (regression.features * beta * regression.carriers.T[:, None]).sum(axis=2)
    pace = regression.pace
    variances = noise_variances(regression, log_scales)
    return Curve(pace * offset, pace * (cos + paths[:, 0]), pace * (sin + paths[:, 1]), variances)


def curve_of(regression: Regression, parameters: Parameters) -> Curve:
    """The curve for given parameters."""
    paths = gp_paths(regression, parameters)
    return curve_from_paths(regression, parameters.beta, paths, parameters.log_scales)


def mean_at(form: Form, curve: Curve, inputs: Array) -> Array:
    """The unwrapped mean output. The last axis of `inputs` is time."""
    if form.bare:
        return form.degree * inputs
    bend = curve.cos * elementary.cos(inputs) + curve.sin * elementary.sin(inputs)
    return form.degree * inputs + curve.offset + bend


def density_floor(like: Array) -> float:
    """What is added to densities so that a product of two cannot underflow."""
    return 1e-150 if like.dtype == jnp.float64 else 1e-18


def _mixture(
    regression: Regression, weights: tuple[float, ...], variances: Array, residual: Array
) -> Array:
    width = regression.rounding if regression.form.rounded else None
    return wrapped_normal.mixture_density(residual, weights, variances, width)


def noise_density(regression: Regression, variances: Array, residual: Array) -> Array:
    """The density of the noise, with wraps, components and rounding summed out."""
    weights = regression.form.weights
    if regression.form.heavy:
        return _mixture(regression, weights[:-1], variances[:-1], residual) + weights[-1] / TAU
    return _mixture(regression, weights, variances, residual) + density_floor(residual)


def output_density(regression: Regression, curve: Curve, inputs: Array, outputs: Array) -> Array:
    """The density of `outputs` given `inputs`. Their last axis is time."""
    residual = outputs - mean_at(regression.form, curve, inputs)
    return noise_density(regression, curve.variances, residual)


def straighten(
    key: Array, regression: Regression, variances: Array, residual: Array
) -> tuple[Array, Array]:
    """Draw what makes the noise plain Gaussian: its component, wraps and rounding error.

    Returns the residual on the line and the component, at each step.
    """
    component_key, wrap_key, rounding_key = jax.random.split(key, 3)
    component = jnp.zeros(residual.shape, int)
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
    return sd * jax.random.normal(normal_key, sd.shape)
