"""A tracker's forecasts: the filter's steps, pooled with its outlook."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from circssm_jax import tuned
from circssm_jax.circular import grids
from circssm_jax.circular.angles import TAU
from circssm_jax.habits.cycles import phases_of
from circssm_jax.habits.memory import Memory
from circssm_jax.model.timeline import Timeline
from circssm_jax.outlook.blend import Question
from circssm_jax.tracker.emissions import Emission
from circssm_jax.tracker.grid_model import FilterInputs, GridModel

_DIRECT_CELLS = 720


def question(
    trained: GridModel, inputs: FilterInputs, origins: np.ndarray, leads: np.ndarray
) -> Question:
    """For forecasts whose first steps are at `origins`, with every input."""
    assert inputs.past and inputs.situation and inputs.prospect
    past, situation = (
        trained.standardised(inputs.past.take(origins)),
        inputs.situation.take(origins),
    )
    leads = leads + 0 * origins[:, None]
    last = origins[:, None] + leads.max(axis=1, keepdims=True)
    return Question(
        past, situation, inputs.prospect, origins, leads, np.ones_like(situation.present), last
    )


def _coarser(density: np.ndarray, cells: int) -> np.ndarray:
    """The probabilities of fewer cells, or of as many."""
    width = density.shape[1] // cells
    rolled = (np.roll(density, width // 2, axis=1) + np.roll(density, (width - 1) // 2, axis=1)) / 2
    return rolled.reshape(len(density), cells, width).mean(axis=2) * (TAU / cells)


class Prediction(NamedTuple):
    """Forecasts of the state, a row for each origin and lead.

    Attributes:
        filtered: (row, cell): the filter's own probabilities, where it has a `share` of the pool.
        direct: the rest of the pool as a density on a fine grid; None if there is no outlook.
    """

    filtered: np.ndarray
    share: np.ndarray
    direct: np.ndarray | None = None

    def take(self, rows: Any) -> "Prediction":
        """Some of the rows."""
        return Prediction(
            self.filtered[rows],
            self.share[rows],
            None if self.direct is None else self.direct[rows],
        )

    @property
    def states(self) -> np.ndarray:
        """(row, cell): the pool's probabilities on the filter's grid."""
        if self.direct is None:
            return self.filtered
        total = self.share[:, None] * self.filtered + _coarser(self.direct, self.filtered.shape[1])
        return total / total.sum(axis=1, keepdims=True)

    def reading_density(self, emission: Emission, level: Any, lone: bool) -> np.ndarray:
        """An angle channel's, before rounding. A `lone` sensor's is what the outlook forecasts."""
        level = level + np.zeros(len(self.share))
        if self.direct is None or not (lone and emission.observations.form.bare):
            return emission.reading_density(self.states, grids.CELLS, level)
        density = self.direct.repeat(grids.CELLS // _DIRECT_CELLS, axis=1).astype(float)
        density = (density + np.roll(density, -1, axis=1)) / 2
        if level.any():
            cells = np.arange(grids.CELLS) - grids.cell_of(level)[:, None]
            density = np.take_along_axis(density, cells % grids.CELLS, axis=1)
        if len(rows := np.flatnonzero(self.share)):
            own = emission.take(rows).reading_density(self.filtered[rows], grids.CELLS, level[rows])
            density[rows] += self.share[rows, None] * own
        return density / (TAU * density.mean(axis=1, keepdims=True))


def predict(
    trained: GridModel,
    inputs: FilterInputs,
    origins: np.ndarray,
    beliefs: np.ndarray,
    leads: np.ndarray,
    decoded: np.ndarray,
    without: tuple[str, ...] = (),
) -> Prediction:
    """From each origin, given the belief just before it, and `without` some kinds of input.

    Where the state was last `decoded` from other channels than angles, the filter knows more than
    the outlook, and forecasts alone.
    """
    outlook, alone = trained.outlook, trained.outlook is None or decoded.any()
    reach = int(leads.max() if alone else min(leads.max(), tuned.FILTERED_LEADS))
    filtered = trained.predict(inputs, origins, beliefs, reach)[:, leads.clip(max=reach) - 1]
    filtered = filtered.reshape(-1, filtered.shape[-1])
    if outlook is None:
        return Prediction(filtered, np.ones(len(filtered)))
    asked = question(trained, inputs, origins, leads).without(outlook.setting, without)
    direct, share = outlook.forecast(asked, grids.centres(_DIRECT_CELLS))
    direct[decoded], share[decoded] = 0, 1
    return Prediction(filtered, share.ravel().astype(float), direct.reshape(len(filtered), -1))


def helped_gaps(trained: GridModel, inputs: FilterInputs) -> np.ndarray:
    """The steps at which nothing was read, but some other input was there."""
    if trained.outlook is None or inputs.situation is None:
        return np.zeros(0, int)
    read = np.any([one.readings.observed for one in inputs.channels], axis=0)
    return np.flatnonzero(~read & ~inputs.decoded(False) & inputs.situation.present[1:].any(axis=1))


def nowcast(
    trained: GridModel, inputs: FilterInputs, rows: np.ndarray, filtered: np.ndarray
) -> np.ndarray:
    """(row, cell): the state at these steps, from all inputs up to them and the filter's belief."""
    assert trained.outlook is not None
    asked = question(trained, inputs, rows + 1, np.zeros(1, int))._replace(last=None)
    direct, share = trained.outlook.forecast(asked, grids.centres(_DIRECT_CELLS))
    return Prediction(filtered, share[:, 0].astype(float), direct[:, 0]).states


def usual(trained: GridModel, timeline: Timeline, memory: Memory) -> np.ndarray:
    """(step, cell): where the outlook settles with no input, at all steps but the first."""
    assert trained.outlook is not None
    inputs = trained.lay_ahead(
        replace(timeline, times=timeline.times[0] + np.arange(len(timeline))), memory
    )
    waves = trained.cycles.waves(
        phases_of(trained.cycles, timeline, trained.timezone), len(timeline)
    )
    inputs = replace(inputs, prospect=trained.outlook.setting.prospect(timeline, waves))
    asked = question(trained, inputs, np.zeros(1, int), np.arange(1, len(timeline)))
    asked = asked._replace(kept=asked.kept & False).far(trained.outlook.setting)
    parts = np.array_split(asked.leads, len(inputs) // 2000 + 1, axis=1)
    angles = grids.centres(_DIRECT_CELLS // 2)
    density = np.vstack(
        [trained.outlook.forecast(asked._replace(leads=own), angles)[0][0] for own in parts]
    )
    return density / density.sum(axis=1, keepdims=True)
