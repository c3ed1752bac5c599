import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from circssm_jax.randomness import light_key, normal

pytestmark = pytest.mark.usefixtures("x64")


def test_light_keys_give_independent_uniform_streams():
    keys = jax.random.split(light_key(jax.random.key(0)), 20_000)
    table = np.array(jax.vmap(lambda key: jax.random.uniform(key, (6,)))(keys))
    assert stats.kstest(table.ravel(), "uniform").pvalue > 1e-3
    correlations = np.corrcoef(np.hstack([table[1:], table[:-1]]).T) - np.eye(12)
    assert np.abs(correlations).max() < 4 / np.sqrt(len(table))


def test_keys_split_again_and_again_stay_independent():
    @jax.jit
    @jax.vmap
    def family(key):
        generation, draws = light_key(key)[None], []
        for _ in range(4):
            draws.append(jax.vmap(lambda one: jax.random.uniform(one, (2,)))(generation).ravel())
            generation = jax.vmap(lambda one: jax.random.split(one, 3))(generation).ravel()
        return jnp.concatenate(draws)

    table = np.array(family(jax.random.split(jax.random.key(0), 20_000)))
    for view in (table, np.abs(table - 0.5)):
        assert np.abs(np.corrcoef(view.T) - np.eye(80)).max() < 4.8 / np.sqrt(len(table))


@pytest.mark.parametrize("size", [10, 1000], ids=["few", "many"])
def test_normals_are_standard_out_to_their_tails(size):
    keys = jax.random.split(light_key(jax.random.key(0)), 400_000 // size)
    draws = np.ravel(jax.jit(jax.vmap(lambda key: normal(key, (size,))))(keys))
    assert stats.kstest(draws, "norm").pvalue > 1e-3
    assert stats.binomtest(int((abs(draws) > 3).sum()), len(draws), 0.0027).pvalue > 1e-3
