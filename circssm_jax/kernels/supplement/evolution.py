"""The blocks of the evolution equation: β_g, σ_η, σ_g, x_0, g*(1, x_0), D_z and K_t.

Given the table D_z, the value g*(1, x_0) and the states x_2, ..., x_{T+1} are independent
normals of one form, so they are handled as T + 1 rows of one regression on the table.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.scipy.stats import norm

from circssm_jax.circular import von_mises
from circssm_jax.circular.angles import TAU, wrap
from circssm_jax.kernels.supplement import updates
from circssm_jax.kernels.supplement.state import (
    NUGGET,
    Lookup,
    PaperState,
    Setup,
    cholesky,
    design,
    make_lookup,
)
from circssm_jax.model import scales
from circssm_jax.model.regression import EVOLUTION
from circssm_jax.model.scales import AMPLITUDE, NOISE
from circssm_jax.xla import held

_X0_CONCENTRATION = 3.0


class Rows(NamedTuple):
    """output ~ N(design·β_g + s'A⁻¹(D_z - Hβ_g), variance), one row a step."""

    design: Array  # (T + 1, 4)
    variance: Array  # (T + 1,)

    def looked_up(self, lookup: Lookup, white: Array) -> Array:
        """s'A⁻¹v at each step, given L⁻¹v."""
        cos, sin = self.design[:, 2], self.design[:, 3]
        return cos * (lookup.cos_rows @ white) + sin * (lookup.sin_rows @ white)


def rows_at(inputs: Array, state: PaperState, setup: Setup) -> Rows:
    """The look-up table's predictions from `inputs`, which stand for x_0, ..., x_T."""
    regression, squares = setup.problem.evolution, state.lookup.squares
    rows = design(regression.times, inputs)
    cos, sin = rows[:, 2], rows[:, 3]
    explained = cos**2 * squares[0] + 2 * cos * sin * squares[1] + sin**2 * squares[2]
    noise = state.sigma_eta**2 * regression.span * (jnp.arange(len(inputs)) > 0)
    return Rows(rows, state.sigma_g**2 * (1 + NUGGET - explained) + noise)


def white_table(state: PaperState) -> Array:
    """L⁻¹(D_z - Hβ_g)."""
    lookup = state.lookup
    return solve_triangular(lookup.root, state.table, lower=True) - lookup.design @ state.beta_g


def row_means(rows: Rows, state: PaperState) -> Array:
    """The paper's μ_{x_t}; the first is the mean of g*(1, x_0)."""
    return rows.design @ state.beta_g + rows.looked_up(state.lookup, white_table(state))


def _rows(state: PaperState, setup: Setup) -> Rows:
    return rows_at(jnp.append(state.x0, state.x[:-1]), state, setup)


def _outputs(state: PaperState) -> Array:
    return jnp.append(state.first_g, (state.x + TAU * state.state_wraps)[1:])


def transitions(inputs: Array, state: PaperState, setup: Setup) -> tuple[Array, Array]:
    """The mean and variance of each x_t + 2πK_t."""
    rows = rows_at(inputs, state, setup)
    mean = jnp.append(state.first_g, row_means(rows, state)[1:])
    return mean, jnp.append(state.sigma_eta**2, rows.variance[1:])


def log_density(state: PaperState, setup: Setup) -> Array:
    """Every term of the joint density that x_0, σ_η or σ_g enters."""
    problem, rows = setup.problem, _rows(state, setup)
    white = white_table(state) / state.sigma_g
    table = -0.5 * white @ white - jnp.log(state.sigma_g * jnp.diag(state.lookup.root)).sum()
    later = norm.logpdf(_outputs(state), row_means(rows, state), jnp.sqrt(rows.variance)).sum()
    first = norm.logpdf(state.x[0] + TAU * state.state_wraps[0], state.first_g, state.sigma_eta)
    start = von_mises.log_density(state.x0, problem.x0_mean, problem.x0_concentration)
    log_prior = scales.log_prior(problem.evolution.scale_prior, state.log_scales[EVOLUTION])
    return table + later + first + start + log_prior


def update_beta_g(key: Array, state: PaperState, setup: Setup) -> PaperState:
    """Gibbs, conditioning on the fixed components."""
    regression, lookup, rows = setup.problem.evolution, state.lookup, _rows(state, setup)
    table = solve_triangular(lookup.root, state.table, lower=True)
    sd = jnp.sqrt(rows.variance)
    # XLA is several times quicker at four products with a vector than at one with four columns.
    explained = jnp.stack([rows.looked_up(lookup, column) for column in lookup.design.T], axis=1)
    predictors = (rows.design - explained) / sd[:, None]
    outputs = (_outputs(state) - rows.looked_up(lookup, table)) / sd
    beta_g = updates.coefficients(
        key,
        regression.beta_mean,
        regression.beta_sd,
        jnp.concatenate([lookup.design / state.sigma_g, predictors]),
        jnp.concatenate([table / state.sigma_g, outputs]),
    )
    return state._replace(beta_g=beta_g)


def with_scale(which: int, log_sigma: Array, state: PaperState, setup: Setup) -> PaperState:
    """The state with a new σ_η (`NOISE`) or σ_g (`AMPLITUDE`)."""
    state = state._replace(log_scales=state.log_scales.at[EVOLUTION, which].set(log_sigma))
    return state if which == NOISE else state._replace(lookup=make_lookup(state.sigma_g, setup))


def _update_scale(
    which: int, terms: int, key: Array, state: PaperState, setup: Setup
) -> PaperState:
    def conditional(log_sigma: Array) -> Array:
        return log_density(with_scale(which, log_sigma, state, setup), setup)

    log_sigma = updates.log_scale_step(key, state.log_scales[EVOLUTION, which], conditional, terms)
    return with_scale(which, log_sigma, state, setup)


def update_sigma_eta(key: Array, state: PaperState, setup: Setup) -> PaperState:
    """Random-walk Metropolis."""
    return _update_scale(NOISE, len(state.x), key, state, setup)


def update_sigma_g(key: Array, state: PaperState, setup: Setup) -> PaperState:
    """Random-walk Metropolis."""
    return _update_scale(AMPLITUDE, 16 * len(state.table), key, state, setup)


def x0_log_density(x0: Array, state: PaperState, setup: Setup) -> Array:
    """The conditional of x_0."""
    rows = rows_at(jnp.append(x0, state.x[:-1]), state, setup)
    fit = norm.logpdf(state.first_g, row_means(rows, state)[0], jnp.sqrt(rows.variance[0]))
    return fit + von_mises.log_density(x0, setup.problem.x0_mean, setup.problem.x0_concentration)


def update_x0(key: Array, state: PaperState, setup: Setup) -> PaperState:
    """Metropolis with a von Mises step."""
    x0 = updates.random_walk_step(
        key,
        state.x0,
        lambda x0: x0_log_density(x0, state, setup),
        lambda key: von_mises.sample(key, 0.0, _X0_CONCENTRATION, attempts=12),
    )
    return state._replace(x0=wrap(x0))


def update_first_g(key: Array, state: PaperState, setup: Setup) -> PaperState:
    """Gibbs on g*(1, x_0)."""
    rows = _rows(state, setup)
    mean, variance = row_means(rows, state)[0], rows.variance[0]
    gain = variance / (variance + state.sigma_eta**2)
    mean += gain * (state.x[0] + TAU * state.state_wraps[0] - mean)
    return state._replace(first_g=mean + jnp.sqrt(gain) * state.sigma_eta * jax.random.normal(key))


def update_table(key: Array, state: PaperState, setup: Setup) -> PaperState:
    """Gibbs on D_z: a prior draw, corrected by how far it misses the rows."""
    lookup, rows, (table_key, noise_key) = state.lookup, _rows(state, setup), jax.random.split(key)
    white = jax.random.normal(table_key, state.table.shape)
    noise = jnp.sqrt(rows.variance) * jax.random.normal(noise_key, rows.variance.shape)
    drawn = rows.design @ state.beta_g + state.sigma_g * rows.looked_up(lookup, white) + noise
    cos, sin = held(state.sigma_g * rows.design[:, 2:].T)
    covariance = held(rows.variance) * np.eye(len(cos))
    for wave, (with_cos, with_sin) in zip((cos, sin), lookup.products, strict=True):
        covariance += wave[:, None] * (with_cos * cos + with_sin * sin)
    pull = cho_solve((cholesky(covariance), True), _outputs(state) - drawn)
    white += (cos * pull) @ lookup.cos_rows + (sin * pull) @ lookup.sin_rows
    prior_mean = design(setup.grid_times, setup.grid_angles) @ state.beta_g
    return state._replace(table=prior_mean + state.sigma_g * (state.lookup.root @ white))


def update_state_wraps(key: Array, state: PaperState, setup: Setup) -> PaperState:
    """Random-walk Metropolis on each K_t."""
    mean, variance = transitions(jnp.append(state.x0, state.x[:-1]), state, setup)
    residual = state.x + TAU * state.state_wraps - mean
    return state._replace(
        state_wraps=updates.walk_wraps(key, state.state_wraps, residual, variance)
    )
