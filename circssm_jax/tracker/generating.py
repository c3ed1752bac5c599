"""Drawing a series from a trained model."""

from dataclasses import replace

import numpy as np

from circssm_jax.circular import grids
from circssm_jax.filtering import hmm
from circssm_jax.habits import cycles
from circssm_jax.habits.memory import Memory, Past
from circssm_jax.model.timeline import Timeline
from circssm_jax.tracker.grid_model import FilterInputs, GridModel, consensus


def run_forward(
    trained: GridModel, timeline: Timeline, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The state at each step of a timeline with no readings, and (channel, step) readings."""
    inputs, _ = trained.lay(timeline, {})
    grid, slots = grids.centres(trained.grid.cells), range(len(inputs.channels))

    def readings_of(part: FilterInputs, x: np.ndarray) -> np.ndarray:
        return np.array([trained.emission(part, slot).draw(x[None], rng)[0] for slot in slots])

    if inputs.past is None:
        chain = trained.chain(inputs)
        x = grid[hmm.draw_paths(chain, hmm.filtered(chain), 1, rng)[0]]
        return x, readings_of(inputs, x)

    # Each step depends on the readings before it, so they are drawn one at a time.
    phases = cycles.phases_of(trained.cycles, timeline, trained.timezone)
    x, readings = np.empty(len(inputs)), np.empty((len(slots), len(inputs)))
    belief, past = trained.first_belief(), inputs.past.take([0, 0])
    memory: Memory = {}
    for step in range(len(inputs)):
        rows = np.array([step])
        part = replace(inputs.take(rows), past=past)
        cell = hmm.draw_cells(trained.predict(part, 0 * rows, belief[None], 1)[0], 1, rng)[0, 0]
        x[step], belief = grid[cell], 1.0 * (np.arange(len(grid)) == cell)
        readings[:, rows] = readings_of(part, x[rows])
        read = tuple(
            one.at(one.per_step(slice(None)) | {"y": values[rows], "observed": np.ones(1, bool)})
            for one, values in zip(part.channels, readings, strict=True)
        )
        now = {name: phase[rows] for name, phase in phases.items()}
        _, memory = trained.remember(memory, consensus(read), timeline.speed[rows], now)
        past = Past.of_next_step(memory)
    return x, readings
