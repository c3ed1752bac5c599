"""Moving parameters with the states summed over their lattice, then redrawing the states.

Where the readings say little about the states, states and parameters hold each other in place.
The forward pass gives the likelihood without the states, so parameters can travel freely.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from circssm_jax.kernels.common import states_on_lattice as lattice
from circssm_jax.kernels.density import Rates, curves, log_scale_prior
from circssm_jax.kernels.metropolis import walk
from circssm_jax.kernels.paper_form import parameter_proposals as proposals
from circssm_jax.kernels.paper_form import whitening
from circssm_jax.kernels.tuning import Tuning
from circssm_jax.model import volatility
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import EVOLUTION, Curve


def update(
    key: Array,
    position: Position,
    problem: Problem,
    tuning: Tuning,
    may_whiten: bool = False,
    without_knots: bool = False,
) -> tuple[Position, Rates]:
    """Metropolis on the parameters with the states summed out; then Gibbs on the states."""
    keys = jax.random.split(key, 6)
    grid = lattice.lattice_through(position.x, problem)
    problem = volatility.given(problem, position.volatility)
    sensor = problem.channels[0].regression
    whitening_draw, order_draw = jax.random.uniform(keys[0], (2,))
    whitened = whitening_draw < whitening.chance(sensor) if may_whiten else None

    def curves_of(position: Position) -> tuple[Curve, ...]:
        every = curves(position, problem)
        if whitened is None:
            return every
        return whitening.reading_curve(sensor, position.observation, whitened), every[EVOLUTION]

    def evaluate(position: Position) -> tuple[Array, lattice.Filtered]:
        filtered = lattice.forward(grid, curves_of(position), problem)
        log_prior = log_scale_prior(position.log_scales, problem)
        return filtered.log_increments.sum() + log_prior, filtered

    def either_way(values: Array) -> Array:
        """Running the moves backward half the time makes them reversible as a whole."""
        return jnp.where(order_draw < 0.5, values, values[::-1])

    named = proposals.draw(keys[1], problem, tuning)
    if without_knots:
        del named["marginal"]
    moves = jax.tree.map(lambda *leaves: either_way(jnp.stack(leaves)), *named.values())
    propose = functools.partial(proposals.apply, keys[3], problem=problem)
    moved, filtered, rates = walk(keys[2], evaluate, position, moves, propose)
    moved = moved._replace(x=lattice.backward(keys[4], grid, filtered, problem.parallel))
    if whitened is not None:
        moved = jax.lax.cond(
            whitened, lambda: whitening.settle(keys[5], position, moved, problem), lambda: moved
        )
    return moved, dict(zip(named, either_way(rates), strict=True))
