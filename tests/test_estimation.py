"""Both estimators of the scales against likelihoods computed by brute force."""

import numpy as np
import pytest
from scipy import optimize, stats

import circssm_jax as cs
from circssm_jax.model.problem import pose
from circssm_jax.model.timeline import lay_out
from circssm_jax.running.estimation import integrated_log_likelihood
from tests import reference

GUESS = cs.LogNormal(0.6, 1)
WALK = cs.Model(cs.Equation(GUESS, degree=1), cs.Equation(GUESS, degree=1), x0_concentration=0)


def shortfall(log_likelihood, estimates):
    """How far below its maximum the likelihood is at the estimates."""
    start = np.log(list(estimates))
    bounds = [np.log([0.05, 2])] * 2
    best = optimize.minimize(lambda u: -log_likelihood(*np.exp(u)), start, bounds=bounds)
    return -best.fun - log_likelihood(*estimates)


@pytest.mark.parametrize("method", ["ml", pytest.param("annealing", marks=pytest.mark.slow)])
def test_estimates_maximise_the_likelihood_of_a_random_walk(method):
    rng = np.random.default_rng(2)
    y = (np.cumsum(rng.normal(0, 0.3, 40)) + rng.normal(0, 0.3, 40)) % (2 * np.pi)
    estimates = cs.estimate_scales(y, WALK, method)

    def log_likelihood(sigma_eps, sigma_eta):
        return reference.random_walk_log_likelihood(y, sigma_eps, sigma_eta)

    assert shortfall(log_likelihood, estimates.values()) < 0.1
    assert shortfall(log_likelihood, (0.6, 0.6)) > 3
    assert WALK.with_scales(**estimates).learned_scales == ()


@pytest.mark.slow
def test_gradient_ascent_finds_the_scale_of_a_gaussian_process():
    """With the state held near 0, the readings are a plain Gaussian process."""
    model = cs.Model(cs.Equation(GUESS, amplitude=GUESS, intercept=3), cs.Equation(0.01))
    t = np.arange(40.0)

    def law(sigma_eps, sigma_f):
        covariance = sigma_f**2 * reference.c(sigma_f, t, 0 * t, t, 0 * t)
        return stats.multivariate_normal(np.full(40, 3), covariance + sigma_eps**2 * np.eye(40))

    y = law(0.15, 0.4).rvs(random_state=1)
    estimates = cs.estimate_scales(y, model, iterations=500)
    assert shortfall(lambda *scales: law(*scales).logpdf(y), estimates.values()) < 0.1


def test_the_papers_integrated_likelihood():
    y = np.array([1.0, 1.4, 0.9, 2.0])
    model = cs.Model.preset("wind", sigma_f=0.6, sigma_eps=0.5)
    problem = pose(model, lay_out(cs.Series(y), model))
    log_scales = np.array([regression.scale_prior.centre for regression in problem.regressions])
    value, effective = integrated_log_likelihood(problem, log_scales, 60_000, 0)
    expected = np.log(reference.importance_sample(model, y)[1].mean())
    assert value == pytest.approx(expected, abs=4 / np.sqrt(effective))
    assert effective > 2000


def test_nothing_to_estimate():
    with pytest.raises(cs.InputError, match="fixes every scale"):
        cs.estimate_scales([1.0, 2.0], cs.Model.preset("wind"))
