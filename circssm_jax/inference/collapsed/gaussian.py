"""Drawing an equation's β and both paths jointly, after moving its scales without them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.inference.collapsed.density import equation_data
from circssm_jax.inference.collapsed.tuning import Tuning, scale_steps
from circssm_jax.inference.metropolis import walk
from circssm_jax.model import scales, solver
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import (
    Parameters,
    Regression,
    chosen_variance,
    curve_of,
    mean_at,
    noise_variances,
    straighten,
)
from circssm_jax.model.simulation import Position

_STEPS = 2


def straightened(
    key: Array, regression: Regression, parameters: Parameters, inputs: Array, outputs: Array
) -> tuple[Array, Array]:
    """The outputs on the line, less degree·z and the prior mean; and the noise components."""
    curve = curve_of(regression, parameters)
    mean = mean_at(regression.form, curve, inputs)
    residual, component = straighten(key, regression, curve.variances, outputs - mean)
    prior_mean = solver.design(regression, inputs) @ regression.beta_mean
    return mean + residual - regression.form.degree * inputs - prior_mean, component


def solve(
    regression: Regression,
    log_scales: Array,
    inputs: Array,
    centred: Array,
    component: Array,
    counts: Array,
) -> tuple[solver.System, solver.Factor]:
    """Set up and factorise the linear system for straightened outputs."""
    variance = chosen_variance(noise_variances(regression, log_scales), component)
    system = solver.system(regression, log_scales, inputs, variance, counts)
    return system, solver.factorise(system, jnp.where(counts, centred, 0))


def update_regression(
    key: Array, position: Position, problem: Problem, tuning: Tuning, equation: int
) -> tuple[Position, dict[str, Array]]:
    """Update equation 0 (observation) or 1 (evolution), given the states."""
    regression, parameters = problem.regressions[equation], position.parameters[equation]
    form = regression.form
    if form.bare:
        return position, {}
    keys = jax.random.split(key, 4)
    inputs, outputs, counts = equation_data(position.x, problem)[equation]
    centred, component = straightened(keys[0], regression, parameters, inputs, outputs)

    def evaluate(log_scales: Array) -> tuple[Array, tuple[solver.System, solver.Factor]]:
        system, factor = solve(regression, log_scales, inputs, centred, component, counts)
        log_prior = scales.log_prior(regression.scale_prior, log_scales)
        return solver.log_marginal(factor) + log_prior, (system, factor)

    # Fixed components pin a heavy-tailed noise, which would only hold the others back.
    moving = np.zeros((2, 4), bool)
    moving[equation] = np.array([form.gp and not form.heavy, True, True, False]) & form.learned
    log_scales, rates = parameters.log_scales, {}
    if moving.any():
        move = "paths_" + "fg"[equation]
        steps = scale_steps(keys[1], tuning, move, moving, _STEPS)[:, equation]
        log_scales, solved, rates[move] = walk(keys[2], evaluate, log_scales, steps)
    else:
        _, solved = evaluate(log_scales)
    drawn = solver.draw(keys[3], regression, parameters._replace(log_scales=log_scales), *solved)
    return position.replace(equation, drawn), rates
