"""The angle as the sensors' model sees it: a heavy-tailed random walk, with no habits."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.circular.angles import TAU, signed
from circssm_jax.circular.grids import centres
from circssm_jax.filtering import hmm
from circssm_jax.filtering.passes import Grid
from circssm_jax.filtering.transitions import Transition, random_walk
from circssm_jax.running.batch import call
from circssm_jax.sensors.robust import student
from circssm_jax.tuned import WILD_READINGS

_SUDDEN = 0.003  # the share of steps that go anywhere


def step_density(turns: Array | np.ndarray, size: Array | np.ndarray) -> Array | np.ndarray:
    """Of the angle's step, over the uniform one. Fronts give it Student's tails, with 2 degrees."""
    return TAU / 8**0.5 / size * (1 + (turns / size) ** 2 / 2) ** -1.5 + _SUDDEN


def step_shape(size: Array, cells: int) -> Array:
    """(..., cell): the probabilities of the angle's step."""
    shape = jnp.asarray(step_density(signed(centres(cells)).astype(size.dtype), size[..., None]))
    return shape / shape.sum(axis=-1, keepdims=True)


def reading_fit(readings: Array, sizes: Array, cells: int) -> Array:
    """(..., cell): a working sensor's density over the uniform one, had it aimed at each cell."""
    misses = signed(readings[..., None] - centres(cells).astype(readings.dtype))
    return (1 - WILD_READINGS) * student(misses, sizes[..., None]) + WILD_READINGS


class Walk(NamedTuple):
    """The scale of each of some steps."""

    sizes: Array

    def on_grid(self, cells: int) -> Transition:
        """Each step's transition."""
        return random_walk(step_shape(self.sizes, cells)[:, None])


def _likelihoods(grid: Grid, readings: Array, sizes: Array, working: Array) -> Array:
    fit = reading_fit(jnp.nan_to_num(readings), sizes, grid.cells)
    chance = jnp.where(jnp.isnan(readings), 0, working)[..., None]
    total = jnp.log(chance * fit + 1 - chance).sum(axis=0)
    return jnp.exp(total - total.max(axis=1, keepdims=True)) + 1e-30


def smoothed(
    readings: np.ndarray, sizes: np.ndarray, working: np.ndarray, wander: np.ndarray, cells: int
) -> np.ndarray:
    """(step, cell): the angle, given (sensor, step) corrected readings and their chances."""
    every = [values.astype(np.float32) for values in (signed(readings), sizes, working)]

    def emissions(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        some = (values[:, rows] for values in every)
        return call(_likelihoods, Grid(cells), *some, precision="float32"), np.zeros(len(rows))

    def transitions(rows: np.ndarray) -> Walk:
        return Walk(wander[rows].astype(float))  # type: ignore[arg-type]

    start = np.full(cells, 1 / cells)
    return hmm.smoothed(hmm.Chain(Grid(cells), len(wander), start, transitions, emissions))


def peaks(probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each step the likeliest angle, between cells, and the variance of its peak."""
    cells, best = probabilities.shape[1], probabilities.argmax(axis=1)[:, None]
    sides = np.take_along_axis(probabilities, (best + np.arange(-1, 2)) % cells, axis=1)
    left, middle, right = np.log(sides + 1e-300).T
    bend = np.maximum(2 * middle - left - right, 1e-4)
    return (best[:, 0] + 0.5 * (right - left) / bend) * (TAU / cells), (TAU / cells) ** 2 / bend
