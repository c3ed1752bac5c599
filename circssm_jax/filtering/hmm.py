"""Filtering, smoothing, predicting and sampling a chain of any length, a chunk at a time."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from circssm_jax.filtering import passes
from circssm_jax.filtering.passes import Grid, Transitions
from circssm_jax.running.batch import call
from circssm_jax.running.hardware import on_cores

_SHORT, _LONG = 8, 512  # steps in a compiled call: few for an update or a forecast, else many
_MATRIX_VALUES = 3_000_000


def chunks(count: int, values_a_step: int = 1) -> Iterator[tuple[np.ndarray, int]]:
    """Rows for each compiled call, padded with their last; and how many of them are real."""
    size = min(
        _SHORT if count <= 4 * _SHORT else _LONG, max(_MATRIX_VALUES // values_a_step, _SHORT)
    )
    for first in range(0, count, size):
        yield np.minimum(first + np.arange(size), count - 1), min(size, count - first)


class Chain(NamedTuple):
    """A hidden Markov model over some steps.

    Attributes:
        initial: the state's probabilities before the first step.
        transitions: of some rows, what moves the state into them.
        emissions: of some rows, their (row, cell) likelihoods over a scale, and that scale's log.
        dense: whether a transition is a whole matrix, so that fewer fit in a call.
    """

    grid: Grid
    steps: int
    initial: np.ndarray
    transitions: Callable[[np.ndarray], Transitions]
    emissions: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    dense: bool = False

    def chunks(self, count: int) -> Iterator[tuple[np.ndarray, int]]:
        """`chunks` that suit its transitions."""
        return chunks(count, self.grid.cells**2 if self.dense or self.grid.parallel else 1)

    def given(self, likelihoods: np.ndarray, log_scales: Any = 0.0) -> "Chain":
        """The chain with these (step, cell) likelihoods, each over a scale."""
        scales = log_scales + np.zeros(len(likelihoods))
        return self._replace(emissions=lambda rows: (likelihoods[rows], scales[rows]))

    def remembering(self) -> "Chain":
        """The same chain with every emission worked out once, for several passes."""
        parts = on_cores(
            lambda own: [one[: own[1]] for one in self.emissions(own[0])], chunks(self.steps)
        )
        return self.given(*map(np.concatenate, zip(*parts, strict=True)))


def _pass(
    function: Callable, chain: Chain, rows: np.ndarray, weights: np.ndarray, start: np.ndarray
) -> np.ndarray:
    starts = np.zeros(weights.shape)
    starts[0] = start
    return call(function, chain.grid, chain.transitions(rows), weights.astype(float), starts)


def forward(chain: Chain) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Chunks of filtered probabilities, and of each step's log predictive density."""
    belief = chain.initial
    for rows, count in chain.chunks(chain.steps):
        weights, log_scale = chain.emissions(rows)
        joint = _pass(passes.forward, chain, rows, weights, belief)
        totals = joint.sum(axis=1)
        beliefs = (joint / totals[:, None])[:count]
        belief = beliefs[-1]
        yield beliefs, (np.log(totals) + log_scale)[:count]


def filtered(chain: Chain) -> np.ndarray:
    """(step, cell): the state's probabilities given the readings so far."""
    return np.concatenate([beliefs for beliefs, _ in forward(chain)])


def backward(chain: Chain) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Chunks of rows, last first, and the likelihood of all readings after each, to a factor."""
    later = np.full(chain.grid.cells, 1 / chain.grid.cells)
    for from_end, count in chain.chunks(chain.steps):
        rows = chain.steps - 1 - from_end
        before = _pass(passes.backward, chain, rows, chain.emissions(rows)[0], later)
        yield rows[:count], np.vstack([later, before[: count - 1]])
        later = before[count - 1] / before[count - 1].sum()


def smoothed(chain: Chain) -> np.ndarray:
    """(step, cell): the state's probabilities given every reading."""
    chain = chain.remembering()
    probabilities, behind = on_cores(
        lambda run: run(chain), (filtered, lambda own: [*backward(own)])
    )
    for rows, later in behind:
        probabilities[rows] *= later
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    return probabilities


def predicted(
    chain: Chain,
    beliefs: np.ndarray,
    horizon: int,
    transitions: Callable[[np.ndarray, np.ndarray], Transitions],
) -> np.ndarray:
    """(belief, step, cell): the state after each of `beliefs`, with nothing more read.

    `transitions(which, steps)` moves those beliefs that have already gone so many steps.
    """
    parts: list[np.ndarray] = []
    for places, count in chain.chunks(len(beliefs) * horizon):
        which, steps = np.divmod(places, horizon)
        starts = beliefs[which] * (steps == 0)[:, None]
        if steps[0]:
            starts[0] = parts[-1][-1]
        job = (chain.grid, transitions(which, steps), np.ones_like(starts), starts)
        moved = call(passes.forward, *job)[:count]
        parts.append(moved / moved.sum(axis=1, keepdims=True))
    return np.concatenate(parts).reshape(len(beliefs), horizon, -1)


def draw_cells(probabilities: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """(step, draw): cells drawn for each step on its own."""
    below = np.cumsum(probabilities, axis=1)
    cells = [np.searchsorted(row, row[-1] * rng.random(count)) for row in below]
    return np.minimum(cells, below.shape[1] - 1)


def draw_paths(
    chain: Chain, beliefs: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """(path, step): cells drawn backward through the filtered `beliefs`."""
    paths = np.empty((chain.steps, count), int)
    paths[-1] = draw_cells(beliefs[-1:], count, rng)[0]
    for from_end, real in chain.chunks(chain.steps - 1):
        rows = chain.steps - 1 - from_end
        job = (chain.transitions(rows), beliefs[rows - 1], rng.random((len(rows), count)))
        paths[rows[:real] - 1] = call(passes.draw_back, chain.grid, *job, paths[rows[0]])[:real]
    return paths.T
