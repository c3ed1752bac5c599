"""Moving a count channel's coefficients, whose conditional is not Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from circssm_jax import randomness
from circssm_jax.kernels.density import Rates
from circssm_jax.kernels.metropolis import walk
from circssm_jax.kernels.tuning import Tuning
from circssm_jax.model import solver
from circssm_jax.model.noise import log_density_about
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import noise_variances

_STEPS = 24


def update(
    key: Array, position: Position, problem: Problem, _: Tuning, slot: int
) -> tuple[Position, Rates]:
    """A random walk shaped like the conditional, as far as the counts themselves show it."""
    regression, parameters = problem.regressions[slot], position.parameters[slot]
    inputs, counts, seen = problem.data(slot, position.x)
    variances = noise_variances(regression, parameters.log_scales)
    design, mean, sd = solver.design(regression, inputs), regression.beta_mean, regression.beta_sd
    weights = seen * counts / (1 + variances[0] * counts)
    rows = design * sd * jnp.sqrt(weights)[:, None]
    root = jnp.linalg.cholesky(jnp.matmul(rows.T, rows, precision="highest") + np.eye(len(sd)))

    def evaluate(beta: Array) -> tuple[Array, None]:
        each = log_density_about(regression, variances, (design * beta).sum(axis=1), counts)
        squares = ((beta - mean) / jnp.where(sd > 0, sd, 1)) ** 2
        return jnp.where(seen, each, 0).sum() - 0.5 * squares.sum(), None

    step_key, walk_key = jax.random.split(key)
    normals = randomness.normal(step_key, (len(sd), _STEPS))
    reach = 2.4 * sd * jax.lax.rsqrt((sd > 0).sum() + 1.0)
    steps = reach * solve_triangular(root, normals, lower=True, trans=1).T
    beta, _extra, rates = walk(walk_key, evaluate, parameters.beta, steps)
    moved = position.replace(slot, parameters._replace(beta=beta))
    return moved, {f"coefficients_{regression.form.label}": rates.mean()}
