"""Each parallel form against its sequential one, and that against plain linear algebra."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_banded

from circssm_jax import recursions

STEPS = 3001
RNG = np.random.default_rng(0)
SEEN = (RNG.random(STEPS) > 0.2) & (np.abs(np.arange(STEPS) - 1500) > 200)


@pytest.fixture(params=[True, False], ids=["float64", "float32"])
def agree(request):
    """Run a primitive in both forms, compare them, and return the result."""

    def agree(function, *arguments, **options):
        with jax.enable_x64(request.param):
            first, second = (
                jax.jit(functools.partial(function, parallel=parallel, **options))(*arguments)
                for parallel in (False, True)
            )
        for one, other in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
            size = np.abs(np.array(one)).max()
            np.testing.assert_allclose(other, one, atol=size * (1e-10 if request.param else 1e-3))
        return jax.tree.map(np.array, second)

    return agree


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("steps", [1, 2, STEPS])
def test_linear(agree, reverse, steps):
    memory, change = (0.99 * SEEN)[:steps], RNG.normal(size=steps)
    values = agree(recursions.linear, memory, change, reverse=reverse)
    before = np.append(values[1:], 0) if reverse else np.append(0, values[:-1])
    np.testing.assert_allclose(values, memory * before + change, atol=1e-4)


def test_eliminate(agree):
    moved = np.exp(RNG.normal(4, 1, STEPS + 1))
    diagonal, lower = SEEN * 300 + moved[:-1] + moved[1:], np.append(0, -moved[1:-1])
    right = RNG.normal(size=STEPS)
    pivot, partial = agree(recursions.eliminate, diagonal, lower, right)
    solved = solve_banded((1, 1), [lower, diagonal, np.roll(lower, -1)], right)
    assert partial[-1] / pivot[-1] == pytest.approx(solved[-1], rel=1e-3)


def test_forward_weights_survive_readings_that_are_all_but_impossible(agree):
    kernels = np.exp(-RNG.uniform(0, 30, (STEPS, 8, 8)))
    kernels[~SEEN] = np.eye(8) + 1e-6

    def logs(first, kernels, parallel):
        return jnp.log(recursions.forward_weights(first, kernels, parallel=parallel))

    weights = np.exp(agree(logs, np.ones(8), kernels).astype(float))
    np.testing.assert_allclose(weights[-1], kernels[-1] @ weights[-2] / weights[-2].sum(), 1e-3)


@pytest.mark.parametrize("reverse", [False, True])
def test_follow(agree, reverse):
    tables = RNG.permuted(np.tile(np.arange(5), (STEPS, 1)), axis=1)
    follow = functools.partial(recursions.follow, lambda index, row: row[index], options=5)
    path = agree(follow, np.array(3), tables, reverse=reverse)
    assert path[-1 if reverse else 0] == tables[-1 if reverse else 0, 3]


def test_kalman_and_its_substitutions(agree):
    loading = RNG.normal(0, 0.1, (STEPS, 8)) * SEEN[:, None]
    kept = 1.0 * ((RNG.random((STEPS, 8)) > 0.03) | (np.arange(8) < 2))
    noise, outputs = np.where(SEEN, 0.02, 1), RNG.normal(0, 0.3, STEPS) * SEEN
    gain, variance, innovation = agree(recursions.kalman, loading, kept, noise, outputs)
    again = agree(recursions.substitute, loading, gain, kept, outputs)
    np.testing.assert_allclose(again, innovation, atol=1e-3)
    solved = agree(recursions.substitute, gain, loading, kept, innovation / variance, reverse=True)
    assert solved @ outputs == pytest.approx((innovation**2 / variance).sum(), rel=1e-3)
