import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from circssm_jax.kernels.overrelaxation import overrelax


def stepped(log_density, starts):
    def step(key, start):
        return overrelax(
            key, lambda value: (log_density(value), 2 * value), start, jnp.array(0.3), 2
        )

    keys = jax.random.split(jax.random.key(0), len(starts))
    return map(np.array, jax.jit(jax.vmap(step))(keys, starts))


def test_on_a_normal_every_step_lands_on_the_far_side(x64):
    covariance = np.array([[1.0, -0.6], [-0.6, 0.5]])
    starts = np.random.default_rng(0).multivariate_normal([3, 3], covariance, 20_000)
    precision = np.linalg.inv(covariance)
    values, extras, rates = stepped(lambda v: -0.5 * (v - 3) @ precision @ (v - 3), starts)
    np.testing.assert_allclose(rates, 1, atol=1e-8)
    np.testing.assert_allclose(extras, 2 * values)
    np.testing.assert_allclose(np.cov(values.T), covariance, atol=0.04)
    assert np.corrcoef(starts[:, 0], values[:, 0])[0, 1] == pytest.approx(-0.85, abs=0.01)


def test_a_skewed_density_with_tails_that_are_not_concave_is_kept(x64):
    rng, count = np.random.default_rng(0), 200_000
    starts = np.stack([np.log(rng.gamma(2, size=count)), rng.standard_t(3, count)], axis=1)
    values, _, rates = stepped(
        lambda v: 2 * v[0] - jnp.exp(v[0]) - 2 * jnp.log1p(v[1] ** 2 / 3), starts
    )
    assert 0.2 < rates.mean() < 0.9
    for statistic in (special.expit, lambda v: special.expit(np.abs(v))):
        change = statistic(values) - statistic(starts)
        assert (np.abs(change.mean(axis=0)) < 4 * change.std(axis=0) / np.sqrt(count)).all()
