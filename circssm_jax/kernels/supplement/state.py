"""What the supplement's sampler holds, and the covariances that its blocks share."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from circssm_jax.circular import elementary
from circssm_jax.circular.angles import TAU
from circssm_jax.kernels.supplement import banded
from circssm_jax.model.channels import Readings
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import EVOLUTION
from circssm_jax.model.scales import AMPLITUDE, NOISE
from circssm_jax.xla import held

NUGGET = 1e-6
"""Added to the diagonal of A_f and of the look-up matrix, which are singular to rounding."""

_NEGLIGIBLE = 40  # a correlation of exp(-40) counts as none

OBSERVATION = 0
"""The slot of the paper's one channel."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Band:
    """How many sites apart f* can be correlated, which is known ahead if σ_f is fixed."""

    reach: int


class Setup(NamedTuple):
    """A problem that runs to step T + 1, and the look-up grid G_z."""

    problem: Problem
    grid_times: Array  # (n,)
    grid_angles: Array  # (n,)
    band: Band

    @property
    def readings(self) -> Readings:
        """The paper's y."""
        return self.problem.channels[OBSERVATION]

    @property
    def banded(self) -> bool:
        """Whether A_f is worked on as a band. An accelerator is quicker with the whole matrix."""
        narrow = self.band.reach <= min(banded.WIDEST, (self.problem.steps - 1) // 2)
        return narrow and not self.problem.parallel


class Lookup(NamedTuple):
    """What depends on σ_g alone. With L the grid's Cholesky factor and s(t, z) the
    correlations with the grid, L⁻¹s(t, z) = cos z · cos_rows[t] + sin z · sin_rows[t]."""

    root: Array  # (n, n)
    cos_rows: Array  # (T + 1, n)
    sin_rows: Array  # (T + 1, n)
    design: Array  # (n, 4): L⁻¹H_{D_z}
    squares: Array  # (3, T + 1): the rows' inner products cos·cos, cos·sin and sin·sin
    products: Array  # (2, 2, T + 1, T + 1): the same between steps, which only D_z needs


class PaperState(NamedTuple):
    """The paper's unknowns, and the factors that follow from them."""

    beta_f: Array
    beta_g: Array
    log_scales: Array  # (2, 4), as in `Position`
    f: Array  # (T + 1,): f*(t, x_t)
    reading_wraps: Array  # (T + 1,): N_t, unused where there is no reading
    x0: Array
    first_g: Array  # g*(1, x_0)
    table: Array  # (n,): D_z
    x: Array  # (T + 1,): x_1, ..., x_{T+1}
    state_wraps: Array  # (T + 1,): K_t
    time_correlation: Array  # (T + 1, T + 1): exp(-σ_f⁴Δt²)
    f_root: Array  # the Cholesky factor of A_f; its leading block is that of A_{f,D_T}
    lookup: Lookup

    @property
    def correlated(self) -> Array:
        """False where σ_f is so large that A_f is diagonal to rounding."""
        return jnp.diagonal(self.time_correlation, 1).any()

    @staticmethod
    def sites(x: Array, residual: Array, scale: Any = 1.0, extra: Any = 0.0) -> banded.Sites:
        """diag(scale)·A_f·diag(scale) + extra·I at the states `x`, site by site."""
        variance = jnp.broadcast_to(scale**2 * (1 + NUGGET) + extra, x.shape)
        return banded.Sites(
            scale * elementary.cos(x), scale * elementary.sin(x), variance, residual
        )

    def root_of(self, scale: Array, extra: Array, setup: Setup) -> Array:
        """The Cholesky factor of diag(scale)·A_f·diag(scale) + extra·I."""
        identity = np.eye(len(self.x))

        def full() -> Array:
            if setup.banded:
                sites = self.sites(self.x, jnp.zeros_like(self.x), scale, extra)
                return banded.cholesky(sites, self.time_correlation, setup.band.reach)
            matrix = correlation(self.time_correlation, self.x) * jnp.outer(scale, scale)
            return cholesky(matrix + extra * identity)

        def diagonal() -> Array:
            return jnp.sqrt(scale**2 * (1 + NUGGET) + extra) * identity

        return jax.lax.cond(self.correlated, full, diagonal)

    def refactorised(self, setup: Setup) -> "PaperState":
        """The state with `f_root` brought up to date."""
        return self._replace(f_root=self.root_of(jnp.ones_like(self.x), jnp.zeros(()), setup))

    @property
    def sigma_f(self) -> Array:
        """The amplitude of f*."""
        return jnp.exp(self.log_scales[OBSERVATION, AMPLITUDE])

    @property
    def sigma_eps(self) -> Array:
        """The sd of the observation noise."""
        return jnp.exp(self.log_scales[OBSERVATION, NOISE])

    @property
    def sigma_g(self) -> Array:
        """The amplitude of g*."""
        return jnp.exp(self.log_scales[EVOLUTION, AMPLITUDE])

    @property
    def sigma_eta(self) -> Array:
        """The sd of the evolution noise."""
        return jnp.exp(self.log_scales[EVOLUTION, NOISE])


def make_setup(problem: Problem, size: int | None = None) -> Setup:
    """Add a Latin-hypercube grid, by default of T points, to a problem of T + 1 steps.

    The grid is part of the approximate model, so it is the same for every chain and seed.
    """
    last = float(problem.evolution.times[-2])
    size = size or problem.steps - 1
    rng = np.random.default_rng(0)
    times = (np.arange(size) + rng.uniform(size=size)) * (last / size)
    angles = (rng.permutation(size) + rng.uniform(size=size)) * (TAU / size)
    regression, reach = problem.channels[OBSERVATION].regression, problem.steps
    if regression.form.regular and not regression.form.learned[AMPLITUDE]:
        furthest = _NEGLIGIBLE**0.5 * np.exp(-2 * regression.scale_prior.centre[AMPLITUDE])
        reach = min(1 << int(furthest).bit_length() if furthest >= 5 else 4, reach)
    return Setup(problem, times, angles, Band(reach))  # type: ignore[arg-type]


def design(times: Array, angles: Array) -> Array:
    """The rows h(t, z) = (1, t, cos z, sin z)."""
    return jnp.stack(
        [jnp.ones_like(angles), times, elementary.cos(angles), elementary.sin(angles)], axis=-1
    )


def time_correlation(sigma: Array, first: Array, second: Array) -> Array:
    """exp(-σ⁴Δt²) between two sets of times."""
    exponent = sigma**4 * (first[:, None] - second) ** 2
    # Exact zeros keep LAPACK clear of slow subnormal numbers.
    return jnp.where(exponent < _NEGLIGIBLE, jnp.exp(-exponent), 0)


def correlation(in_time: Array, angles: Array) -> Array:
    """The paper's matrix A for these angles, with the nugget."""
    waves = jnp.stack([elementary.cos(angles), elementary.sin(angles)])
    return in_time * (waves.T @ waves) + NUGGET * np.eye(len(angles))


def cholesky(matrix: Array) -> Array:
    """The lower factor of a matrix that is symmetric as it stands."""
    # LAPACK reads by columns, so the transpose needs no copy.
    return jax.lax.linalg.cholesky(held(matrix).T, symmetrize_input=False)


def make_lookup(sigma_g: Array, setup: Setup) -> Lookup:
    """Factorise the grid's correlation, once for each value of σ_g."""
    times, angles = setup.grid_times, setup.grid_angles
    root = cholesky(correlation(time_correlation(sigma_g, times, times), angles))
    cross = time_correlation(sigma_g, times, setup.problem.evolution.times)
    sides = [cross * jnp.cos(angles)[:, None], cross * jnp.sin(angles)[:, None]]
    solved = solve_triangular(root, jnp.hstack([*sides, design(times, angles)]), lower=True)
    cos_rows, sin_rows = jnp.split(solved[:, :-4].T, 2)
    squares = jnp.stack([cos_rows**2, cos_rows * sin_rows, sin_rows**2]).sum(axis=2)
    rows = jnp.stack([cos_rows, sin_rows])
    products = jnp.einsum("asn,btn->abst", rows, rows)
    return Lookup(root, cos_rows, sin_rows, solved[:, -4:], squares, products)
