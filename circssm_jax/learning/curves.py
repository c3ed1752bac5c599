"""Learning each channel's curve and noise, where the angles read have placed the state.

The state at each step is summed over a few weighted nodes, so a curve is not flattened by the
error in it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from circssm_jax.circular import grids
from circssm_jax.filtering.passes import Grid
from circssm_jax.learning.optimiser import ROUND, Outcome, Task, descend, minimise
from circssm_jax.tracker import coefficients
from circssm_jax.tracker.coefficients import Coefficients
from circssm_jax.tracker.grid_model import FilterInputs
from circssm_jax.tuned import LEARNING_RATES

_BATCH, _ITERATIONS = 256, 400
NODES = 6


class Nodes(NamedTuple):
    """At some steps, candidate states and their log weights, each (step, node)."""

    rows: np.ndarray
    states: np.ndarray
    log_weights: np.ndarray

    def take(self, places: Any) -> "Nodes":
        """Some of the steps."""
        return Nodes(*(values[places] for values in self))


def nodes_about(centre: np.ndarray, rows: np.ndarray, finest: float) -> Nodes:
    """A quadrature of the whole circle under a flat prior, crowded about each `centre`."""
    even = np.linspace(-1, 1, 41)[:-1] + 1 / 40
    crowding = np.arcsinh(np.pi / (3 * finest))
    offsets = 3 * finest * np.sinh(crowding * even)
    return Nodes(
        rows,
        centre[rows, None] + offsets,
        np.tile(np.log(np.cosh(crowding * even)), (len(rows), 1)),
    )


def nodes_from(probabilities: np.ndarray, exact: np.ndarray) -> Nodes:
    """Quantiles of the state where it is well placed; or its value, where that is `exact`."""
    grid = grids.centres(probabilities.shape[1])
    mean = probabilities @ np.exp(1j * grid)
    rows = np.flatnonzero(np.abs(mean) > min(0.9, np.quantile(np.abs(mean), 0.98) - 1e-6))
    start = grids.cell_of(np.angle(mean[rows]) + np.pi, len(grid))[:, None]
    order = (start + np.arange(len(grid))) % len(grid)
    below = np.cumsum(np.take_along_axis(probabilities[rows], order, 1), axis=1)
    places = [(below < (node + 0.5) / NODES).sum(axis=1) for node in range(NODES)]
    states = grid[(start + np.transpose(places)) % len(grid)]
    states = np.where(np.isnan(exact[rows, None]), states, exact[rows, None])
    return Nodes(rows, states, np.zeros_like(states))


def _round(
    carry: tuple, batches: Any, schedule: Array, rate: Any, decay: Any, given: tuple
) -> tuple:
    grid, channels, by_speed, weight = given

    def loss(values: tuple[Coefficients, ...], batch: tuple[list[dict], Array, Array]) -> Array:
        states, total = batch[1].T, batch[2].T
        own = [one.at(steps) for one, steps in zip(channels, batch[0], strict=True)]
        log_prior = jnp.zeros(())
        for channel, standard, speed in zip(own, values, by_speed, strict=True):
            regression = channel.readings.regression
            curve = channel.curve(
                coefficients.from_standard(standard, regression, speed), grid.cells
            )
            total += channel.readings.log_density(curve, states)
            log_prior += coefficients.log_prior(standard, regression)
        return -logsumexp(total, axis=0).mean() - weight * log_prior

    return descend(loss, carry, batches, schedule, rate, decay)


def learn_curves(
    groups: Sequence[Sequence[int]],
    inputs: FilterInputs,
    nodes: Nodes,
    by_speed: Sequence[bool],
    cells: int,
    rng: np.random.Generator,
) -> tuple[dict[int, Coefficients], list[Outcome]]:
    """The coefficients of the channels in these slots. Those in one group are fitted together."""

    def task_for(slots: Sequence[int]) -> Task:
        channels = tuple(inputs.channels[slot] for slot in slots)

        def draw() -> Any:
            own = nodes.take(rng.integers(len(nodes.rows), size=(ROUND, _BATCH)))
            return (
                [one.per_step(own.rows) for one in channels],
                own.states,
                own.log_weights,
            )

        start = tuple(coefficients.blank(channel.readings.regression) for channel in channels)
        speeds = tuple(np.asarray(by_speed[slot]) for slot in slots)
        given = (
            Grid(cells),
            [one.take(np.zeros(1, int)) for one in channels],
            speeds,
            np.asarray(1 / len(nodes.rows)),
        )
        return Task(
            start,
            draw,
            given,
            *(jax.tree.map(lambda _, v=v: v, start) for v in (LEARNING_RATES["curve"], 0.0)),
        )

    outcomes = minimise(_round, [*map(task_for, groups)], _ITERATIONS, "float64")
    learned = {
        slot: coefficients.on_host(
            coefficients.from_standard(
                standard, inputs.channels[slot].readings.regression, by_speed[slot]
            )
        )
        for slots, outcome in zip(groups, outcomes, strict=True)
        for slot, standard in zip(slots, outcome.values, strict=True)
    }
    return learned, outcomes
