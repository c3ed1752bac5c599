"""Drawing an equation's β and both paths jointly, after moving its scales without them."""

import jax
import numpy as np
from jax import Array

from circssm_jax.inference.collapsed.density import equation_data
from circssm_jax.inference.collapsed.tuning import Tuning, scale_steps
from circssm_jax.inference.metropolis import walk
from circssm_jax.model import scales, solver
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import curve_of
from circssm_jax.model.simulation import Position

_STEPS = 2


def movable(problem: Problem, equation: int) -> np.ndarray:
    """(2, 4): the scales of one equation that move with its β and paths integrated out."""
    form = problem.regressions[equation].form
    moving = np.zeros((2, 4), bool)
    # Fixed components pin a heavy-tailed noise, which would only hold the others back.
    moving[equation] = np.array([form.gp and not form.heavy, True, True, False]) & form.learned
    return moving


def update_regression(
    key: Array, position: Position, problem: Problem, tuning: Tuning, equation: int
) -> tuple[Position, dict[str, Array]]:
    """Update equation 0 (observation) or 1 (evolution), given the states."""
    regression, parameters = problem.regressions[equation], position.parameters[equation]
    if regression.form.bare:
        return position, {}
    keys = jax.random.split(key, 4)
    inputs, outputs, counts = equation_data(position.x, problem)[equation]
    line = solver.straightened(
        keys[0], regression, curve_of(regression, parameters), inputs, outputs
    )

    def evaluate(log_scales: Array) -> tuple[Array, tuple[solver.System, solver.Factor]]:
        system, factor = solver.solve(regression, log_scales, inputs, line, counts)
        log_prior = scales.log_prior(regression.scale_prior, log_scales)
        return solver.log_marginal(factor) + log_prior, (system, factor)

    moving = movable(problem, equation)
    log_scales, rates = parameters.log_scales, {}
    if moving.any():
        move = "paths_" + "fg"[equation]
        steps = scale_steps(keys[1], tuning, move, moving, _STEPS)[:, equation]
        log_scales, solved, rate = walk(keys[2], evaluate, log_scales, steps)
        rates[move] = rate.mean()
    else:
        _, solved = evaluate(log_scales)
    drawn = solver.draw(keys[3], regression, parameters._replace(log_scales=log_scales), *solved)
    return position.replace(equation, drawn), rates
