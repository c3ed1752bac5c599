"""What each channel's readings say of the state, on the grid."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from circssm_jax.circular import grids
from circssm_jax.circular.angles import TAU, wrap
from circssm_jax.filtering.hmm import chunks
from circssm_jax.filtering.passes import Grid
from circssm_jax.model.channels import Readings
from circssm_jax.model.noise import noise_density
from circssm_jax.model.regression import Curve, Form, mean_at
from circssm_jax.randomness import light_key
from circssm_jax.running.batch import call
from circssm_jax.running.seeds import typed
from circssm_jax.tracker.coefficients import Coefficients, curve_on_grid, per_step
from circssm_jax.tuned import SPEED_KNOTS


class Observations(NamedTuple):
    """A channel over some steps, with the log speed on which its noise depends."""

    readings: Readings
    log_speed: Array

    @property
    def form(self) -> Form:
        """That of its regression."""
        return self.readings.regression.form

    def per_step(self, rows: Any, speed_rows: Any = None) -> dict[str, Any]:
        """What depends on the step, at rows of any shape; with the speeds of `speed_rows`."""
        regression, y, observed = self.readings
        own = rows if speed_rows is None else speed_rows
        read = {"y": y[rows], "observed": observed[rows], "log_speed": self.log_speed[own]}
        return per_step(regression, rows) | read | {"span": regression.span[own]}

    def at(self, steps: dict[str, Any]) -> "Observations":
        """The same channel at the steps that `per_step` gave."""
        own = dict(steps)
        y, observed, log_speed = own.pop("y"), own.pop("observed"), own.pop("log_speed")
        regression = dataclasses.replace(self.readings.regression, **own)
        return Observations(Readings(regression, y, observed), log_speed)

    def take(self, rows: Any, speed_rows: Any = None) -> "Observations":
        """These steps alone."""
        return self.at(self.per_step(rows, speed_rows))

    def curve(self, learned: Coefficients, cells: int) -> Curve:
        """Its curve, with no noise finer than the grid."""
        bends = jnp.maximum(np.array(SPEED_KNOTS)[:, None] - self.log_speed, 0)
        log_sd = learned.speed[0] * self.log_speed + (learned.speed[1:, None] * bends).sum(axis=0)
        regression = self.readings.regression
        spread = dataclasses.replace(regression, span=regression.span * jnp.exp(2 * log_sd))
        return curve_on_grid(spread, learned, cells)


def on_grid(grid: Grid, own: Observations, learned: Coefficients) -> tuple[Array, Array]:
    """(step, cell): a channel's log density in each cell, and its mean reading there."""
    curve, states = own.curve(learned, grid.cells), jnp.asarray(grids.centres(grid.cells))[:, None]
    states += jnp.zeros_like(curve.offset)
    return own.readings.log_density(curve, states).T, mean_at(own.form, curve, states).T


def _noise(grid: Grid, own: Observations, learned: Coefficients, angles: Array) -> Array:
    """(step, angle): the density of an angle channel's noise, before rounding."""
    exact = dataclasses.replace(own.readings.regression, form=own.form._replace(rounded=False))
    return noise_density(exact, own.curve(learned, grid.cells).variances[..., None], angles)


def _draw(grid: Grid, own: Observations, learned: Coefficients, key: Array, states: Array) -> Array:
    keys = jax.random.split(light_key(typed(key)), len(states))
    return jax.vmap(own.readings.sample, (0, None, 0))(keys, own.curve(learned, grid.cells), states)


def _scatter(mass: np.ndarray, angles: np.ndarray, cells: int) -> np.ndarray:
    """The density of each row's masses at their angles, shared between the two nearest cells."""
    below, share = np.divmod(angles * (cells / TAU) + 1e-9, 1)
    first, total = np.arange(len(mass))[:, None] * cells, len(mass) * cells
    low, high = (first + (below.astype(int) + side) % cells for side in (0, 1))
    counts = np.bincount(low.ravel(), (mass * (1 - share)).ravel(), total)
    counts += np.bincount(high.ravel(), (mass * share).ravel(), total)
    return counts.reshape(-1, cells) * (cells / TAU)


class Emission(NamedTuple):
    """A channel's observations with its learned coefficients, on a grid of so many cells."""

    observations: Observations
    learned: Coefficients
    cells: int

    def take(self, rows: Any, speed_rows: Any = None) -> "Emission":
        """These steps alone."""
        return self._replace(observations=self.observations.take(rows, speed_rows))

    def _call(self, function: Any, rows: np.ndarray, *more: Any) -> Any:
        return call(function, Grid(self.cells), self.observations.take(rows), self.learned, *more)

    def at(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`on_grid` at one chunk's rows."""
        return self._call(on_grid, rows)

    def reading_density(self, states: np.ndarray, cells: int, level: Any) -> np.ndarray:
        """(step, cell): an angle channel's density, given the state's probabilities, unrounded."""
        form, level, densities = self.observations.form, level + np.zeros(len(states)), []
        for rows, count in chunks(len(states)):
            means = form.degree * grids.centres(self.cells) if form.bare else self.at(rows)[1]
            noise = self._call(_noise, rows, grids.centres(cells))
            noise = noise / (noise.mean(axis=1, keepdims=True) * TAU)
            placed = _scatter(states[rows], wrap(means + level[rows, None]), cells)
            densities.append(grids.convolve(placed, noise)[:count])
        return np.concatenate(densities)

    def rounded(self, density: np.ndarray) -> np.ndarray:
        """A `reading_density` after the channel's rounding."""
        width = float(self.observations.readings.regression.rounding)
        return grids.convolve(density, grids.box_kernel(width, density.shape[-1]))

    def draw(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A reading for each of (draw, step) states."""
        parts = []
        for rows, count in chunks(states.shape[1]):
            key = rng.integers(2**32, size=2, dtype=np.uint32)
            parts.append(self._call(_draw, rows, key, states[:, rows])[:, :count])
        return np.concatenate(parts, axis=1)
