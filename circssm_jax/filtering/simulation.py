"""Drawing a series from a trained filter."""

from dataclasses import replace

import numpy as np

from circssm_jax.circular import grids
from circssm_jax.filtering import cycles, memory
from circssm_jax.filtering.engine import Filter, Stretch, draw_cells
from circssm_jax.model.problem import rough_states
from circssm_jax.model.timeline import Timeline


def run_forward(
    engine: Filter, timeline: Timeline, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The state at each step of a timeline with no readings, and (channel, step) readings."""
    stretch, _ = engine.lay(timeline, {}, None)
    grid, count, pieces = grids.centres(engine.grid.cells), len(stretch), stretch.pieces

    def readings_of(part: Stretch, x: np.ndarray) -> np.ndarray:
        return np.array(
            [engine.draw_readings(s, p, x[None], rng)[0] for s, p in enumerate(part.pieces)]
        )

    if stretch.context is None:
        prior = np.concatenate([part for part, _ in engine.forward(stretch, engine.first_belief())])
        x = grid[engine.draw_paths(stretch, prior, 1, rng)[0]]
        return x, readings_of(stretch, x)

    # Each step depends on the readings before it, so they are drawn one at a time.
    short, year = cycles.phases_of(engine.cycles, timeline, engine.timezone)
    turn, belief, before = float(engine.standards["usual_turn"][0]), engine.first_belief(), None
    x, readings, context = (
        np.empty(count),
        np.empty((len(pieces), count)),
        stretch.context.take([0, 0]),
    )
    for step in range(count):
        rows = np.array([step])
        part = replace(stretch.take(rows), context=context)
        cell = draw_cells(engine.predict(part, 0 * rows, belief[None], 1)[0], 1, rng)[0, 0]
        x[step], belief = grid[cell], 1.0 * (np.arange(len(grid)) == cell)
        readings[:, rows] = readings_of(part, x[rows])
        vanes = tuple(
            piece.readings._replace(y=values[rows], observed=~piece.readings.observed)
            for piece, values in zip(part.pieces, readings, strict=True)
            if piece.readings.regression.form.kind == "angle"
        )
        angle = rough_states(vanes) if vanes else np.full(1, np.nan)
        phases = [phase[rows] for phase in short], None if year is None else year[rows]
        _, before = memory.remember(before, angle, timeline.speed[rows], *phases, turn)
        context = memory.next_context(before)
    return x, readings
