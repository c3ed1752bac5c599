"""The law of a forecast that the grid filter gives exactly."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from circssm_jax.circular import grids
from circssm_jax.circular.angles import wrap
from circssm_jax.data.units import Units
from circssm_jax.filtering import hmm
from circssm_jax.model.channels import as_read
from circssm_jax.model.events import Channel
from circssm_jax.results.tables import density_table
from circssm_jax.tracker.grid_model import FilterInputs, GridModel
from circssm_jax.tracker.shared_error import blurred

_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class FilteredFuture:
    """The state's `probabilities` over steps with no readings. Draws are made when asked for.

    `shared` is the variance of the error that linear and count channels leave in the state.
    """

    trained: GridModel
    inputs: FilterInputs
    probabilities: np.ndarray
    shared: float
    slot: int
    channel: Channel
    level: float
    key: np.ndarray

    @cached_property
    def _draws(self) -> dict[str, np.ndarray]:
        rng, grid = np.random.default_rng(self.key), grids.centres(self.trained.grid.cells)
        seen = grid[
            hmm.draw_paths(self.trained.chain(self.inputs), self.probabilities, _DRAWS, rng)
        ]
        x = seen + np.sqrt(self.shared) * rng.standard_normal((_DRAWS, 1))
        emission, circular = self.trained.emission(self.inputs, self.slot), self.channel.circular
        y = emission.draw(x if circular else seen, rng)
        x += grid[1] * rng.uniform(-0.5, 0.5, x.shape)
        return {"x": wrap(x), "y": wrap(y + self.level) if circular else as_read(self.channel, y)}

    def draws(self, of: str) -> np.ndarray:
        """Whole paths, as one chain."""
        return self._draws[of][None]

    @cached_property
    def _states(self) -> np.ndarray:
        return blurred(self.probabilities, self.shared)

    @cached_property
    def _reading_density(self) -> np.ndarray:
        emission = self.trained.emission(self.inputs, self.slot)
        return emission.rounded(emission.reading_density(self._states, grids.CELLS, self.level))

    def density(self, of: str) -> np.ndarray:
        """On the usual fine grid."""
        return self._reading_density if of == "y" else grids.refined(self._states, grids.CELLS)

    def log_density(self, angles: np.ndarray) -> np.ndarray:
        """Read off the density."""
        return np.log(grids.at(self._reading_density, angles))

    def table(self, of: str, units: Units) -> pd.DataFrame:
        """Summaries of the density."""
        return density_table(self.density(of), units)
