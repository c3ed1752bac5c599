"""Running a model forward: from its prior, or on from the end of a posterior draw."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.circular import von_mises
from circssm_jax.circular.angles import wrap
from circssm_jax.model import knots, volatility
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import (
    Curve,
    Form,
    Parameters,
    Regression,
    curve_of,
    mean_at,
    sample_noise,
    sample_parameters,
)


class Position(NamedTuple):
    """Every unknown of the model."""

    x: Array  # (T + 1,): x_0, ..., x_T
    observation: Parameters
    evolution: Parameters
    volatility: Array  # (T,), or empty

    @property
    def parameters(self) -> tuple[Parameters, Parameters]:
        """The observation's, then the evolution's."""
        return self.observation, self.evolution

    @property
    def log_scales(self) -> Array:
        """(2, 4): both equations' log scales."""
        return jnp.stack([self.observation.log_scales, self.evolution.log_scales], axis=-2)

    def replace(self, equation: int, parameters: Parameters) -> "Position":
        """A copy with new parameters for equation 0 (observation) or 1 (evolution)."""
        if equation == 0:
            return self._replace(observation=parameters)
        return self._replace(evolution=parameters)

    def with_log_scales(self, log_scales: Array) -> "Position":
        """A copy with new log scales, (2, 4)."""
        observation = self.observation._replace(log_scales=log_scales[0])
        evolution = self.evolution._replace(log_scales=log_scales[1])
        return self._replace(observation=observation, evolution=evolution)


class Future(NamedTuple):
    """One simulated future, and the normal mixture from which each y was drawn."""

    x: Array  # (H,)
    y: Array  # (H,)
    mean: Array  # (H,)
    variances: Array  # (H, components)


def _evolve(key: Array, form: Form, curve: Curve, start: Array) -> tuple[Array, Array]:
    """The states after `start`, and the mean from which each was drawn."""

    def step(state: Array, row: tuple[Curve, Array]) -> tuple[Array, tuple[Array, Array]]:
        mean = mean_at(form, row[0], state)
        state = wrap(mean + row[1])
        return state, (state, mean)

    rows = (jax.tree.map(jnp.transpose, curve.spelled_out()), sample_noise(key, form, curve))
    return jax.lax.scan(step, start, rows)[1]


def observe(key: Array, regression: Regression, curve: Curve, states: Array) -> Array:
    """Draw a reading of each state."""
    form = regression.form
    noise_key, rounding_key = jax.random.split(key)
    exact = mean_at(form, curve, states) + sample_noise(noise_key, form, curve)
    # The marks of the scale may lie anywhere, so the rounding error is uniform.
    error = regression.rounding * (jax.random.uniform(rounding_key, exact.shape) - 0.5)
    return wrap(exact + error)


def sample_prior(key: Array, problem: Problem) -> tuple[Position, Array]:
    """Draw every unknown, and the readings, from the prior."""
    keys = jax.random.split(key, 6)
    spells = volatility.sample(keys[5], problem)
    problem = volatility.given(problem, spells)
    observation = sample_parameters(keys[0], problem.observation)
    evolution = sample_parameters(keys[1], problem.evolution)
    x0 = von_mises.sample(keys[2], problem.x0_mean, problem.x0_concentration)
    x, _ = _evolve(keys[3], problem.evolution.form, curve_of(problem.evolution, evolution), x0)
    y = observe(keys[4], problem.observation, curve_of(problem.observation, observation), x)
    return Position(jnp.append(x0, x), observation, evolution, spells), y


def sample_future(key: Array, ahead: Problem, end: Position) -> Future:
    """Continue one draw. `ahead` begins at the draw's last step.

    `end` holds the last state and volatility alone, and of the knots only the last window.
    """
    keys = jax.random.split(key, 5)
    ahead = volatility.given(ahead, volatility.sample(keys[4], ahead, end.volatility))

    def continued(key: Array, regression: Regression, parameters: Parameters) -> Curve:
        if regression.form.gp:
            count = knots.knot_count(len(regression.times), regression.form.regular)
            fresh = jax.random.normal(key, (count - knots.WINDOW, 2))
            parameters = parameters._replace(knots=jnp.concatenate([parameters.knots, fresh]))
        curve = curve_of(regression, parameters).spelled_out()
        return jax.tree.map(lambda values: values[..., 1:], curve)

    reading = continued(keys[0], ahead.observation, end.observation)
    motion = continued(keys[1], ahead.evolution, end.evolution)
    x, expected = _evolve(keys[2], ahead.evolution.form, motion, end.x)
    y = observe(keys[3], ahead.observation, reading, x)
    if not ahead.anchored:
        return Future(x, y, mean_at(ahead.observation.form, reading, x), reading.variances.T)
    # Both noises of the last step add, which gives smooth tails however small σ_ε is.
    variances = (reading.variances[:, None] + motion.variances).reshape(-1, len(x))
    return Future(x, y, ahead.observation.form.degree * expected, variances.T)


def future_weights(ahead: Problem) -> np.ndarray:
    """The weights of the components in `Future.variances`."""
    weights = np.array(ahead.observation.form.weights)
    return np.outer(weights, ahead.evolution.form.weights).ravel() if ahead.anchored else weights


def study_series(rng: np.random.Generator, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The states and readings of the paper's simulation study (its section 4.1).

    The paper gives no x_0; it is drawn from the prior that the paper fits.
    """
    state = wrap(rng.vonmises(np.pi, 1 / 3))
    state_noise, reading_noise = 0.1 * rng.standard_normal((length, 2)).T
    x = np.empty(length)
    for t in range(1, length + 1):
        drift = 0.5 * state / (1 + state**2) + 0.2 * np.cos(1.2 * (t - 2))
        state = x[t - 1] = wrap(state + drift + state_noise[t - 1])
    return x, wrap(-np.tan(x) + np.tan(x) ** 2 / 20 + reading_noise)
