"""Moving an equation's noise scale and tails, given the states and its curve."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.circular import elementary
from circssm_jax.inference.collapsed.density import equation_data
from circssm_jax.inference.collapsed.tuning import Tuning, scale_steps
from circssm_jax.inference.metropolis import walk
from circssm_jax.model import scales
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import curve_of, mean_at, noise_density, noise_variances
from circssm_jax.model.simulation import Position

NOISE_SCALES = np.array([True, False, False, True])
_STEPS = 2


def update_noise(
    key: Array, position: Position, problem: Problem, tuning: Tuning, equation: int
) -> tuple[Position, dict[str, Array]]:
    """Metropolis on the noise of equation 0 (observation) or 1 (evolution)."""
    regression, parameters = problem.regressions[equation], position.parameters[equation]
    moving = np.zeros((2, 4), bool)
    moving[equation] = NOISE_SCALES & regression.form.learned
    if not moving.any():
        return position, {}
    inputs, outputs, counts = equation_data(position.x, problem)[equation]
    residual = outputs - mean_at(regression.form, curve_of(regression, parameters), inputs)

    def evaluate(log_scales: Array) -> tuple[Array, None]:
        density = noise_density(regression, noise_variances(regression, log_scales), residual)
        log_likelihood = jnp.where(counts, elementary.log(density), 0).sum()
        return log_likelihood + scales.log_prior(regression.scale_prior, log_scales), None

    move = "noise_" + "fg"[equation]
    step_key, walk_key = jax.random.split(key)
    steps = scale_steps(step_key, tuning, move, moving, _STEPS)[:, equation]
    log_scales, _, rate = walk(walk_key, evaluate, parameters.log_scales, steps)
    return position.replace(equation, parameters._replace(log_scales=log_scales)), {
        move: rate.mean()
    }
