"""Every block of the supplement's sampler against the joint density in `reference`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import circssm_jax as cs
from circssm_jax.kernels.supplement import evolution, observation, paper_sweep, states, updates
from circssm_jax.kernels.supplement.state import Band
from circssm_jax.model.scales import AMPLITUDE, NOISE
from circssm_jax.model.timeline import lay_out
from circssm_jax.running.targets import make_target
from tests import reference

pytestmark = pytest.mark.usefixtures("x64")

Y = np.array([6.1, 0.3, np.nan, 1.2, 5.0, 0.4, np.nan])
PRIOR = cs.InverseGamma(20, 20 * 0.7**2)
MODEL = cs.Model.preset(
    "simulation", sigma_f=PRIOR, sigma_g=PRIOR, sigma_eta=PRIOR, sigma_eps=cs.InverseGamma(5, 1.5)
)
SIGMAS = ("sigma_f", "sigma_eps", "sigma_g", "sigma_eta")
DRAWS = 20_000


@pytest.fixture(scope="module")
def chain():
    setup = make_target(MODEL, lay_out(cs.Series(Y[:-1]), MODEL), 0, "paper")
    with jax.enable_x64():
        setup = jax.tree.map(jnp.asarray, setup)
        state = jax.jit(paper_sweep.init)(jax.random.key(3), setup)
        step = jax.jit(paper_sweep.step)
        for key in jax.random.split(jax.random.key(4), 5):
            state, _ = step(key, state, setup)
    return state, setup


def log_joint(chain, **changes):
    state, setup = chain
    names = (*state._fields[:-3], *SIGMAS)
    values = {name: np.asarray(getattr(state, name)) for name in names} | changes
    grid = np.asarray(setup.grid_times), np.asarray(setup.grid_angles)
    return reference.paper_log_joint(MODEL, Y, grid, values)


def gaussian_conditional(chain, name, free):
    """The mean and covariance of components in which the log joint is quadratic."""
    start = np.atleast_1d(getattr(chain[0], name))

    def at(step):
        value = start.copy()
        value[free] += step
        return log_joint(chain, **{name: value if start.size > 1 else value[0]})

    steps = np.eye(len(free))
    gradient = np.array([(at(a) - at(-a)) / 2 for a in steps])
    hessian = np.array([[at(a + b) - at(a) - at(b) + at(0) for a in steps] for b in steps])
    covariance = np.linalg.inv(-hessian)
    return start[free] + covariance @ gradient, covariance


def many(block, chain, name):
    keys = jax.random.split(jax.random.key(0), DRAWS)
    return np.array(jax.jit(jax.vmap(lambda key: getattr(block(key, *chain), name)))(keys))


def both_f_blocks(key, state, setup):
    first, second = jax.random.split(key)
    return observation.update_last_f(second, observation.update_f(first, state, setup), setup)


@pytest.mark.parametrize(
    ("block", "name", "free"),
    [
        (observation.update_beta_f, "beta_f", [0, 1, 2, 3]),
        (both_f_blocks, "f", list(range(7))),
        (observation.update_last_f, "f", [6]),
        (evolution.update_beta_g, "beta_g", [0, 1]),
        (evolution.update_first_g, "first_g", [0]),
        (evolution.update_table, "table", list(range(6))),
    ],
)
def test_gibbs_blocks_have_the_conditional_moments(chain, block, name, free):
    mean, covariance = gaussian_conditional(chain, name, free)
    drawn = many(block, chain, name).reshape(DRAWS, -1)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (drawn[:, free] - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(DRAWS)
    assert np.abs(np.cov(white) - np.eye(len(free))).max() < 4.5 * np.sqrt(2 / DRAWS)
    untouched = np.delete(np.atleast_1d(getattr(chain[0], name)), free)
    assert (np.delete(drawn, free, axis=1) == untouched).all()


def test_sigma_eps_has_its_conditional_law(chain):
    grid = np.linspace(-3, 2, 1001)
    weights = np.exp([log_joint(chain, sigma_eps=np.exp(u)) - log_joint(chain) for u in grid])
    cdf = (np.cumsum(weights) - weights / 2) / weights.sum()
    drawn = np.log(many(observation.update_sigma_eps, chain, "sigma_eps"))
    assert stats.kstest(drawn, lambda u: np.interp(u, grid, cdf)).pvalue > 1e-3


def evolution_scale(which):
    return lambda u, state, setup: evolution.log_density(
        evolution.with_scale(which, u, state, setup), setup
    )


@pytest.mark.parametrize(
    ("name", "conditional", "value_of"),
    [
        ("sigma_f", observation.sigma_f_log_density, np.exp),
        ("sigma_eta", evolution_scale(NOISE), np.exp),
        ("sigma_g", evolution_scale(AMPLITUDE), np.exp),
        ("x0", evolution.x0_log_density, float),
    ],
)
def test_metropolis_blocks_have_the_right_log_ratio(chain, name, conditional, value_of):
    first, second = (float(jax.jit(conditional)(u, *chain)) for u in (-0.5, 0.2))
    expected = log_joint(chain, **{name: value_of(0.2)}) - log_joint(
        chain, **{name: value_of(-0.5)}
    )
    assert second - first == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("sigma_f", [0.4, 1.1, 2.7])
@pytest.mark.parametrize("accepted", [[1] * 7, [0] * 7, [1, 0, 1, 1, 0, 0, 1]])
def test_each_state_has_the_right_log_ratio_as_the_sweep_goes(chain, accepted, sigma_f):
    chain = observation.with_sigma_f(np.log(sigma_f), *chain), chain[1]
    if sigma_f > 1:  # as if it were fixed, so that the band is known ahead
        model = MODEL.with_scales(sigma_f=sigma_f)
        band = make_target(model, lay_out(cs.Series(Y[:-1]), model), 0, "paper").band
        chain = chain[0], chain[1]._replace(band=band)
    proposals = np.random.default_rng(0).uniform(0, 2 * np.pi, 7)
    uniforms = np.where(accepted, 0.0, np.inf)
    moved, ratios = jax.jit(states.try_states)(proposals, uniforms, *chain)
    x = np.array(chain[0].x)
    for t in range(7):
        proposed = np.where(np.arange(7) == t, proposals, x)
        expected = log_joint(chain, x=proposed) - log_joint(chain, x=x)
        assert ratios[t] == pytest.approx(expected, rel=1e-6)
        x = proposed if accepted[t] else x
    np.testing.assert_array_equal(moved.x, x)


@pytest.mark.parametrize(
    ("block", "name"),
    [
        (observation.update_reading_wraps, "reading_wraps"),
        (evolution.update_state_wraps, "state_wraps"),
    ],
)
def test_wraps_have_the_right_log_ratio(chain, block, name, monkeypatch):
    seen = []
    ratio = updates.wraps_log_ratio
    monkeypatch.setattr(
        updates,
        "wraps_log_ratio",
        lambda *given: seen.append(ratio(*given[:2], -1)) or ratio(*given),
    )
    block(jax.random.key(0), *chain)
    for t in np.flatnonzero(np.isfinite(Y) | (name == "state_wraps")):
        lower = np.array(getattr(chain[0], name)) - np.eye(7)[t]
        assert seen[0][t] == pytest.approx(log_joint(chain, **{name: lower}) - log_joint(chain))


def test_a_wrong_winding_is_left(chain):
    state, setup = chain
    wrong = state._replace(reading_wraps=state.reading_wraps.at[0].add(1)), setup
    back = (
        many(observation.update_reading_wraps, wrong, "reading_wraps")[:, 0]
        == state.reading_wraps[0]
    )
    assert back.mean() == pytest.approx(stats.norm.cdf(1.5) - stats.norm.cdf(0.5), abs=0.015)


@pytest.mark.slow
def test_a_smooth_look_up_table_pins_what_it_predicts():
    """No wrap comes into these readings, so the table alone is to blame."""
    y, rhat, held = np.array([3.0, 3.2, 2.9, 3.3, 3.1, 2.8]), {}, {}
    for sigma_g in (0.3, 2.0):
        model = cs.Model.preset(
            "simulation", sigma_f=0.5, sigma_eps=0.3, sigma_g=sigma_g, sigma_eta=0.5
        )
        target = make_target(model, lay_out(cs.Series(y), model), 0, "paper", 20)
        setup = jax.tree.map(jnp.asarray, target)

        @jax.jit
        def run(key, setup=setup):
            def step(state, key):
                state = paper_sweep.step(key, state, setup)[0]
                return state, jnp.append(state.beta_g[:2], jnp.cos(state.x0))

            keys = jax.random.split(key, 4000)
            state, trace = jax.lax.scan(step, paper_sweep.init(key, setup), keys)
            redrawn = jax.vmap(lambda key: evolution.update_first_g(key, state, setup).first_g)
            slopes = jax.vmap(lambda key: evolution.update_beta_g(key, state, setup).beta_g)
            return trace, redrawn(keys).std(), slopes(keys).std(axis=0)

        traces, first_g, beta_g = map(
            np.array, zip(*map(run, jax.random.split(jax.random.key(0), 4)), strict=True)
        )
        rhat[sigma_g], held[sigma_g] = cs.mixing(traces[:, 500:, -1])[0], first_g.mean()
        assert (beta_g[:, :2].max() < 0.001) == (sigma_g < 1)
    assert held[0.3] < 0.01 * held[2.0] and rhat[0.3] > 1.5 and rhat[2.0] < 1.1


@pytest.mark.parametrize("sigma_f", [0.95, 1.15])
def test_the_band_gives_the_sweeps_that_dense_algebra_does(sigma_f):
    model = cs.Model.preset("whale", sigma_f=sigma_f)
    setup = make_target(model, lay_out(cs.simulate("study", 20).series, model), 0, "paper")
    setup, step = jax.tree.map(jnp.asarray, setup), jax.jit(paper_sweep.step)
    dense = setup._replace(band=Band(21))
    assert setup.banded and not dense.banded
    start = one = other = jax.jit(paper_sweep.init)(jax.random.key(0), dense)
    for key in jax.random.split(jax.random.key(1), 10):
        one, other = step(key, one, setup)[0], step(key, other, dense)[0]
    assert np.mean(one.x != start.x) > 0.5
    for name in ("x", "f", "f_root"):
        np.testing.assert_allclose(getattr(one, name), getattr(other, name), atol=1e-7)
