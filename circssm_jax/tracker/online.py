"""What a tracker carries from one update to the next, and how new rows carry it on."""

from dataclasses import dataclass, replace

import numpy as np

from circssm_jax import limits
from circssm_jax.data.series import Series
from circssm_jax.errors import InputError, NumericalError
from circssm_jax.filtering import hmm
from circssm_jax.habits.memory import Memory, steps_since
from circssm_jax.model.timeline import Timeline, lay_out
from circssm_jax.sensors.monitor import Monitor, Standing
from circssm_jax.tracker.grid_model import GridModel

_MOST_PARTS = 64


@dataclass(frozen=True, eq=False)
class FilterState:
    """Where a filter stands after the rows in `parts`.

    Attributes:
        last_step: the last step of their timeline.
        belief: the state's probabilities there.
        unanchored: the steps since an angle was last read.
    """

    parts: tuple[Series, ...]
    last_step: Timeline
    belief: np.ndarray
    memory: Memory
    sensors: Standing | None
    unanchored: int
    log_likelihood: float


def _filtered(
    trained: GridModel, monitor: Monitor | None, state: FilterState, timeline: Timeline, skip: int
) -> FilterState:
    seen, sensors = timeline, state.sensors
    if monitor and sensors:
        (seen, _), sensors = monitor.through(sensors, timeline, skip)
    inputs, memory = trained.lay(seen, state.memory, skip)
    belief, total = state.belief, state.log_likelihood
    for beliefs, each in hmm.forward(trained.chain(inputs, belief)):
        belief, total = beliefs[-1].copy(), total + float(each.sum())
    if not (np.isfinite(belief).all() and np.isfinite(total)):
        raise NumericalError("the filter broke down: look for extreme scales or readings")
    since = int(steps_since(inputs.anchored, state.unanchored)[-1])
    last_step = timeline.part(len(timeline) - 1, len(timeline))
    return FilterState(state.parts, last_step, belief, memory, sensors, since, total)


def begin(
    trained: GridModel, monitor: Monitor | None, series: Series, timeline: Timeline
) -> FilterState:
    """Run through the rows of training."""
    sensors = monitor.begin() if monitor else None
    blank = FilterState((series,), timeline, trained.first_belief(), {}, sensors, 0, 0.0)
    return _filtered(trained, monitor, blank, timeline, 0)


def advance(
    trained: GridModel, monitor: Monitor | None, state: FilterState, rows: Series
) -> FilterState:
    """Take in rows that all come after the last."""
    first, *later = parts = (*state.parts, rows)
    timeline = lay_out(
        state.parts[-1][-1:].joined(rows), trained.model, state.last_step, limits.TRACKER_STEPS
    )
    if timeline.times[-1] > limits.TRACKER_STEPS:
        raise InputError(f"a tracker holds at most {limits.TRACKER_STEPS:,} steps: train a new one")
    if len(parts) > _MOST_PARTS:
        parts = (first, later[0].joined(*later[1:]))
    return _filtered(trained, monitor, replace(state, parts=parts), timeline, 1)


def whole_timeline(trained: GridModel, series: Series, like: Timeline) -> Timeline:
    """The timeline of all rows, with the step and standards of `like`."""
    start = replace(like, times=np.ones(1), stamps=np.ones(1, int))
    return lay_out(series, trained.model, start, limits.TRACKER_STEPS)
