"""Random-walk moves of the states, which also move the lattice.

The series is cut into segments, and each is offered a shift shaped like a tent that is zero at
its ends, so all are decided at once. Segments of two are the usual update of even and odd
sites in turn; long ones move gaps and smooth stretches, which single sites barely can.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from circssm_jax.circular.angles import wrap
from circssm_jax.circular.elementary import inverse_root
from circssm_jax.kernels.density import Rates, curves, step_log_densities
from circssm_jax.kernels.metropolis import acceptance, in_turn
from circssm_jax.kernels.segments import cut
from circssm_jax.kernels.tuning import Tuning
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import EVOLUTION, Curve, Regression

_LONGEST_SEGMENT = 48


def _stiffness(regression: Regression, curve: Curve, counts: Array) -> tuple[Array, Array]:
    """A typical precision of the output, and what the curve's bend adds for the input."""
    variance = curve.variances[int(regression.form.heavy)] + regression.rounding**2 / 12
    if regression.form.kind == "count":
        variance += jnp.exp(-curve.offset)
    precision = counts / variance
    return precision, precision * (curve.cos**2 + curve.sin**2) / 2


def update(key: Array, position: Position, problem: Problem, _: Tuning) -> tuple[Position, Rates]:
    """Metropolis: shift even sites, odd sites, then tents of random lengths."""
    every = curves(position, problem)
    reading: Array | int = 0
    for channel, curve in zip(problem.channels, every, strict=False):
        precision, bend = _stiffness(channel.regression, curve, problem.seen(channel))
        reading += channel.regression.form.degree**2 * precision + bend
    motion, motion_bend = _stiffness(problem.evolution, every[EVOLUTION], problem.active)
    own = jnp.append(problem.x0_concentration, reading) + jnp.append(motion_bend, 0)
    degree = problem.evolution.form.degree
    rounds = 4 if degree == 1 else 2
    segment_key, site_key = jax.random.split(key)
    shape = jax.random.uniform(segment_key, (2, rounds))
    lengths = jnp.round(3 * (_LONGEST_SEGMENT / 3) ** shape[0] ** 2).astype(int)
    turn = jnp.arange(rounds)
    offsets = jnp.where(turn < 2, turn % 2, (shape[1] * lengths).astype(int))
    lengths = jnp.where(turn < 2, 2, lengths)

    def propose(x: Array, row: tuple[Array, ...]) -> tuple[Array, Callable]:
        length, offset, (direction, size, uniform) = row
        segments = cut(len(x), length, offset)
        segment, place, _ = segments
        tent = jnp.minimum(place, length - place) / (length // 2)

        def per_segment(at_site: Array, into_next: Array) -> Array:
            return segments.totals(at_site + jnp.append(into_next, 0), problem.parallel)

        precision = per_segment(own * tent**2, motion * (tent[1:] - degree * tent[:-1]) ** 2)
        # The noise may be heavy-tailed, so the size of the step is spread widely.
        reach = (jnp.exp(2.4 * size - 0.4) * (2 * direction - 1))[segment]

        def settle(proposed: tuple, current: tuple) -> tuple[tuple, None]:
            change = proposed[1] - current[1]
            accept = uniform[segment] < acceptance(per_segment(change[0], change[1, 1:]))
            kept = accept, jnp.stack([accept, jnp.roll(accept, 1)])
            return jax.tree.map(jnp.where, kept, proposed, current), None

        return wrap(x + tent * reach * inverse_root(precision + 0.3)), settle

    rows = (lengths, offsets, jax.random.uniform(site_key, (rounds, 3, len(position.x) // 2 + 2)))
    (x, _densities), _rates = in_turn(
        lambda x: step_log_densities(x, every, problem), position.x, rows, propose
    )
    return position._replace(x=x), {}
