"""Drawing the whole state path at once, on a lattice through its current value.

Given the parameters the states are a Markov chain. Restricting each x_t to the M points
x_t + 2πj/M leaves a finite chain, and drawing from that by forward filtering and backward
sampling is an exact Gibbs step for any M. Where the readings show roughly where the state is,
the lattice is even in a Möbius coordinate that crowds the points there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.circular import elementary, von_mises
from circssm_jax.circular.angles import TAU, wrap
from circssm_jax.circular.wrapped_normal import pick
from circssm_jax.inference.collapsed.density import curves
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import Curve, mean_at, noise_density, output_density
from circssm_jax.model.simulation import Position
from circssm_jax.xla import small_scan

_ANCHORED_POINTS = 8
_FREE_POINTS = 16


class Lattice(NamedTuple):
    """The candidate states, and the arc that each stands for."""

    points: Array  # (M, T + 1)
    arcs: Array  # (M, T + 1)


class Filtered(NamedTuple):
    """The result of the forward pass."""

    probabilities: Array  # (T + 1, M)
    log_increments: Array  # (T + 1,): their running sum is the likelihood so far


def _squeeze(angle: Array, width: Array) -> tuple[Array, Array]:
    """The Möbius map that scales small angles by `width`, and its derivative."""
    cos, sin = elementary.cos(angle / 2), width * elementary.sin(angle / 2)
    return 2 * jnp.arctan2(sin, cos), width / (cos**2 + sin**2)


def scatter(key: Array, problem: Problem) -> Array:
    """States whose lattices are placed uniformly at random."""
    even = TAU * jax.random.uniform(key, problem.guide.shape)
    if not problem.anchored:
        return even
    return wrap(problem.guide + _squeeze(even, problem.guide_width)[0])


def lattice_through(x: Array, problem: Problem, refinement: int = 1) -> Lattice:
    """The lattice that holds `x`, with `refinement` times the usual number of points."""
    size = refinement * (_ANCHORED_POINTS if problem.anchored else _FREE_POINTS)
    shifts = np.arange(size)[:, None] * (TAU / size)
    if not problem.anchored:
        return Lattice(x + shifts, jnp.full((size, len(x)), TAU / size))
    even, _ = _squeeze(x - problem.guide, 1 / problem.guide_width)
    offsets, stretch = _squeeze(even + shifts, problem.guide_width)
    return Lattice(problem.guide + offsets, stretch * (TAU / size))


def forward(lattice: Lattice, both: tuple[Curve, Curve], problem: Problem) -> Filtered:
    """Filter forward, summing the states out."""
    reading, motion = both
    points, arcs = lattice
    emission = output_density(problem.observation, reading, points[:, 1:], problem.y)
    emission = jnp.where(problem.seen, emission, 1) * arcs[:, 1:]
    means = mean_at(problem.evolution.form, motion, points[:, :-1])
    residuals = points.T[1:, :, None] - means.T[:, None, :]
    moves = noise_density(problem.evolution, motion.variances[..., None, None], residuals)
    kernel = jnp.where(problem.active[:, None, None], moves * emission.T[..., None], 1 / len(arcs))

    def step(weights: Array, kernel: Array) -> tuple[Array, Array]:
        weights = kernel @ (weights / weights.sum())
        return weights, weights

    start = von_mises.log_density(points[:, 0], problem.x0_mean, problem.x0_concentration)
    peak = start.max()
    first = jnp.exp(start - peak) * arcs[:, 0]
    weights = jnp.concatenate([first[None], small_scan(step, first, kernel)])
    totals = weights.sum(axis=1)
    return Filtered(
        weights / totals[:, None], jnp.log(totals) + peak * (np.arange(len(totals)) == 0)
    )


def backward(
    key: Array, lattice: Lattice, motion: Curve, filtered: Filtered, problem: Problem
) -> Array:
    """Sample the path backward through the filtered probabilities."""
    points = lattice.points
    means = mean_at(problem.evolution.form, motion, points[:, :-1])
    uniforms = jax.random.uniform(key, points.shape[1:])

    def step(later: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        candidates, mean, variances, probabilities, active, uniform = row
        moves = noise_density(problem.evolution, variances, later - mean)
        state = candidates[pick(uniform, probabilities * jnp.where(active, moves, 1))]
        return state, state

    last = points[pick(uniforms[-1], filtered.probabilities[-1]), -1]
    rows = (points.T[:-1], means.T, motion.spelled_out().variances.T, filtered.probabilities[:-1])
    x = small_scan(step, last, (*rows, problem.active, uniforms[:-1]), reverse=True)
    return wrap(jnp.append(x, last))


def update_states(key: Array, position: Position, problem: Problem) -> Position:
    """Gibbs: redraw x_0, ..., x_T on the lattice through them."""
    lattice = lattice_through(position.x, problem)
    both = curves(position, problem)
    filtered = forward(lattice, both, problem)
    return position._replace(x=backward(key, lattice, both[1], filtered, problem))


def log_increments(position: Position, problem: Problem, refinement: int = 1) -> Array:
    """Each step's contribution to the log likelihood, with the states summed out."""
    lattice = lattice_through(position.x, problem, refinement)
    return forward(lattice, curves(position, problem), problem).log_increments
