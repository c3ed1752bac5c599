"""The compiled passes of the grid filter, over a fixed number of steps at a time."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from circssm_jax import recursions
from circssm_jax.circular.grids import centres
from circssm_jax.circular.wrapped_normal import pick
from circssm_jax.filtering import habits, moves
from circssm_jax.filtering.habits import Surroundings, Weights
from circssm_jax.filtering.terms import Piece, Terms
from circssm_jax.model.noise import density_floor, noise_density
from circssm_jax.model.regression import Regression, mean_at
from circssm_jax.randomness import light_key
from circssm_jax.running.seeds import typed


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grid:
    """The number of cells, and whether recursions take their parallel form."""

    cells: int = dataclasses.field(metadata={"static": True})
    parallel: bool = dataclasses.field(default=False, metadata={"static": True})


class Dynamics(NamedTuple):
    """What moves the state over some steps: an equation, and perhaps habits in its place."""

    evolution: Regression
    terms: Terms
    members: Weights | None = None
    around: Surroundings | None = None

    def moves(self, cells: int) -> moves.Move:
        """Each step's move."""
        if self.members is None or self.around is None:
            return moves.of_regression(self.evolution, self.terms, cells)
        members = jax.tree.map(
            lambda weight: weight.astype(self.evolution.span.dtype), self.members
        )
        return habits.moves(members, self.around, jnp.exp(self.terms.log_scales[0]), cells)


def emission(grid: Grid, piece: Piece, terms: Terms) -> tuple[Array, Array]:
    """(step, cell): a channel's log density in each cell, and its mean reading there."""
    curve, states = piece.curve(terms, grid.cells), jnp.asarray(centres(grid.cells))[:, None]
    states += jnp.zeros_like(curve.offset)
    mean = mean_at(piece.readings.regression.form, curve, states)
    return piece.readings.log_density(curve, states).T, mean.T


def reading_noise(grid: Grid, piece: Piece, terms: Terms, angles: Array) -> Array:
    """(step, angle): the density of an angle channel's noise, before rounding."""
    regression = piece.readings.regression
    exact = dataclasses.replace(regression, form=regression.form._replace(rounded=False))
    return noise_density(exact, piece.curve(terms, grid.cells).variances[..., None], angles)


def _recur(grid: Grid, move: moves.Move, weights: Array, starts: Array, backward: bool) -> Array:
    """value[t] = step(value[t - 1] / its sum) · weights[t], or afresh from `starts[t]`."""

    def step(value: Array, row: tuple[moves.Move, Array, Array]) -> Array:
        own, weight, start = row
        value = jnp.where(start.any(), start * value.sum(), value)
        return own.pull(value * weight) if backward else own.push(value) * weight

    rows, even = (move, weights, starts), jnp.ones(grid.cells)
    if grid.parallel:
        kernels = jax.vmap(jax.vmap(step, (0, None), 1), (None, 0))(jnp.eye(grid.cells), rows)
        return recursions.forward_weights(even, kernels + density_floor(even), parallel=True)

    def advance(value: Array, row: tuple[moves.Move, Array, Array]) -> tuple[Array, Array]:
        value = step(value / value.sum(), row) + density_floor(value)
        return value, value

    return recursions.iterate(advance, even, rows, small=False)


def forward(grid: Grid, dynamics: Dynamics, likelihoods: Array, starts: Array) -> Array:
    """(step, cell): the state's filtered probabilities, times the step's predictive density."""
    return _recur(grid, dynamics.moves(grid.cells), likelihoods, starts, False)


def backward(grid: Grid, dynamics: Dynamics, likelihoods: Array, starts: Array) -> Array:
    """For steps given last first: the density of their readings and all later, before each."""
    return _recur(grid, dynamics.moves(grid.cells), likelihoods, starts, True)


def draw_back(grid: Grid, dynamics: Dynamics, before: Array, uniforms: Array, last: Array) -> Array:
    """For steps given last first: the cell that each path came from."""

    def step(cells: Array, row: tuple[moves.Move, Array, Array]) -> tuple[Array, Array]:
        chances = row[0].pull(jax.nn.one_hot(cells, grid.cells)) + density_floor(before)
        cells = pick(row[2], (chances * row[1]).T)
        return cells, cells

    return recursions.iterate(
        step, last, (dynamics.moves(grid.cells), before, uniforms), small=False
    )


def draw_readings(grid: Grid, key: Array, piece: Piece, terms: Terms, states: Array) -> Array:
    """A reading for each of (draw, step) states."""
    keys, curve = (
        jax.random.split(light_key(typed(key)), len(states)),
        piece.curve(terms, grid.cells),
    )
    return jax.vmap(piece.readings.sample, (0, None, 0))(keys, curve, states)


def usual(grid: Grid, members: Weights, waves: Array) -> Array:
    """(step, cell): the probabilities of the usual direction."""
    each = jax.vmap(lambda weights: habits.log_usual(weights, waves, grid.cells))(members)
    return jax.nn.softmax(each).mean(axis=0)
