"""Moving parameters with the states summed over their lattice, then redrawing the states.

Where the readings say little about the states, states and parameters hold each other in place.
The forward pass gives the likelihood without the states, so parameters can travel freely.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from circssm_jax.inference.collapsed import lattice, proposals, whitening
from circssm_jax.inference.collapsed.density import curves, log_scale_prior
from circssm_jax.inference.collapsed.tuning import Tuning
from circssm_jax.inference.metropolis import walk
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import Curve
from circssm_jax.model.simulation import Position


def update_parameters(
    key: Array, position: Position, problem: Problem, tuning: Tuning
) -> tuple[Position, dict[str, Array]]:
    """Metropolis on the parameters with the states summed out; then Gibbs on the states."""
    keys = jax.random.split(key, 6)
    grid = lattice.lattice_through(position.x, problem)
    may_whiten = problem.evolution.form.trend and problem.observation.form.gp
    whitening_draw, order_draw = jax.random.uniform(keys[0], (2,))
    whitened = whitening_draw < whitening.chance(problem.observation) if may_whiten else None

    def curves_of(position: Position) -> tuple[Curve, Curve]:
        reading, motion = curves(position, problem)
        if whitened is not None:
            reading = whitening.reading_curve(problem.observation, position.observation, whitened)
        return reading, motion

    def evaluate(position: Position) -> tuple[Array, lattice.Filtered]:
        filtered = lattice.forward(grid, curves_of(position), problem)
        log_prior = log_scale_prior(position.log_scales, problem)
        return filtered.log_increments.sum() + log_prior, filtered

    def either_way(values: Array) -> Array:
        """Running the moves backward half the time makes them reversible as a whole."""
        return jnp.where(order_draw < 0.5, values, values[::-1])

    named = proposals.draw(keys[1], problem, tuning)
    moves = jax.tree.map(lambda *leaves: either_way(jnp.stack(leaves)), *named.values())
    propose = functools.partial(proposals.apply, keys[3], problem=problem)
    moved, filtered, rates = walk(keys[2], evaluate, position, moves, propose)
    moved = moved._replace(
        x=lattice.backward(keys[4], grid, curves_of(moved)[1], filtered, problem)
    )
    if whitened is not None:
        moved = jax.lax.cond(
            whitened, lambda: whitening.settle(keys[5], position, moved, problem), lambda: moved
        )
    return moved, dict(zip(named, either_way(rates), strict=True))
