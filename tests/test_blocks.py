"""The public blocks, and sweeps composed of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import circssm_jax as cs
from circssm_jax.circular import summaries
from tests import reference

pytestmark = pytest.mark.usefixtures("x64")

Y = np.array([6.1, 0.2, np.nan, 0.5, 6.0, 5.9])
WALK = cs.Model(cs.Equation(0.2, degree=1), cs.Equation(0.3, degree=1), x0_concentration=0)


def path_of(algorithm, sweeps):
    def step(state, key):
        state, _ = algorithm.step(key, state)
        return state, state.position.x

    keys = jax.random.split(jax.random.key(0), sweeps + 1)
    return np.array(jax.jit(lambda: jax.lax.scan(step, algorithm.init(keys[0]), keys[1:])[1])())


@pytest.mark.parametrize(
    ("model", "method", "names"),
    [
        (WALK, "auto", "states state_walk aliases"),
        (
            cs.Model.tracking(),
            "auto",
            "states state_walk scales_with_states noise_f noise_g coefficients_g volatility "
            "volatility_level aliases",
        ),
        (
            cs.Model.paper(),
            "auto",
            "parameters_with_states state_walk noise_f noise_g path_with_scales aliases reflection",
        ),
        (
            cs.Model.preset("wind"),
            "paper",
            "beta_f f last_f reading_wraps beta_g x0 first_g table states state_wraps",
        ),
    ],
)
def test_the_form_chooses_the_blocks_and_each_keeps_the_states_shape(model, method, names):
    blocks, key = cs.blocks(Y, model, method), jax.random.key(0)
    assert list(blocks) == names.split()
    state = jax.eval_shape(cs.algorithm(Y, model, method).init, key)
    for block in blocks.values():
        after, info = jax.eval_shape(block, key, state)
        assert jax.tree.map(jnp.shape, after) == jax.tree.map(jnp.shape, state)
        assert isinstance(info, dict) and block.__doc__


def test_naming_every_block_is_the_default_sweep_and_a_repeat_draws_afresh():
    names = list(cs.blocks(Y, WALK))
    usual = path_of(cs.algorithm(Y, WALK), 3)
    np.testing.assert_array_equal(path_of(cs.algorithm(Y, WALK, blocks=names), 3), usual)
    once, twice = (path_of(cs.algorithm(Y, WALK, blocks=["states"] * n), 20) for n in (1, 2))
    assert summaries.distance(once, twice).mean() > 0.05


def test_a_users_block_joins_a_sweep_that_still_finds_the_posterior():
    def exact_x0(key, state):
        x = state.position.x
        x = x.at[0].set((x[1] + 0.3 * jax.random.normal(key)) % (2 * np.pi))
        return state._replace(position=state.position._replace(x=x)), None

    blocks = [cs.blocks(Y, WALK)["states"], "state_walk", exact_x0]
    x = path_of(cs.algorithm(Y, WALK, blocks=blocks), 6000)[None, 100:]
    grid = np.arange(90) * 2 * np.pi / 90
    expected = reference.random_walk_states(Y, 0.2, 0.3, len(grid)) @ np.sin(grid)
    values = np.sin(x[..., 1:])
    error = values.std(axis=(0, 1)) / np.sqrt(cs.mixing(values)[1])
    assert (np.abs(values.mean(axis=(0, 1)) - expected) < 4 * error).all()


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_chain_starts_from_plain_angles(method):
    model = WALK if method == "auto" else cs.Model.preset("wind")
    algorithm = cs.algorithm(Y, model, method)
    state = jax.jit(algorithm.init)(Y, jax.random.key(0))
    x = np.array(state.position.x[1:] if method == "auto" else state.x[:-1])
    np.testing.assert_allclose(x[np.isfinite(Y)], Y[np.isfinite(Y)])
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))
    with pytest.raises(cs.InputError, match="6 or 7 angles"):
        algorithm.init(np.zeros(3), jax.random.key(0))


def test_blackjax_runs_it_from_a_position():
    from blackjax.util import run_inference_algorithm

    algorithm = cs.algorithm(Y, WALK)
    last, _ = run_inference_algorithm(
        jax.random.key(0), algorithm, 30, initial_position=np.zeros(6)
    )
    assert np.nanmax(summaries.distance(last.position.x[1:], Y)) < 0.8


def test_refusals():
    with pytest.raises(cs.InputError, match=r"'state_walk'.*'tents'"):
        cs.algorithm(Y, WALK, blocks=["tents"])
    with pytest.raises(cs.InputError, match=r"must return \(state, info\)"):
        path_of(cs.algorithm(Y, WALK, blocks=[lambda key, state: state]), 1)
    with jax.enable_x64(False), pytest.raises(cs.InputError, match=r"noise is too small.*float64"):
        cs.algorithm(Y, cs.Model.tracking(sigma_eps=1e-4)).init(jax.random.key(0))


def test_mixing_keeps_its_first_path_and_takes_any_shape():
    from circssm_jax.inference.mixing import mixing

    draws = np.random.default_rng(0).normal(size=(4, 50, 2, 3))
    assert mixing is cs.mixing and cs.mixing(draws)[0].shape == (2, 3)
    assert cs.mixing(draws[..., 1, 2])[1] == pytest.approx(cs.mixing(draws)[1][1, 2])
