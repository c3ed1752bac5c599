"""Looking back over a tracker's rows: the state, and each channel's reading, given all of them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from circssm_jax.circular import grids
from circssm_jax.circular.angles import wrap
from circssm_jax.filtering import hmm
from circssm_jax.habits.memory import steps_since
from circssm_jax.model.scales import NOISE
from circssm_jax.sensors.choosing import EXACT
from circssm_jax.tracker import forecasting
from circssm_jax.tracker.grid_model import FilterInputs, GridModel
from circssm_jax.tracker.shared_error import blurred

_LEAST_CELLS = 360
_ROWS_AT_ONCE = 4096
_NEVER = 10**9


def exact_states(inputs: FilterInputs) -> np.ndarray:
    """The state where it is known exactly, and otherwise NaN."""
    exact = np.full(len(inputs), np.nan)
    for (regression, y, observed), _ in inputs.channels:
        noise = np.exp(regression.scale_prior.centre[NOISE])
        if regression.form.kind == "state" and noise <= 1.01 * EXACT:
            exact = np.where(observed, y, exact)
    return exact


@dataclass(frozen=True, eq=False)
class Smoothed:
    """A trained model over all its steps. `levels` were taken off the channels in these slots."""

    trained: GridModel
    inputs: FilterInputs
    levels: Mapping[int, np.ndarray]

    @cached_property
    def probabilities(self) -> np.ndarray:
        """(step, cell): the angle that the channels see, which their shared error parts from x."""
        chain = self.trained.chain(self.inputs)
        if not (rows := forecasting.helped_gaps(self.trained, self.inputs)).size:
            return hmm.smoothed(chain)
        # In a gap, the other inputs know more of the present than the filter's own steps do.
        chain = chain.remembering()
        probabilities = hmm.filtered(chain)
        for part in np.array_split(rows, len(rows) // _ROWS_AT_ONCE + 1):
            probabilities[part] = forecasting.nowcast(
                self.trained, self.inputs, part, probabilities[part]
            )
        for part, later in hmm.backward(chain):
            probabilities[part] *= later
        return probabilities / probabilities.sum(axis=1, keepdims=True)

    @cached_property
    def exact(self) -> np.ndarray:
        """`exact_states`."""
        return exact_states(self.inputs)

    @cached_property
    def _shared_variance(self) -> np.ndarray:
        anchored = self.inputs.anchored
        behind = steps_since(anchored, _NEVER)[1:] * 1.0
        before = steps_since(anchored[::-1], _NEVER)[:0:-1] * 1.0
        # Between two readings the error is a Brownian bridge.
        return self.trained.shared.variance(behind * before / np.maximum(behind + before, 1))

    def density(self, slot: int | None) -> np.ndarray:
        """(step, cell): that of the state, or of what the angle channel in `slot` would read."""
        count, coarse = len(self.inputs), self.trained.grid.cells
        cells = max(coarse, _LEAST_CELLS) + -max(coarse, _LEAST_CELLS) % coarse
        density = np.empty((count, cells), np.float32)
        if slot is not None:
            emission, level = self.trained.emission(self.inputs, slot), self.levels.get(slot, 0)
        for first in range(0, count, _ROWS_AT_ONCE):
            rows = np.arange(first, min(first + _ROWS_AT_ONCE, count))
            states = blurred(self.probabilities[rows], self._shared_variance[rows])
            if slot is None:
                density[rows] = grids.refined(states, cells)
            else:
                own = emission.take(rows)
                exact = own.reading_density(states, cells, (level + np.zeros(count))[rows])
                density[rows] = own.rounded(exact)
        for row in np.flatnonzero(np.isfinite(self.exact) & (slot is None)):
            density[row] = grids.histogram(self.exact[[row]], cells=cells)
        return density

    def draw_readings(self, slot: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """(draw, step): what a channel might have read, on the scale of its regression."""
        cells = hmm.draw_cells(self.probabilities, count, rng).T
        states = grids.centres(self.trained.grid.cells)[cells]
        return self.trained.emission(self.inputs, slot).draw(states, rng)

    def draw_paths(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(draw, step): whole paths of the state."""
        chain = self.trained.chain(self.inputs)
        x = grids.centres(chain.grid.cells)[hmm.draw_paths(chain, hmm.filtered(chain), count, rng)]
        x += np.sqrt(self._shared_variance) * rng.standard_normal((count, 1))
        return np.where(np.isnan(self.exact), wrap(x), self.exact)
