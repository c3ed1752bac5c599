"""Random-walk moves of the states, which also move the lattice.

The series is cut into blocks, and each is offered a shift shaped like a tent that is zero at
its ends, so all blocks are decided at once. Blocks of two are the usual update of even and odd
sites in turn; long ones move gaps and smooth stretches, which single sites barely can.
"""

import jax
import jax.numpy as jnp
from jax import Array

from circssm_jax.circular.angles import wrap
from circssm_jax.inference.collapsed.blocks import cut
from circssm_jax.inference.collapsed.density import curves, step_log_densities
from circssm_jax.inference.metropolis import acceptance
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import Curve, Regression
from circssm_jax.model.simulation import Position

_LONGEST_BLOCK = 48


def _stiffness(regression: Regression, curve: Curve, counts: Array) -> tuple[Array, Array]:
    """A typical precision of the output, and what the curve's bend adds for the input."""
    variance = curve.variances[int(regression.form.heavy)] + regression.rounding**2 / 12
    precision = counts / variance
    return precision, precision * (curve.cos**2 + curve.sin**2) / 2


def update_states(key: Array, position: Position, problem: Problem) -> Position:
    """Metropolis: shift even sites, odd sites, then tents of random lengths."""
    both = curves(position, problem)
    reading, reading_bend = _stiffness(problem.observation, both[0], problem.seen)
    motion, motion_bend = _stiffness(problem.evolution, both[1], problem.active)
    reading = problem.observation.form.degree**2 * reading + reading_bend
    own = jnp.append(problem.x0_concentration, reading) + jnp.append(motion_bend, 0)
    degree = problem.evolution.form.degree
    rounds = 4 if degree == 1 else 2
    block_key, site_key = jax.random.split(key)
    shape = jax.random.uniform(block_key, (2, rounds))
    lengths = jnp.round(3 * (_LONGEST_BLOCK / 3) ** shape[0] ** 2).astype(int)
    turn = jnp.arange(rounds)
    offsets = jnp.where(turn < 2, turn, (shape[1] * lengths).astype(int))
    lengths = jnp.where(turn < 2, 2, lengths)

    def move(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, None]:
        x, densities = carry
        length, offset, (direction, size, uniform) = row
        blocks = cut(len(x), length, offset)
        block, place, _ = blocks
        tent = jnp.minimum(place, length - place) / (length // 2)

        def per_block(at_site: Array, into_next: Array) -> Array:
            return blocks.totals(at_site + jnp.append(into_next, 0))

        precision = per_block(own * tent**2, motion * (tent[1:] - degree * tent[:-1]) ** 2)
        # The noise may be heavy-tailed, so the size of the step is spread widely.
        reach = (jnp.exp(2.4 * size - 0.4) * (2 * direction - 1))[block]
        proposal = wrap(x + tent * reach * jax.lax.rsqrt(precision + 0.3))
        proposed = step_log_densities(proposal, both, problem)
        change = proposed - densities
        accept = uniform[block] < acceptance(per_block(change[0], change[1, 1:]))
        kept = jnp.where(jnp.stack([accept, jnp.roll(accept, 1)]), proposed, densities)
        return (jnp.where(accept, proposal, x), kept), None

    start = (position.x, step_log_densities(position.x, both, problem))
    uniforms = jax.random.uniform(site_key, (rounds, 3, len(position.x) // 2 + 2))
    (x, _), _ = jax.lax.scan(move, start, (lengths, offsets, uniforms))
    return position._replace(x=x)
