"""What a tracker carries from one update to the next, and how new rows carry it on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from circssm_jax import limits
from circssm_jax.data.series import Series
from circssm_jax.errors import InputError, NumericalError
from circssm_jax.filtering import hmm
from circssm_jax.habits.memory import Memory
from circssm_jax.model.timeline import Timeline, lay_out
from circssm_jax.sensors.faults import longest_honest_run
from circssm_jax.tracker.grid_model import GridModel

_MOST_PARTS = 64


class Repeats(NamedTuple):
    """One angle channel: its last value, how often running that was read, and how often it may be.

    `level` is what its steps and wander had added when training ended.
    """

    value: float
    run: int
    limit: int
    level: float

    @property
    def stuck(self) -> bool:
        """Whether the present run is too long to be chance."""
        return self.run > self.limit

    def through(self, angles: np.ndarray) -> tuple["Repeats", np.ndarray]:
        """The count after these readings, and which of them were stuck."""
        known = np.flatnonzero(np.isfinite(angles))
        if not len(known):
            return self, known
        place, changed = np.arange(len(known)), np.diff(angles[known], prepend=self.value) != 0
        runs = 1 + place - np.maximum.accumulate(np.where(changed, place, -self.run))
        return self._replace(value=float(angles[known[-1]]), run=int(runs[-1])), known[
            runs > self.limit
        ]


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
    repeats: Mapping[str, Repeats]
    unanchored: int
    log_likelihood: float


def _filtered(
    trained: GridModel, state: FilterState, timeline: Timeline, levels: Mapping[str, Any], skip: int
) -> FilterState:
    inputs, memory = trained.lay(timeline, levels, state.memory, skip)
    belief, total = state.belief, state.log_likelihood
    for beliefs, each in hmm.forward(trained.chain(inputs, belief)):
        belief, total = beliefs[-1].copy(), total + float(each.sum())
    if not (np.isfinite(belief).all() and np.isfinite(total)):
        raise NumericalError("the filter broke down: look for extreme scales or readings")
    anchored = np.flatnonzero(inputs.anchored)
    since = len(inputs) - 1 - anchored[-1] if len(anchored) else state.unanchored + len(inputs)
    last_step = timeline.part(len(timeline) - 1, len(timeline))
    return replace(
        state,
        last_step=last_step,
        belief=belief,
        memory=memory,
        unanchored=int(since),
        log_likelihood=total,
    )


def begin(
    trained: GridModel, series: Series, timeline: Timeline, levels: Mapping[str, np.ndarray]
) -> FilterState:
    """Run through the rows of training."""
    repeats = {}
    for channel in trained.model.readers(series.name):
        if channel.kind == "angle":
            angles, level = timeline.readings[channel.name], levels.get(channel.name, [0.0])[-1]
            repeats[channel.name] = Repeats(
                -1.0, 0, longest_honest_run(angles), float(level)
            ).through(angles)[0]
    blank = FilterState((series,), timeline, trained.first_belief(), {}, repeats, 0, 0.0)
    return _filtered(trained, blank, timeline, levels, 0)


def advance(trained: GridModel, state: FilterState, rows: Series) -> FilterState:
    """Take in rows that all come after the last."""
    first, *later = parts = (*state.parts, rows)
    timeline = lay_out(
        state.parts[-1][-1:].joined(rows), trained.model, state.last_step, limits.TRACKER_STEPS
    )
    if timeline.times[-1] > limits.TRACKER_STEPS:
        raise InputError(f"a tracker holds at most {limits.TRACKER_STEPS:,} steps: train a new one")
    readings, repeats = dict(timeline.readings), {}
    for name, own in state.repeats.items():
        repeats[name], stuck = own.through(readings[name][1:])
        if len(state.repeats) > 1:  # a lone sensor has nothing to stand in for it
            readings[name][1 + stuck] = np.nan
    if len(parts) > _MOST_PARTS:
        parts = (first, later[0].joined(*later[1:]))
    levels = {name: own.level for name, own in repeats.items()}
    moved = replace(state, parts=parts, repeats=repeats)
    return _filtered(trained, moved, replace(timeline, readings=readings), levels, 1)


def whole_timeline(trained: GridModel, series: Series, like: Timeline) -> Timeline:
    """The timeline of all rows, with the step and standards of `like`."""
    start = replace(like, times=np.ones(1), stamps=np.ones(1, int))
    return lay_out(series, trained.model, start, limits.TRACKER_STEPS)
