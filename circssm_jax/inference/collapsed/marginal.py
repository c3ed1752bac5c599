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
from circssm_jax.inference.collapsed.density import curves
from circssm_jax.inference.collapsed.tuning import Tuning, scale_steps
from circssm_jax.inference.metropolis import decide
from circssm_jax.model import scales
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


def _proposals(key: Array, problem: Problem, tuning: Tuning) -> tuple[Proposal, list[str]]:
    size_key, scale_key = jax.random.split(key)
    sizes = jax.random.uniform(size_key, (2,))
    angles = jnp.minimum(0.03 * 150**sizes, np.pi / 2)
    rest = Proposal(jnp.zeros(2), jnp.zeros(2), jnp.zeros((2, 4)))
    moves = {
        "current": rest,
        "beta_f": rest._replace(beta_turn=angles * np.array([1, 0])),
        "beta_g": rest._replace(beta_turn=angles * np.array([0, 1])),
    }
    if problem.evolution.form.gp:
        angle = jnp.minimum(0.3 * jnp.exp(tuning.log_steps["lattice_knots"]), np.pi / 2)
        moves["lattice_knots"] = rest._replace(knot_turn=angle * np.array([0, 1]))
    moving = np.array([regression.form.learned for regression in problem.regressions])
    if moving.any():
        step = scale_steps(scale_key, tuning, "lattice_scales", moving, 1)[0]
        moves["lattice_scales"] = rest._replace(scale_step=step)
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *moves.values()), list(moves)


def update_parameters(
    key: Array, position: Position, problem: Problem, tuning: Tuning
) -> tuple[Position, dict[str, Array]]:
    """Metropolis on β, the evolution's knots and the scales in turn; then Gibbs on x."""
    keys = jax.random.split(key, 4)
    grid = lattice.lattice_through(position.x, problem)
    proposals, names = _proposals(keys[0], problem, tuning)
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
        total = filtered.log_increments.sum()
        for regression, parameters in zip(problem.regressions, proposal.parameters, strict=True):
            total += scales.log_prior(regression.scale_prior, parameters.log_scales)
        return decide(row[1], total - current[1], (proposal, total, filtered), current)

    blank = lattice.Filtered(jnp.zeros(grid.points.T.shape), jnp.zeros(position.x.shape))
    uniforms = jax.random.uniform(keys[2], (len(names),)).at[0].set(-1)
    start = (position, jnp.array(-jnp.inf), blank)
    (position, _, filtered), rates = jax.lax.scan(step, start, (proposals, uniforms))
    x = lattice.backward(keys[3], grid, curves(position, problem)[1], filtered, problem)
    tuned = {name: rates[i] for i, name in enumerate(names) if name in tuning.log_steps}
    return position._replace(x=x), tuned
