"""The law of a tracker's forecast."""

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
from circssm_jax.tracker import forecasting
from circssm_jax.tracker.forecasting import Prediction
from circssm_jax.tracker.grid_model import FilterInputs, GridModel
from circssm_jax.tracker.online import Checkpoint
from circssm_jax.tracker.shared_error import blurred
from circssm_jax.tracker.sharpness import sharpened

_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class FilteredFuture:
    """The steps after `now`, at which nothing is read. Draws are made when asked for."""

    trained: GridModel
    inputs: FilterInputs
    now: Checkpoint
    slot: int
    channel: Channel
    level: float
    key: np.ndarray
    powers: np.ndarray  # that sharpen each step

    @cached_property
    def _shared(self) -> float:
        """The variance of the error that linear and count channels leave in the state."""
        return float(self.trained.shared.variance(self.now.unanchored))

    @cached_property
    def _prediction(self) -> Prediction:
        now, leads = self.now, np.arange(1, len(self.inputs) + 1)
        return forecasting.predict(
            self.trained,
            self.inputs,
            np.zeros(1, int),
            now.belief[None],
            leads,
            np.array([now.decoded]),
        )

    @cached_property
    def _states(self) -> np.ndarray:
        return sharpened(self._prediction.states, self.powers)

    @cached_property
    def _draws(self) -> dict[str, np.ndarray]:
        """The filter's paths; with an outlook, moved so that each step has the pool's law."""
        trained, inputs, pooled = self.trained, self.inputs, self._prediction.direct is not None
        rng, grid = np.random.default_rng(self.key), grids.centres(trained.grid.cells)
        filtered = trained.predict(inputs, np.zeros(1, int), self.now.belief[None], len(inputs))[0]
        seen = grid[hmm.draw_paths(trained.chain(inputs), filtered, _DRAWS, rng)]
        if pooled:
            seen = grids.transported(
                seen + grid[1] * rng.uniform(-0.5, 0.5, seen.shape), self._states, rng
            )
        x = seen + np.sqrt(self._shared) * rng.standard_normal((_DRAWS, 1))
        emission, circular = trained.emission(inputs, self.slot), self.channel.circular
        y = emission.draw(x if circular else seen, rng)
        x += (not pooled) * grid[1] * rng.uniform(-0.5, 0.5, x.shape)
        y = wrap(y + self.level) if circular else as_read(self.channel, y)
        return {
            "x": wrap(x),
            "y": grids.transported(y, self._reading_density, rng) if pooled and circular else y,
        }

    def draws(self, of: str) -> np.ndarray:
        """Whole paths, as one chain."""
        return self._draws[of][None]

    @cached_property
    def _reading_density(self) -> np.ndarray:
        emission, own = self.trained.emission(self.inputs, self.slot), self._prediction
        own = own._replace(filtered=blurred(own.filtered, self._shared))
        density = own.reading_density(emission, self.level, self.trained.lone)
        return emission.rounded(sharpened(density, self.powers))

    def density(self, of: str) -> np.ndarray:
        """On the usual fine grid."""
        if of == "y":
            return self._reading_density
        return grids.refined(blurred(self._states, self._shared), grids.CELLS)

    def log_density(self, angles: np.ndarray) -> np.ndarray:
        """Read off the density."""
        return np.log(grids.at(self._reading_density, angles))

    def table(self, of: str, units: Units) -> pd.DataFrame:
        """Summaries of the density."""
        return density_table(self.density(of), units)
