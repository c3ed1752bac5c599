"""Running a model forward: from its prior, or on from the end of a posterior draw."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax import randomness, recursions
from circssm_jax.circular import von_mises
from circssm_jax.circular.angles import wrap
from circssm_jax.model import knots, volatility
from circssm_jax.model.noise import sample_noise
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import (
    EVOLUTION,
    Curve,
    Form,
    Parameters,
    Regression,
    curve_of,
    mean_at,
    sample_parameters,
)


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
    return recursions.iterate(step, start, rows)


def _channel_key(key: Array, regression: Regression) -> Array:
    return jax.random.fold_in(key, regression.form.slot) if regression.form.slot else key


def sample_parameters_of(keys: tuple[Array, Array], problem: Problem) -> list[Parameters]:
    """Draw each channel's parameters with the first key, and the evolution's with the second."""
    own = [sample_parameters(_channel_key(keys[0], r), r) for r, _, _ in problem.channels]
    return [*own, sample_parameters(keys[1], problem.evolution)]


def sample_readings(key: Array, position: Position, problem: Problem) -> tuple[Array, ...]:
    """Draw every channel's readings given the unknowns."""
    return tuple(
        one.sample(_channel_key(key, one.regression), curve_of(one.regression, own), position.x[1:])
        for one, own in zip(
            volatility.given(problem, position.volatility).channels, position.channels, strict=True
        )
    )


def sample_prior(key: Array, problem: Problem) -> tuple[Position, tuple[Array, ...]]:
    """Draw every unknown, and each channel's readings, from the prior."""
    keys = jax.random.split(key, 6)
    spells = volatility.sample(keys[5], problem)
    problem = volatility.given(problem, spells)
    parameters = sample_parameters_of((keys[0], keys[1]), problem)
    x0 = von_mises.sample(keys[2], problem.x0_mean, problem.x0_concentration)
    motion = curve_of(problem.evolution, parameters[EVOLUTION])
    x, _ = _evolve(keys[3], problem.evolution.form, motion, x0)
    position = Position.of(jnp.append(x0, x), parameters, spells)
    return position, sample_readings(keys[4], position, problem)


def sample_future(key: Array, ahead: Problem, end: Position) -> Future:
    """Continue one draw, for the one channel that `ahead` holds. It begins at the last step.

    `end` holds the last state and volatility alone, and of the knots only the last window.
    """
    keys = jax.random.split(key, 5)
    ahead = volatility.given(ahead, volatility.sample(keys[4], ahead, end.volatility))

    def continued(key: Array, regression: Regression, parameters: Parameters) -> Curve:
        if regression.form.gp:
            count = knots.knot_count(len(regression.times), regression.form.regular)
            fresh = randomness.normal(key, (count - knots.WINDOW, 2))
            parameters = parameters._replace(knots=jnp.concatenate([parameters.knots, fresh]))
        curve = curve_of(regression, parameters).spelled_out()
        return jax.tree.map(lambda values: values[..., 1:], curve)

    (channel,), (own,) = ahead.channels, end.channels
    regression = channel.regression
    reading = continued(_channel_key(keys[0], regression), regression, own)
    motion = continued(keys[1], ahead.evolution, end.evolution)
    x, expected = _evolve(keys[2], ahead.evolution.form, motion, end.x)
    y = channel.sample(_channel_key(keys[3], regression), reading, x)
    if not _noises_add(regression.form):
        return Future(x, y, mean_at(regression.form, reading, x), reading.variances.T)
    variances = (reading.variances[:, None] + motion.variances).reshape(-1, len(x))
    return Future(x, y, regression.form.degree * expected, variances.T)


def _noises_add(form: Form) -> bool:
    """Adding the last step's noise to the reading's gives smooth tails, however small σ_ε is."""
    return form.follows and form.bare


def future_weights(ahead: Problem) -> np.ndarray:
    """The weights of the components in `Future.variances`."""
    ((regression, _, _),) = ahead.channels
    weights = np.array(regression.form.weights)
    if _noises_add(regression.form):
        return np.outer(weights, ahead.evolution.form.weights).ravel()
    return weights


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
