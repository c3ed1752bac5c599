"""The wrapped Gaussian-process regression, which serves every channel and the evolution.

As cos(z - z') = cos z cos z' + sin z sin z', the paper's process is exactly
h(t, z)'β + a(t) cos z + b(t) sin z with independent paths a and b. Given the parameters, the
mean at each step is therefore a `Curve` in z with three coefficients.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax import randomness
from circssm_jax.circular import elementary
from circssm_jax.circular.angles import TAU
from circssm_jax.model import knots, scales
from circssm_jax.model.equation import Equation
from circssm_jax.model.events import Step
from circssm_jax.model.scales import AMPLITUDE, NOISE, TAILS, TIME_SCALE, ScalePrior
from circssm_jax.model.specification import channel_label
from circssm_jax.model.timeline import Timeline

# Three normals, and a rare wild value: a normal so wide that it is uniform to 1e-10. Without
# that, one jump after a vane has been stuck would set the scale of all the noise.
TAIL_WEIGHTS = (0.45, 0.45, 0.099, 0.001)
_TAIL_POWERS = (-1, 0, 1)
_WILD_VARIANCE = 50.0
_SLOWEST = 0.1  # speeds count as higher by this share of the usual one, so that calm is finite

EVOLUTION = -1
"""The evolution's slot, after those of the channels."""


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
    kind: str  # what the outputs are: a channel's kind, or "evolution"
    slot: int  # its place among a problem's regressions
    carriers: tuple[int, ...]  # which of 1, cos z, sin z, cos 2z, ... each coefficient multiplies
    parallel: bool = False  # whether recursions over time take their parallel form

    @property
    def label(self) -> str:
        """What the names of its unknowns end in: "f", "f2", ... for a channel, or "g"."""
        return "g" if self.slot == EVOLUTION else channel_label(self.slot)

    @property
    def wrapped(self) -> bool:
        """Whether the outputs are angles."""
        return self.kind not in ("linear", "count")

    @property
    def restless(self) -> bool:
        """Whether the volatility multiplies its noise."""
        return self.kind in ("angle", "evolution")

    @property
    def follows(self) -> bool:
        """Whether the output is ±z, give or take a bend."""
        return self.wrapped and self.degree != 0

    @property
    def aliased(self) -> tuple[bool, bool]:
        """Whether adding 2π to the intercept, and to the slope, changes nothing."""
        whole = self.regular or self.degree != 1 or self.slot != EVOLUTION
        return self.wrapped and whole, self.wrapped and self.regular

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
        """(p, waves): whether each coefficient multiplies 1, cos z, sin z, cos 2z and so on."""
        return np.eye(max(self.form.carriers) + 1)[list(self.form.carriers)]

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
    higher: Array  # (waves, T): the coefficients of cos 2z, sin 2z, cos 3z and so on

    def spelled_out(self) -> "Curve":
        """The curve with variances for every step."""
        shape = (len(self.variances), len(self.offset))
        return self._replace(variances=jnp.broadcast_to(self.variances, shape))


def log_speed(timeline: Timeline) -> np.ndarray:
    """The log of each step's speed over the usual one; 0 where it is not known."""
    return np.nan_to_num(np.log((timeline.speed + _SLOWEST) / (1 + _SLOWEST)))


def lay_regression(
    equation: Equation,
    timeline: Timeline,
    slot: int = EVOLUTION,
    kind: str = "evolution",
    rounding: float = 0.0,
    steps: Sequence[Step] = (),
) -> Regression:
    """The arrays of `equation` over `timeline`. An evolution scales with the step length."""
    times, values = timeline.times, timeline.covariates
    angles = [TAU * times / period for period in equation.periods]
    angles += [values[name] for name in equation.circular_covariates]
    added = [part(angle) for angle in angles for part in (np.cos, np.sin)]
    added += [values[name] for name in equation.covariates]
    ones = np.ones_like(times)
    higher = range(3, 2 * equation.harmonics + 1)
    columns = [ones, times, ones, ones, *(f for f in added for _ in range(3))]
    columns += [ones] * len(higher) + [ones * (times >= step.time) for step in steps]
    features = np.stack(columns, axis=1)
    span = np.exp(-2 * equation.speed_power * log_speed(timeline))
    if slot == EVOLUTION:
        span = ones[:1] if timeline.regular else np.diff(times, prepend=times[0] - 1)
    priors = (*equation.coefficients, *(step.size for step in steps))
    mean, sd = np.array([(prior.mean, prior.sd) for prior in priors]).T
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
        kind=kind,
        slot=slot,
        carriers=(0, 0, 1, 2, *(0, 1, 2) * len(added), *higher, *(0,) * len(steps)),
    )
    pace = ones * span if equation.degree == 1 and slot == EVOLUTION else ones
    arrays = (times, features, pace, span, mean, sd, scales.scale_prior(equation), rounding)
    return Regression(form, *jax.tree.map(np.asarray, arrays))


def sample_parameters(key: Array, regression: Regression) -> Parameters:
    """Draw from the prior."""
    form = regression.form
    count = knots.knot_count(len(regression.times), form.regular) if form.gp else 0
    normal_key, scale_key = jax.random.split(key)
    terms = len(regression.beta_mean)
    normals = randomness.normal(normal_key, (terms + 2 * count,))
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
    form = regression.form
    learned = form.learned[AMPLITUDE if form.tied else TIME_SCALE]
    index, weight = knots.basis(regression.times, scale, form.regular, learned)
    return knots.Basis(index, amplitude * weight)


def noise_variances(regression: Regression, log_scales: Array) -> Array:
    """The noise components' variances, with the white part of the GP folded in."""
    form = regression.form
    log_ratio = jnp.log1p(jnp.exp(log_scales[TAILS]))
    powers = np.array(_TAIL_POWERS if form.heavy else (0,))
    variances = jnp.exp(2 * (log_scales[NOISE] + powers * log_ratio))[:, None] * regression.span
    if form.gp:
        share = knots.white_share(time_scale(regression, log_scales), form.regular)
        variances += jnp.exp(2 * log_scales[AMPLITUDE]) * share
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
    waves = (regression.features * beta * regression.carriers.T[:, None]).sum(axis=2)
    pace = regression.pace
    cos, sin = pace * (waves[1] + paths[:, 0]), pace * (waves[2] + paths[:, 1])
    variances = noise_variances(regression, log_scales)
    return Curve(pace * waves[0], cos, sin, variances, pace * waves[3:])


def curve_of(regression: Regression, parameters: Parameters) -> Curve:
    """The curve for given parameters."""
    paths = gp_paths(regression, parameters)
    return curve_from_paths(regression, parameters.beta, paths, parameters.log_scales)


def wave(carrier: int, inputs: Array) -> Array:
    """One of 1, cos z, sin z, cos 2z and so on."""
    if carrier == 0:
        return jnp.ones_like(inputs)
    return (elementary.sin, elementary.cos)[carrier % 2]((carrier + 1) // 2 * inputs)


def mean_at(form: Form, curve: Curve, inputs: Array) -> Array:
    """The unwrapped mean output. The last axis of `inputs` is time."""
    if form.bare:
        return form.degree * inputs
    bend = curve.cos * elementary.cos(inputs) + curve.sin * elementary.sin(inputs)
    for place, coefficient in enumerate(curve.higher):
        bend += coefficient * wave(place + 3, inputs)
    return form.degree * inputs + curve.offset + bend
