"""Moving an equation's noise scale and tails, given the states and its curve."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.kernels.density import Rates
from circssm_jax.kernels.metropolis import walk
from circssm_jax.kernels.tuning import Tuning, scale_steps
from circssm_jax.model import scales, volatility
from circssm_jax.model.noise import log_density_about
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import curve_of, mean_at, noise_variances

NOISE_SCALES = np.array([True, False, False, True])
_STEPS = 2


def update(
    key: Array, position: Position, problem: Problem, tuning: Tuning, slot: int
) -> tuple[Position, Rates]:
    """Metropolis on the noise of one equation."""
    regression = volatility.given(problem, position.volatility).regressions[slot]
    parameters = position.parameters[slot]
    moving = np.zeros_like(problem.learned)
    moving[slot] = NOISE_SCALES & regression.form.learned
    inputs, outputs, counts = problem.data(slot, position.x)
    mean = mean_at(regression.form, curve_of(regression, parameters), inputs)

    def evaluate(log_scales: Array) -> tuple[Array, None]:
        each = log_density_about(regression, noise_variances(regression, log_scales), mean, outputs)
        log_prior = scales.log_prior(regression.scale_prior, log_scales)
        return jnp.where(counts, each, 0).sum() + log_prior, None

    move = f"noise_{regression.form.label}"
    step_key, walk_key = jax.random.split(key)
    steps = scale_steps(step_key, tuning, move, moving, _STEPS)[:, slot]
    log_scales, _, rate = walk(walk_key, evaluate, parameters.log_scales, steps)
    return position.replace(slot, parameters._replace(log_scales=log_scales)), {move: rate.mean()}
