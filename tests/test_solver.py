"""The linear-time solver against a dense Cholesky factorisation of the exact kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import circssm_jax as cs
from circssm_jax.model import knots, solver
from circssm_jax.model.problem import pose
from circssm_jax.model.regression import curve_of, mean_at, sample_parameters
from circssm_jax.model.timeline import lay_out
from tests import reference

pytestmark = pytest.mark.usefixtures("x64")
EVEN = np.arange(1.0, 61)
UNEVEN = np.cumsum(np.append(1, np.random.default_rng(0).uniform(0.1, 1.4, 59)))


@pytest.mark.parametrize("times", [EVEN, UNEVEN], ids=["even", "uneven"])
def test_knots_reproduce_the_kernel_at_every_time_scale(times):
    regular = times is EVEN
    for time_scale in np.geomspace(0.02, 500, 60):
        index, weight = jax.jit(knots.basis, static_argnums=2)(times, time_scale, regular)
        white = knots.white_share(time_scale, regular)
        loading = np.zeros((len(times), knots.knot_count(len(times), regular)))
        np.put_along_axis(loading, np.asarray(index), np.asarray(weight), axis=1)
        exact = np.exp(-0.5 * (np.subtract.outer(times, times) / time_scale) ** 2)
        assert np.abs(loading @ loading.T + white * np.eye(len(times)) - exact).max() < 1e-4


@pytest.mark.parametrize("times", [EVEN, UNEVEN], ids=["even", "uneven"])
@pytest.mark.parametrize("sigma", [0.2, 0.7, 2.6])
def test_likelihood_and_draws_match_the_dense_solver(times, sigma):
    rng = np.random.default_rng(1)
    mean, sd = np.array([1, 0.1, 0, 1]), np.array([1, 0.05, 1, 0])
    model = cs.Model.paper(sigma_f=sigma, sigma_eps=0.3, beta_f_mean=mean, beta_f_sd=sd, step=1)
    regression = pose(model, lay_out(cs.Series(np.zeros(60), times), model)).regressions[0]
    inputs, seen = np.cumsum(rng.normal(0, 0.4, 60)), rng.uniform(size=60) > 0.2
    rows = reference.h(times, inputs)
    gp = sigma**2 * reference.c(sigma, times, inputs, times, inputs)
    covariance = rows * sd**2 @ rows.T + gp + 0.09 * np.eye(60)
    outputs = rng.multivariate_normal(rows @ mean, covariance)

    parameters = sample_parameters(jax.random.key(0), regression)
    line = solver.Line(outputs, jnp.zeros(60, int))
    solved = jax.jit(solver.solve)(regression, parameters.log_scales, inputs, line, seen)
    block = covariance[np.ix_(seen, seen)]
    dense = stats.multivariate_normal.logpdf(outputs[seen], (rows @ mean)[seen], block)
    constant = -0.5 * seen.sum() * np.log(2 * np.pi)
    assert solver.log_marginal(solved[1]) + constant == pytest.approx(dense, abs=5e-3)

    @jax.jit
    @jax.vmap
    def draw(key):
        """A plain draw, and an overrelaxed one that follows it."""
        first, second = jax.random.split(key)
        plain = solver.draw(first, regression, parameters, *solved)
        return [
            jnp.append(one.beta[:3], mean_at(regression.form, curve_of(regression, one), inputs))
            for one in (plain, solver.draw(second, regression, plain, *solved, rebound=0.5))
        ]

    white = curve_of(regression, parameters).variances[0, 0] - 0.09
    stacked = np.vstack([np.eye(4)[:3], rows])
    prior = stacked * sd**2 @ stacked.T
    prior[3:, 3:] += gp - white * np.eye(60)
    gain = np.linalg.solve(block, prior[3:][seen]).T
    expected = stacked @ mean + gain @ (outputs - rows @ mean)[seen]
    variance = np.diag(prior - gain @ prior[3:][seen])
    both = np.array(draw(jax.random.split(jax.random.key(1), 4000)))
    for drawn in both:
        assert np.abs((drawn.mean(0) - expected) / np.sqrt(variance / 4000)).max() < 4.5
        assert np.abs(drawn.var(0) / variance - 1).max() < 4.5 * np.sqrt(2 / 4000)
    correlation = (both - expected).prod(axis=0).mean(axis=0) / variance
    assert np.abs(correlation + 0.5).max() < 4.5 * np.sqrt(1.25 / 4000)
