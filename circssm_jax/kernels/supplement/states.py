"""The single-site updates of x_1, ..., x_{T+1}.

Moving x_t changes one row and column of A_f. Rather than factorise again, the sweep carries a
square root W of the precision (W A_f W' = I), which starts from the Cholesky factor. Column t of
W spans what only f*_t explains, so replacing that site is a rank-one change: O(T²), not O(T³).
Where σ_f is large A_f is a band, which `banded` deals with; or diagonal to rounding.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.stats import norm

from circssm_jax import recursions
from circssm_jax.circular import von_mises
from circssm_jax.circular.angles import TAU
from circssm_jax.circular.elementary import inverse_root
from circssm_jax.kernels.supplement import banded, evolution
from circssm_jax.kernels.supplement.observation import f_mean
from circssm_jax.kernels.supplement.state import NUGGET, PaperState, Setup

_CONCENTRATIONS = (0.5, 3.0)
_ATTEMPTS = 12  # at these concentrations, all fail less than once in a million


class _Carry(NamedTuple):
    root: Array  # W transposed, so that a site is a row
    white: Array  # W(f* - Hβ_f)/σ_f
    cos: Array
    sin: Array
    moved: Array  # whether the previous site took its proposal


class _Site(NamedTuple):
    number: Array
    in_time: Array  # the time correlation with every other site, and 0 with itself
    cos: Array  # of the proposal
    sin: Array
    residual: Array  # (f*_t - h(t, proposal)'β_f)/σ_f
    transition_ratio: Array  # (2,): if the previous site stayed, and if it moved
    threshold: Array


def _banded_product(row: Array, matrix: Array, middle: Array, reach: int) -> Array:
    """`row @ matrix`, for a row that is zero further than `reach` from `middle`."""
    size = min(2 * reach + 1, len(row))
    top = jnp.clip(middle - reach, 0, len(row) - size)
    part, rows = (jax.lax.dynamic_slice_in_dim(whole, top, size) for whole in (row, matrix))
    return part @ rows


def _visit(reach: int, carry: _Carry, site: _Site) -> tuple[_Carry, tuple[Array, Array]]:
    own = carry.root[site.number]
    old_precision = (own * own).sum()
    direction = own * inverse_root(old_precision)
    old_innovation = (direction * carry.white).sum()

    covariance = site.in_time * (site.cos * carry.cos + site.sin * carry.sin)
    others = _banded_product(covariance, carry.root, site.number, reach)
    others -= direction * (direction * others).sum()
    variance = 1 + NUGGET - (others * others).sum()
    scale = inverse_root(variance)
    innovation = (site.residual - (others * carry.white).sum()) * scale

    log_ratio = 0.5 * (old_innovation**2 - innovation**2 - jnp.log(variance * old_precision))
    log_ratio += jnp.where(carry.moved, site.transition_ratio[1], site.transition_ratio[0])
    accept = site.threshold < log_ratio
    here = jnp.arange(len(own)) == site.number

    def replaced() -> tuple[Array, Array]:
        change = here * scale - carry.root @ (direction + others * scale)
        white = carry.white + direction * (innovation - old_innovation)
        return carry.root + change[:, None] * direction, white

    root, white = jax.lax.cond(accept, replaced, lambda: (carry.root, carry.white))
    cos = jnp.where(accept & here, site.cos, carry.cos)
    sin = jnp.where(accept & here, site.sin, carry.sin)
    return _Carry(root, white, cos, sin, accept), (accept, log_ratio)


def _transition_ratios(proposals: Array, state: PaperState, setup: Setup) -> Array:
    """(T + 1, 2): the change in the moves into and out of each site."""
    both = (state.x, proposals)
    moments = [evolution.transitions(jnp.append(state.x0, x[:-1]), state, setup) for x in both]
    (stay, arrive), (leave, both_moved) = (
        [norm.logpdf(x + TAU * state.state_wraps, mean, jnp.sqrt(variance)) for x in both]
        for mean, variance in moments
    )
    onward = jnp.append((leave - stay)[1:], 0)
    return jnp.stack([arrive - stay + onward, both_moved - leave + onward], axis=1)


def _visit_uncorrelated(moved: Array, row: tuple[Array, Array]) -> tuple[Array, tuple]:
    log_ratio = jnp.where(moved, row[0][1], row[0][0])
    return row[1] < log_ratio, (row[1] < log_ratio, log_ratio)


def try_states(
    proposals: Array, uniforms: Array, state: PaperState, setup: Setup
) -> tuple[PaperState, Array]:
    """Accept or refuse a proposal at each site in turn. Also returns the log ratios."""
    old, new = (
        (state.f - f_mean(state._replace(x=x), setup)) / state.sigma_f for x in (state.x, proposals)
    )
    transition_ratios, thresholds = _transition_ratios(proposals, state, setup), jnp.log(uniforms)
    identity, unmoved = np.eye(len(proposals)), jnp.array(False)

    def correlated() -> tuple[Array, Array]:
        if setup.banded:
            both = state.sites(state.x, old), state.sites(proposals, new)
            shape = state.time_correlation, setup.band.reach
            return banded.try_sites(*both, *shape, transition_ratios, thresholds)
        whitening = solve_triangular(state.f_root, identity, lower=True)
        carry = _Carry(whitening.T, whitening @ old, jnp.cos(state.x), jnp.sin(state.x), unmoved)
        in_time = state.time_correlation * (1 - identity)
        waves = jnp.cos(proposals), jnp.sin(proposals)
        sites = _Site(jnp.arange(len(new)), in_time, *waves, new, transition_ratios, thresholds)
        return recursions.iterate(functools.partial(_visit, setup.band.reach), carry, sites)

    def uncorrelated() -> tuple[Array, Array]:
        ratios = transition_ratios + 0.5 * (old**2 - new**2)[:, None] / (1 + NUGGET)
        return recursions.iterate(_visit_uncorrelated, unmoved, (ratios, thresholds))

    accepted, log_ratios = jax.lax.cond(state.correlated, correlated, uncorrelated)
    return state._replace(x=jnp.where(accepted, proposals, state.x)).refactorised(setup), log_ratios


def update_states(key: Array, state: PaperState, setup: Setup) -> PaperState:
    """Metropolis, proposing from an equal mixture of two von Mises about the current value."""
    uniform_key, proposal_key = jax.random.split(key)
    choice, uniforms = jax.random.uniform(uniform_key, (2, len(state.x)))
    proposals = von_mises.sample(
        proposal_key, state.x, jnp.where(choice < 0.5, *_CONCENTRATIONS), _ATTEMPTS
    )
    return try_states(proposals, uniforms, state, setup)[0]
