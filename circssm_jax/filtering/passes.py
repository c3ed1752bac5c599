"""The compiled passes of the grid filter, over a fixed number of steps at a time."""

import dataclasses
from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from circssm_jax import recursions
from circssm_jax.circular.elementary import density_floor
from circssm_jax.circular.wrapped_normal import pick
from circssm_jax.filtering.transitions import Transition


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grid:
    """The number of cells, and whether recursions take their parallel form."""

    cells: int = dataclasses.field(metadata={"static": True})
    parallel: bool = dataclasses.field(default=False, metadata={"static": True})


class Transitions(Protocol):
    """A pytree from which the transitions into some steps follow."""

    def on_grid(self, cells: int) -> Transition:
        """Each step's, along a first axis."""


def _recur(grid: Grid, source: Transitions, weights: Array, starts: Array, backward: bool) -> Array:
    """value[t] = step(value[t - 1] / its sum) · weights[t], or afresh from `starts[t]`."""

    def step(value: Array, row: tuple[Transition, Array, Array]) -> Array:
        own, weight, start = row
        value = jnp.where(start.any(), start * value.sum(), value)
        return own.pull(value * weight) if backward else own.push(value) * weight

    rows, even = (source.on_grid(grid.cells), weights, starts), jnp.ones(grid.cells)
    if grid.parallel:
        kernels = jax.vmap(jax.vmap(step, (0, None), 1), (None, 0))(jnp.eye(grid.cells), rows)
        return recursions.forward_weights(even, kernels + density_floor(even), parallel=True)

    def advance(value: Array, row: tuple[Transition, Array, Array]) -> tuple[Array, Array]:
        value = step(value / value.sum(), row) + density_floor(value)
        return value, value

    return recursions.iterate(advance, even, rows, small=False)


def forward(grid: Grid, source: Transitions, likelihoods: Array, starts: Array) -> Array:
    """(step, cell): the state's filtered probabilities, times the step's predictive density."""
    return _recur(grid, source, likelihoods, starts, False)


def backward(grid: Grid, source: Transitions, likelihoods: Array, starts: Array) -> Array:
    """For steps given last first: the density of their readings and all later, before each."""
    return _recur(grid, source, likelihoods, starts, True)


def draw_back(
    grid: Grid, source: Transitions, before: Array, uniforms: Array, last: Array
) -> Array:
    """For steps given last first: the cell that each path came from."""

    def step(cells: Array, row: tuple[Transition, Array, Array]) -> tuple[Array, Array]:
        chances = row[0].pull(jax.nn.one_hot(cells, grid.cells)) + density_floor(before)
        cells = pick(row[2], (chances * row[1]).T)
        return cells, cells

    rows = (source.on_grid(grid.cells), before, uniforms)
    return recursions.iterate(step, last, rows, small=False)
