"""Shifting, stretching and flipping the whole state path, with both regressions integrated out.

When the readings depend on the state through an unknown function, a path and any affine image
of it explain them almost equally well, each with its own β and paths. No move that holds either
side fixed can get from one to the other. Here the path changes while β and the paths of both
equations are integrated out; `gaussian` then draws them afresh.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.circular import elementary, wrapped_normal
from circssm_jax.circular.angles import wrap
from circssm_jax.inference.collapsed import gaussian
from circssm_jax.inference.collapsed.density import equation_data, log_scale_prior
from circssm_jax.inference.collapsed.tuning import Tuning, scale_steps
from circssm_jax.inference.metropolis import walk
from circssm_jax.model import solver
from circssm_jax.model.problem import Problem
from circssm_jax.model.simulation import Position

_MOVES = ("flip", "shift", "stretch", "paths_f", "paths_g")
_ROUNDS = 1
_PIVOT_VARIANCE = 0.04
_OFFSET_VARIANCE = 2.0


class Affine(NamedTuple):
    """x becomes pivot + shift + (-1)^flips · exp(log_stretch) · (x - pivot)."""

    flips: Array
    shift: Array
    log_stretch: Array
    log_scales: Array  # (2, 4)


def _steps(key: Array, problem: Problem, tuning: Tuning) -> Affine:
    keys = jax.random.split(key, 3)
    learned = np.array([regression.form.learned for regression in problem.regressions])
    kind = {move: np.tile(np.array(_MOVES) == move, _ROUNDS) for move in _MOVES}
    count = len(_MOVES) * _ROUNDS
    normals = jax.random.normal(keys[0], (3, count))
    shift, stretch = (jnp.exp(tuning.log_steps[move]) for move in ("shift", "stretch"))
    log_stretch = 0.2 * stretch * normals[1] * kind["stretch"]
    # The evolution's noise stretches with the path, and its amplitude by a varying share.
    follows = np.array([1, 0, 0, 0]) + jnp.abs(0.5 * normals[2, :, None]) * np.array([0, 1, 0, 0])
    log_scales = (log_stretch[:, None] * follows)[:, None] * (learned & [[False], [True]])
    for equation, move in enumerate(("paths_f", "paths_g")):
        steps = scale_steps(
            keys[1 + equation], tuning, move, gaussian.movable(problem, equation), count
        )
        log_scales += steps * kind[move][:, None, None]
    shifts = 0.2 * shift * normals[0] * (kind["shift"] | kind["flip"])
    return Affine(jnp.asarray(kind["flip"], shifts.dtype), shifts, log_stretch, log_scales)


def update_path(
    key: Array, position: Position, problem: Problem, tuning: Tuning
) -> tuple[Position, dict[str, Array]]:
    """Metropolis on the path's frame and the scales; then Gibbs on both regressions."""
    keys = jax.random.split(key, 8)
    in_series = jnp.append(True, problem.active)

    def centre_of(x: Array) -> Array:
        return jnp.arctan2(
            (in_series * elementary.sin(x)).sum(), (in_series * elementary.cos(x)).sum()
        )

    # The pivot and the offsets' wraps are auxiliary, so their densities enter the ratio.
    pivot = centre_of(position.x) + _PIVOT_VARIANCE**0.5 * jax.random.normal(keys[0])
    offset = wrapped_normal.unwrap(keys[1], position.x - pivot, jnp.array(_OFFSET_VARIANCE))
    data = equation_data(pivot + offset, problem)
    lines = [
        solver.straightened(
            keys[2 + i], problem.regressions[i], position.parameters[i], *data[i][:2]
        )
        for i in (0, 1)
    ]

    def evaluate(frame: Affine) -> tuple[Array, tuple]:
        moved = (1 - 2 * (frame.flips % 2)) * jnp.exp(frame.log_stretch) * offset
        x = pivot + frame.shift + moved
        auxiliary = wrapped_normal.log_density(moved, jnp.array(_OFFSET_VARIANCE))
        per_state = frame.log_stretch - auxiliary - 0.5 * moved**2 / _OFFSET_VARIANCE
        total = jnp.where(in_series, per_state, 0).sum() + log_scale_prior(
            frame.log_scales, problem
        )
        total += wrapped_normal.log_density(pivot + frame.shift - centre_of(x), _PIVOT_VARIANCE)
        total += problem.x0_concentration * elementary.cos(x[0] - problem.x0_mean)
        solved = []
        for i, (inputs, outputs, counts) in enumerate(equation_data(x, problem)):
            line = lines[i]._replace(outputs=lines[i].outputs + outputs - data[i][1])
            solved.append(
                solver.solve(problem.regressions[i], frame.log_scales[i], inputs, line, counts)
            )
            total += solver.log_marginal(solved[i][1])
        return total, (x, solved)

    start = Affine(*jnp.zeros(3), position.log_scales)  # type: ignore[call-arg]
    frame, (x, solved), rates = walk(keys[4], evaluate, start, _steps(keys[5], problem, tuning))
    position = position.with_log_scales(frame.log_scales)._replace(x=wrap(x))
    for i, regression in enumerate(problem.regressions):
        drawn = solver.draw(keys[6 + i], regression, position.parameters[i], *solved[i])
        position = position.replace(i, drawn)
    return position, dict(zip(_MOVES, rates.reshape(_ROUNDS, -1).mean(axis=0), strict=True))
