"""Drawing an equation's β and both paths jointly, after moving its scales without them."""

import jax
import numpy as np
from jax import Array

from circssm_jax.kernels.density import Rates
from circssm_jax.kernels.metropolis import walk
from circssm_jax.kernels.tuning import Tuning, scale_steps
from circssm_jax.model import scales, solver, volatility
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import curve_of

_STEPS = 2
_REBOUND = 0.5


def movable(problem: Problem, slot: int) -> np.ndarray:
    """(equations, 4): the scales of one equation that move with its β and paths integrated out."""
    form = problem.regressions[slot].form
    moving = np.zeros_like(problem.learned)
    # Fixed components pin a heavy-tailed noise, which would only hold the others back.
    moving[slot] = np.array([form.gp and not form.heavy, True, True, False]) & form.learned
    return moving


def update(
    key: Array, position: Position, problem: Problem, tuning: Tuning, slot: int
) -> tuple[Position, Rates]:
    """Update one equation, given the states."""
    regression = volatility.given(problem, position.volatility).regressions[slot]
    parameters = position.parameters[slot]
    keys = jax.random.split(key, 4)
    inputs, outputs, counts = problem.data(slot, position.x)
    line = solver.straightened(
        keys[0], regression, curve_of(regression, parameters), inputs, outputs
    )

    def evaluate(log_scales: Array) -> tuple[Array, tuple[solver.System, solver.Factor]]:
        system, factor = solver.solve(regression, log_scales, inputs, line, counts)
        log_prior = scales.log_prior(regression.scale_prior, log_scales)
        return solver.log_marginal(factor) + log_prior, (system, factor)

    moving = movable(problem, slot)
    log_scales, rates = parameters.log_scales, {}
    if moving.any():
        move = f"paths_{regression.form.label}"
        steps = scale_steps(keys[1], tuning, move, moving, _STEPS)[:, slot]
        log_scales, solved, rate = walk(keys[2], evaluate, log_scales, steps)
        rates[move] = rate.mean()
    else:
        _, solved = evaluate(log_scales)
    # The states hold a drift far more tightly than the readings do, so its draw is overrelaxed.
    rebound = _REBOUND if problem.anchored and not moving.any() else 0.0
    parameters = parameters._replace(log_scales=log_scales)
    drawn = solver.draw(keys[3], regression, parameters, *solved, rebound=rebound)
    return position.replace(slot, drawn), rates
