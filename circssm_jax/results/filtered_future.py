"""The law of a forecast that the grid filter gives exactly."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from circssm_jax.circular import grids
from circssm_jax.circular.angles import wrap
from circssm_jax.data.units import Units
from circssm_jax.filtering.engine import Filter, Stretch
from circssm_jax.filtering.learn_channels import blurred
from circssm_jax.model.channels import as_read
from circssm_jax.model.sensors import Channel
from circssm_jax.results.tables import density_table

_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class FilteredFuture:
    """The state's `probabilities` over a stretch with no readings. Draws are made when asked for.

    `shared` is the variance of the error that linear and count channels leave in the state.
    """

    engine: Filter
    stretch: Stretch
    probabilities: np.ndarray
    shared: float
    slot: int
    channel: Channel
    level: float
    key: np.ndarray

    @cached_property
    def _draws(self) -> dict[str, np.ndarray]:
        rng, grid = np.random.default_rng(self.key), grids.centres(self.engine.grid.cells)
        seen = grid[self.engine.draw_paths(self.stretch, self.probabilities, _DRAWS, rng)]
        x = seen + np.sqrt(self.shared) * rng.standard_normal((_DRAWS, 1))
        piece, circular = self.stretch.pieces[self.slot], self.channel.circular
        y = self.engine.draw_readings(self.slot, piece, x if circular else seen, rng)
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
        piece = self.stretch.pieces[self.slot]
        exact = self.engine.reading_density(self.slot, piece, self._states, grids.CELLS, self.level)
        return grids.convolve(exact, grids.box_kernel(float(piece.readings.regression.rounding)))

    def density(self, of: str) -> np.ndarray:
        """On the usual fine grid."""
        return self._reading_density if of == "y" else grids.refined(self._states, grids.CELLS)

    def log_density(self, angles: np.ndarray) -> np.ndarray:
        """Read off the density."""
        return np.log(grids.at(self._reading_density, angles))

    def table(self, of: str, units: Units) -> pd.DataFrame:
        """Summaries of the density."""
        return density_table(self.density(of), units)
