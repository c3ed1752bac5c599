"""Moving parameters with the states summed over their lattice, then redrawing the states.

Where the readings say little about the states, states and parameters hold each other in place.
The forward pass gives the likelihood without the states, so parameters can travel freely.
"""

from typing import NamedTuple

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.inference.collapsed import lattice
from circssm_jax.inference.collapsed.density import curves, log_scale_prior
from circssm_jax.inference.collapsed.tuning import Tuning, scale_steps
from circssm_jax.inference.metropolis import decide
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import Parameters
from circssm_jax.model.simulation import Position


class Proposal(NamedTuple):
    """One move: how far each block turns toward a fresh prior draw, and a step in log scales."""

    beta_turn: Array  # (2,), an angle for each equation
    knot_turn: Array  # (2,)
    scale_step: Array  # (2, 4)


def _turned(value: Array, fresh: Array, angle: Array) -> Array:
    """A step that leaves a centred normal prior unchanged; π/2 is a fresh draw."""
    return value * jnp.cos(angle) + fresh * jnp.sin(angle)


def _proposals(key: Array, problem: Problem, tuning: Tuning) -> Proposal:
    """No move, so as to evaluate the start; a move of β; a move of the rest."""
    size_key, scale_key = jax.random.split(key)
    size, which = jax.random.uniform(size_key, (2,))
    beta_turn = jnp.minimum(0.05 * 150**size, np.pi / 2) * jnp.stack([which < 0.65, which > 0.35])
    knot_turn = jnp.minimum(0.3 * jnp.exp(tuning.log_steps["marginal"]), np.pi / 2)
    moving = np.array([regression.form.learned for regression in problem.regressions])
    scale_step = 0.5 * scale_steps(scale_key, tuning, "marginal", moving, 1)
    _, second, third = np.eye(3)[:, :, None]
    return Proposal(second * beta_turn, third * knot_turn * np.array([0, 1]), third[..., None] * scale_step)


def update_parameters(
    key: Array, position: Position, problem: Problem, tuning: Tuning
) -> tuple[Position, dict[str, Array]]:
    """Metropolis on β, then on the evolution's knots and the scales; then Gibbs on x."""
    keys = jax.random.split(key, 4)
    grid = lattice.lattice_through(position.x, problem)
    proposals = _proposals(keys[0], problem, tuning)
    unknowns = [(parameters.beta, parameters.knots) for parameters in position.parameters]
    flat, unflatten = jax.flatten_util.ravel_pytree(unknowns)
    fresh = unflatten(jax.random.normal(keys[1], flat.shape))

    def propose(position: Position, proposal: Proposal) -> Position:
        for i, regression in enumerate(problem.regressions):
            beta, knots, log_scales = position.parameters[i]
            mean, sd = regression.beta_mean, regression.beta_sd
            beta = mean + _turned(beta - mean, sd * fresh[i][0], proposal.beta_turn[i])
            knots = _turned(knots, fresh[i][1], proposal.knot_turn[i])
            moved = Parameters(beta, knots, log_scales + proposal.scale_step[i])
            position = position.replace(i, moved)
        return position

    def step(current: tuple, row: tuple[Proposal, Array]) -> tuple[tuple, Array]:
        proposal = propose(current[0], row[0])
        filtered = lattice.forward(grid, curves(proposal, problem), problem)
        total = filtered.log_increments.sum() + log_scale_prior(proposal.log_scales, problem)
        return decide(row[1], total - current[1], (proposal, total, filtered), current)

    blank = lattice.Filtered(jnp.zeros(grid.points.T.shape), jnp.zeros(position.x.shape))
    uniforms = jnp.append(-1.0, jax.random.uniform(keys[2], (2,)))
    start = (position, jnp.array(-jnp.inf), blank)
    (position, _, filtered), rates = jax.lax.scan(step, start, (proposals, uniforms))
    x = lattice.backward(keys[3], grid, curves(position, problem)[1], filtered, problem)
    return position._replace(x=x), {"beta": rates[1], "marginal": rates[2]}
