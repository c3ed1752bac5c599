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

from circssm_jax import recursions
from circssm_jax.circular import elementary, von_mises
from circssm_jax.circular.angles import TAU, signed, wrap
from circssm_jax.circular.elementary import density_floor
from circssm_jax.circular.grids import centres
from circssm_jax.circular.wrapped_normal import pick
from circssm_jax.kernels.density import Rates, curves, log_emission
from circssm_jax.kernels.tuning import Tuning
from circssm_jax.model.noise import noise_density
from circssm_jax.model.position import Position
from circssm_jax.model.problem import Problem
from circssm_jax.model.regression import EVOLUTION, Curve, mean_at
from circssm_jax.xla import held

_ANCHORED_POINTS = 8
_FREE_POINTS = 16
_CREEPING_POINTS = 32  # a state that takes small steps needs near neighbours to move to


class Lattice(NamedTuple):
    """The candidate states, and the arc that each stands for."""

    points: Array  # (M, T + 1)
    arcs: Array  # (M, T + 1)


class Filtered(NamedTuple):
    """The result of the forward pass."""

    probabilities: Array  # (T + 1, M)
    log_increments: Array  # (T + 1,): their running sum is the likelihood so far
    kernels: Array  # (T, M, M): the weight of each move, to a point from a point, with its readings


def _squeeze(angle: Array, width: Array) -> tuple[Array, Array]:
    """The Möbius map that scales small angles by `width`, and its derivative."""
    half = signed(angle) / 2
    cos, sin = elementary.cos_of_arc(jnp.abs(half)), width * elementary.cos_of_arc(np.pi / 2 - half)
    square = cos**2 + sin**2
    return held(4 * elementary.arctan(sin / (cos + jnp.sqrt(square)))), width / square


def scatter(key: Array, problem: Problem) -> Array:
    """States whose lattices are placed uniformly at random."""
    even = TAU * jax.random.uniform(key, problem.guide.shape)
    if not problem.guided:
        return even
    return wrap(problem.guide + _squeeze(even, problem.guide_width)[0])


def lattice_through(x: Array, problem: Problem, refinement: int = 1) -> Lattice:
    """The lattice that holds `x`, with `refinement` times the usual number of points."""
    size = _ANCHORED_POINTS if problem.anchored else _FREE_POINTS
    if not (problem.anchored or problem.lone_angle) and problem.evolution.form.degree:
        size = _CREEPING_POINTS
    size *= refinement
    if problem.guided:
        return crowded(x, problem.guide, problem.guide_width, size)
    return Lattice(x + centres(size)[:, None], jnp.full((size, len(x)), TAU / size))


def crowded(x: Array, centre: Array, width: Array, size: int) -> Lattice:
    """The lattice of `size` points that holds `x`, and is 1/`width` times as fine at `centre`."""
    even, _ = _squeeze(x - centre, 1 / width)
    offsets, stretch = _squeeze(even + centres(size)[:, None], width)
    return Lattice(centre + offsets, stretch * (TAU / size))


def _emission(lattice: Lattice, every: tuple[Curve, ...], problem: Problem) -> tuple[Array, Array]:
    """What the readings weigh each point by, (M, T), and the log of each step's unit."""
    log_emissions = log_emission(lattice.points[:, 1:], every, problem)
    highest = log_emissions.max(axis=0)
    densities = jnp.exp(log_emissions - highest) + density_floor(highest)
    return densities * lattice.arcs[:, 1:], highest


def forward(lattice: Lattice, every: tuple[Curve, ...], problem: Problem) -> Filtered:
    """Filter forward, summing the states out."""
    return _forward(lattice, every[EVOLUTION], *_emission(lattice, every, problem), problem)


def _forward(
    lattice: Lattice, motion: Curve, emission: Array, highest: Array, problem: Problem
) -> Filtered:
    points, arcs = lattice
    means = held(mean_at(problem.evolution.form, motion, points[:, :-1]).T)
    residuals = held((held(points.T)[1:, :, None] - means[:, None, :]).reshape(len(means), -1))
    moves = held(noise_density(problem.evolution, held(motion.variances)[..., None], residuals))
    moves = moves.reshape(-1, len(arcs), len(arcs)) * held(emission.T)[..., None]
    kernel = jnp.where(problem.active[:, None, None], moves, 1 / len(arcs))

    start = von_mises.log_density(points[:, 0], problem.x0_mean, problem.x0_concentration)
    peak = start.max()
    first = jnp.exp(start - peak) * arcs[:, 0]
    later = recursions.forward_weights(first, kernel, parallel=problem.parallel)
    weights = jnp.concatenate([first[None], later])
    totals = weights.sum(axis=1)
    log_increments = jnp.log(totals) + jnp.append(peak, highest)
    return Filtered(weights / totals[:, None], log_increments, kernel)


def backward(key: Array, lattice: Lattice, filtered: Filtered, parallel: bool) -> Array:
    """Sample the path backward through the filtered probabilities."""
    points = lattice.points
    uniforms = jax.random.uniform(key, points.shape[1:])

    def choose(index: Array, row: tuple[Array, ...]) -> Array:
        kernel, probabilities, uniform = row
        return pick(uniform, probabilities * kernel[index])

    last = pick(uniforms[-1], filtered.probabilities[-1])
    rows = (filtered.kernels, filtered.probabilities[:-1], uniforms[:-1])
    path = recursions.follow(choose, last, rows, len(points), parallel=parallel, reverse=True)
    return wrap(jnp.take_along_axis(points, jnp.append(path, last)[None], axis=0)[0])


def update(key: Array, position: Position, problem: Problem, _: Tuning) -> tuple[Position, Rates]:
    """Gibbs: redraw x_0, ..., x_T on the lattice through them."""
    lattice = lattice_through(position.x, problem)
    filtered = forward(lattice, curves(position, problem), problem)
    return position._replace(x=backward(key, lattice, filtered, problem.parallel)), {}


def log_increments(position: Position, problem: Problem, refinement: int = 1) -> Array:
    """Each step's contribution to the log likelihood, with the states summed out."""
    lattice = lattice_through(position.x, problem, refinement)
    return forward(lattice, curves(position, problem), problem).log_increments


def blurred_increments(position: Position, problem: Problem, blurs: Array) -> Array:
    """(blurs, T + 1): each step's contribution, had its readings alone been blurred so much.

    The first of the `blurs` must be 1.
    """
    lattice = lattice_through(position.x, problem)
    weights, units = jax.vmap(
        lambda blur: _emission(lattice, curves(position, problem.blurred(blur)), problem)
    )(blurs)
    motion = curves(position, problem)[EVOLUTION]
    filtered = _forward(lattice, motion, weights[0], units[0], problem)
    predicted = held(filtered.probabilities[1:].T / weights[0])
    changes = jnp.log((predicted * weights).sum(axis=1)) + units - units[0]
    return filtered.log_increments + jnp.pad(changes, ((0, 0), (1, 0)))
