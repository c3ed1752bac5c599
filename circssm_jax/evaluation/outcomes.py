"""How a tracker's forecasts since training turned out, in the terms that set their sharpness."""

from collections.abc import Collection

import numpy as np

from circssm_jax import tuned
from circssm_jax.evaluation.tracked import ROWS_AT_ONCE, Replay
from circssm_jax.sensors.monitor import Monitor
from circssm_jax.tracker import online, sharpness
from circssm_jax.tracker.grid_model import GridModel
from circssm_jax.tracker.online import FilterState
from circssm_jax.tracker.sharpness import Outcomes


def of_blocks(
    trained: GridModel,
    monitor: Monitor | None,
    state: FilterState,
    since: int,
    blocks: Collection[int],
) -> Outcomes:
    """The outcomes of these blocks of the rows from `since` on, if there is an outlook to sharpen.

    Only those that the state lacks are worked out.
    """
    if trained.outlook is None or trained.model.readers()[0].kind != "angle":
        return {}
    known = dict(state.outcomes)
    if lacking := sorted(set(blocks) - known.keys()):
        leads = sharpness.examined_leads(trained.outlook.horizon)
        sums = _examined(trained, monitor, state, since, np.array(lacking), leads)
        known |= dict(zip(lacking, sums, strict=True))
    return {block: known[block] for block in blocks}


def _examined(
    trained: GridModel,
    monitor: Monitor | None,
    state: FilterState,
    since: int,
    blocks: np.ndarray,
    leads: np.ndarray,
) -> np.ndarray:
    """(block, lead, power): from the forecasts of its rows that were made after training."""
    rows = since + tuned.SHARPNESS_ROWS * blocks[:, None] + np.arange(tuned.SHARPNESS_ROWS)
    first, stop = max(rows[0, 0] - leads[-1], since), int(rows[-1, -1]) + 1
    start = online.checkpoint_before(state, first)
    timeline = online.timeline_after(
        trained, state.parts, start or online.blank(trained, monitor, state.now.last_step), stop
    )
    earliest, targets = max(timeline.rows[first - stop], 2), timeline.rows[rows - stop]
    origins = np.unique((targets[..., None] + 1 - leads).clip(earliest))
    replay = Replay(trained, monitor, state.parts[0], timeline, origins, start)
    sound = replay.sound[targets]
    sums = np.zeros((len(blocks), len(leads), len(sharpness.LOG_POWERS)))
    for place, lead in enumerate(leads):
        # Forecasts of a long lead overlap, and fewer of them tell as much.
        chosen = sound & (targets + 1 - lead >= earliest) & (rows % round(lead**0.5) == 0)
        owners, steps = np.nonzero(chosen)[0], targets[chosen]
        for at in range(0, len(steps), ROWS_AT_ONCE):
            part = slice(at, at + ROWS_AT_ONCE)
            which = np.searchsorted(origins, steps[part] + 1 - lead)
            density = replay.densities(which, np.array([lead]))[:, 0]
            each = sharpness.log_scores(density, timeline.angles[steps[part]], trained.rounding)
            np.add.at(sums[:, place], owners[part], each)
    return sums
