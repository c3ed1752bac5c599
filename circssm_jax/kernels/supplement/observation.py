"""The blocks of the observation equation: β_f, σ_f, σ_ε, f*, f*(T+1) and N_t."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from circssm_jax.circular.angles import TAU
from circssm_jax.kernels.metropolis import decide
from circssm_jax.kernels.supplement import updates
from circssm_jax.kernels.supplement.state import (
    OBSERVATION,
    PaperState,
    Setup,
    design,
    time_correlation,
)
from circssm_jax.model import scales
from circssm_jax.model.scales import AMPLITUDE, NOISE


def f_mean(state: PaperState, setup: Setup) -> Array:
    """Hβ_f."""
    return design(setup.readings.regression.times, state.x) @ state.beta_f


def reading_residual(state: PaperState, setup: Setup) -> Array:
    """y_t + 2πN_t - f*(t, x_t), and 0 where there is no reading."""
    readings = setup.readings
    return jnp.where(readings.observed, readings.y + TAU * state.reading_wraps - state.f, 0)


def update_beta_f(key: Array, state: PaperState, setup: Setup) -> PaperState:
    """Gibbs."""
    regression = setup.readings.regression
    columns = jnp.column_stack([design(regression.times, state.x), state.f])
    white = solve_triangular(state.f_root, columns, lower=True) / state.sigma_f
    prior = regression.beta_mean, regression.beta_sd
    return state._replace(beta_f=updates.coefficients(key, *prior, white[:, :4], white[:, 4]))


def with_sigma_f(log_sigma: Array, state: PaperState, setup: Setup) -> PaperState:
    """The state with a new σ_f, and the correlations that follow from it."""
    times = setup.readings.regression.times
    return state._replace(
        log_scales=state.log_scales.at[OBSERVATION, AMPLITUDE].set(log_sigma),
        time_correlation=time_correlation(jnp.exp(log_sigma), times, times),
    ).refactorised(setup)


def sigma_f_log_density(log_sigma: Array, state: PaperState, setup: Setup) -> Array:
    """The conditional of log σ_f, with the determinant that the supplement leaves out."""
    state = with_sigma_f(log_sigma, state, setup)
    root = state.sigma_f * state.f_root
    white = solve_triangular(root, state.f - f_mean(state, setup), lower=True)
    log_prior = scales.log_prior(
        setup.readings.regression.scale_prior, state.log_scales[OBSERVATION]
    )
    return log_prior - 0.5 * white @ white - jnp.log(jnp.diag(root)).sum()


def update_sigma_f(key: Array, state: PaperState, setup: Setup) -> PaperState:
    """Random-walk Metropolis."""
    log_sigma = updates.log_scale_step(
        key,
        state.log_scales[OBSERVATION, AMPLITUDE],
        lambda value: sigma_f_log_density(value, state, setup),
        16 * len(state.x),  # σ_f sets the time scale too, which f* pins tightly
    )
    return with_sigma_f(log_sigma, state, setup)


def update_sigma_eps(key: Array, state: PaperState, setup: Setup) -> PaperState:
    """Gibbs from the inverse gamma; a log-normal prior corrects the draw."""
    regression = setup.readings.regression
    alpha, gamma, centre, precision = (values[NOISE] for values in regression.scale_prior)
    gamma_key, accept_key = jax.random.split(key)
    shape = (alpha + setup.readings.observed.sum()) / 2
    scale = (gamma + (reading_residual(state, setup) ** 2).sum()) / 2
    old, new = (
        state.log_scales[OBSERVATION, NOISE],
        0.5 * jnp.log(scale / jax.random.gamma(gamma_key, shape)),
    )
    log_ratio = 0.5 * precision * ((old - centre) ** 2 - (new - centre) ** 2)
    log_sigma, _ = decide(jax.random.uniform(accept_key), log_ratio, new, old)
    return state._replace(log_scales=state.log_scales.at[OBSERVATION, NOISE].set(log_sigma))


def update_f(key: Array, state: PaperState, setup: Setup) -> PaperState:
    """Gibbs on f*_1..T with f*(T+1) integrated out, so `update_last_f` must follow."""
    observed, root = setup.readings.observed, state.sigma_f * state.f_root
    normals = jax.random.normal(key, (2, len(state.x)))
    prior_draw = f_mean(state, setup) + root @ normals[0]
    mismatch = reading_residual(state._replace(f=prior_draw), setup) - state.sigma_eps * normals[1]
    noisy_root = state.root_of(state.sigma_f * observed, state.sigma_eps**2, setup)
    f = prior_draw + root @ (cho_solve((noisy_root, True), mismatch * observed) @ root)
    return state._replace(f=f.at[-1].set(state.f[-1]))


def update_last_f(key: Array, state: PaperState, setup: Setup) -> PaperState:
    """Gibbs on f*(T+1, x_{T+1}): redraw its innovation."""
    root = state.f_root
    white = solve_triangular(root, state.f - f_mean(state, setup), lower=True)
    change = root[-1, -1] * (state.sigma_f * jax.random.normal(key) - white[-1])
    return state._replace(f=state.f.at[-1].add(change))


def update_reading_wraps(key: Array, state: PaperState, setup: Setup) -> PaperState:
    """Random-walk Metropolis on each N_t."""
    residual = reading_residual(state, setup)
    wraps = updates.walk_wraps(key, state.reading_wraps, residual, state.sigma_eps**2)
    return state._replace(reading_wraps=wraps * setup.readings.observed)
