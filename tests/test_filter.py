"""The grid filter against brute force, and against the sampler."""

import dataclasses
import itertools

import numpy as np
import pytest

import circssm_jax as cs
from circssm_jax.circular import grids, summaries
from circssm_jax.filtering import hmm, passes
from circssm_jax.running.batch import call
from tests import reference

TAU = 2 * np.pi
Y = np.array([6.1, 0.2, np.nan, 0.9, 0.4])
TIMES = np.array([1, 2, 3, 4.4, 5.4])
BENT = cs.Model(
    cs.Equation(0.25, degree=1, intercept=0.3, sin=0.2),
    cs.Equation(0.3, degree=1, intercept=0.1, cos=-0.3),
    x0_mean=1,
    x0_concentration=2,
)


def brute_force(y, spans, cells=200):
    """The likelihood and (step, cell) smoothed states of `BENT`, by plain matrix products."""
    grid = np.arange(cells) * TAU / cells
    reading = reference.wrapped_normal(y[:, None] - grid - 0.3 - 0.2 * np.sin(grid), 0.25)
    steps = [
        np.nan_to_num(own, nan=1.0)[:, None]
        * reference.wrapped_normal(
            grid[:, None] - grid - span * (0.1 - 0.3 * np.cos(grid)), 0.3 * span**0.5
        )
        * (TAU / cells)
        for own, span in zip(reading, spans, strict=True)
    ]
    first = np.exp(2 * np.cos(grid - 1))
    ahead = list(itertools.accumulate(steps, lambda v, m: m @ v, initial=first / first.sum()))[1:]
    behind = list(itertools.accumulate(steps[:0:-1], lambda v, m: v @ m, initial=np.ones(cells)))
    joint = np.array(ahead) * behind[::-1]
    return np.log(joint[0].sum()), joint / joint[0].sum()


def moments(density):
    return density @ np.exp(1j * grids.centres(density.shape[-1])) / density.sum(axis=-1)


@pytest.mark.parametrize("parallel", [False, True])
def test_likelihood_states_and_forecasts_match_brute_force(parallel):
    tracker = cs.train(cs.Series(Y, TIMES), BENT, parallel_in_time=parallel)
    spans = np.diff(TIMES, prepend=0)
    likelihood, states = brute_force(Y, spans)
    assert tracker.log_likelihood == pytest.approx(likelihood, abs=1e-4)
    np.testing.assert_allclose(moments(tracker.density().to_numpy()), moments(states), atol=2e-4)
    forecast = tracker.forecast(2)
    for angle in (0.5, 2.0, 6.32):
        later = ([angle, np.nan], [np.nan, angle])
        expected = [brute_force(np.r_[Y, y], np.r_[spans, 1, 1])[0] - likelihood for y in later]
        np.testing.assert_allclose(forecast.log_density([angle] * 2), expected, atol=0.02)
    for draws, density in ((forecast.y, forecast.density()), (forecast.x, forecast.density("x"))):
        assert np.abs(summaries.resultant(draws, (0, 1)) - moments(density)).max() < 0.06
    paths = tracker.to_arviz(draws=2000).posterior["x"].to_numpy()
    assert np.abs(summaries.resultant(paths, (0, 1)) - moments(states)).max() < 0.03


def test_the_sampler_agrees_on_a_model_that_both_take():
    model = dataclasses.replace(
        BENT, evolution=cs.Equation(0.3, degree=1, cos=-0.3, tails=1), rounding=0.3
    )
    fit, tracker = cs.fit(Y, model, draws=3000), cs.train(Y, model)
    x = fit.posterior["x"].to_numpy()
    exact = moments(tracker.density().to_numpy())
    for values, expected in ((np.cos(x), exact.real), (np.sin(x), exact.imag)):
        error = values.std(axis=(0, 1)) / np.sqrt(cs.mixing(values)[1])
        assert (np.abs(values.mean(axis=(0, 1)) - expected) < 4 * error).all()
    forecasts = [moments(result.forecast(3).density()) for result in (fit, tracker)]
    np.testing.assert_allclose(*forecasts, atol=0.02)


def test_learned_habits_are_a_markov_chain_that_is_filtered_exactly(tracker):
    trained, inputs = tracker._trained, tracker._smoothed.inputs
    part, cells = inputs.take(np.arange(300, 308)), trained.grid.cells

    def matrix(step):
        """Each cell's own next step, one at a time."""
        columns = [
            call(
                passes.forward,
                trained.grid,
                trained.transitions(part, np.full(8, step)),
                np.ones((8, cells)),
                starts,
            )
            for starts in np.eye(cells).reshape(-1, 8, cells)
        ]
        return np.concatenate(columns).T

    moves, (weights, _) = (
        [matrix(step) for step in range(8)],
        trained.chain(part).emissions(np.arange(8)),
    )
    np.testing.assert_allclose(np.sum(moves, axis=1), 1, atol=1e-9)
    steps = [own[:, None] * move for own, move in zip(weights, moves, strict=True)]
    ahead = list(itertools.accumulate(steps, lambda v, m: m @ v, initial=trained.first_belief()))[
        1:
    ]
    behind = list(itertools.accumulate(steps[:0:-1], lambda v, m: v @ m, initial=np.ones(cells)))
    joint = np.array(ahead) * behind[::-1]
    parallel = dataclasses.replace(trained, grid=passes.Grid(cells, True))
    for own in (trained, parallel):
        np.testing.assert_allclose(hmm.smoothed(own.chain(part)), joint / joint[0].sum(), atol=1e-9)


@pytest.mark.slow
def test_data_simulated_from_a_trained_model_give_its_coefficients_back():
    def model(noise, step, **terms):
        return cs.Model(
            cs.Equation(noise, degree=1), cs.Equation(step, degree=1, **terms), x0_concentration=0
        )

    truth = cs.simulate(model(0.15, 0.25, intercept=0.05, cos=-0.2, sin=0.1), 4000)
    free = model(
        *[cs.LogNormal(0.3, 1)] * 2, **dict.fromkeys(("intercept", "cos", "sin"), cs.Normal(0, 0.3))
    )
    first = cs.train(truth.series, free)
    again = cs.simulate(first, 4000, seed=1)
    for simulation, tracker in ((truth, first), (again, cs.train(again.series, free))):
        assert tracker.converged
        for name, value in tracker.parameters.items():
            np.testing.assert_allclose(value, simulation.parameters[name], atol=0.035)
