"""What a tracker carries from one update to the next, and how new or revised rows carry it on."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from circssm_jax import limits
from circssm_jax.data.series import Series
from circssm_jax.errors import InputError, NumericalError
from circssm_jax.filtering import hmm
from circssm_jax.habits.memory import Memory, steps_since
from circssm_jax.model.timeline import Timeline, lay_out
from circssm_jax.sensors.monitor import Monitor, Standing
from circssm_jax.tracker.grid_model import GridModel
from circssm_jax.tracker.sharpness import Outcomes

_NEAREST, _SPACING = 24, 8  # checkpoints lie about so many rows back, and so many times further


class Checkpoint(NamedTuple):
    """Where the filter stood after so many `rows`.

    Attributes:
        last_step: the last step of their timeline.
        belief: the state's probabilities there.
        unanchored: the steps since an angle was last read.
        decoded: whether other channels have been read since then.
    """

    rows: int
    last_step: Timeline
    belief: np.ndarray
    memory: Memory
    sensors: Standing | None
    unanchored: int
    decoded: bool
    log_likelihood: float


@dataclass(frozen=True, eq=False)
class FilterState:
    """A tracker's rows, and where its filter stands among them.

    Attributes:
        parts: the rows. Those after the last checkpoint hold no readings.
        checkpoints: oldest first, ever sparser toward the past; the last is the present.
        aside: rows that are kept out of `parts` for now, by the reason.
        recent: how its latest forecasts scored, as in `Training.held_out`.
        outcomes: those of its latest forecasts, which set the sharpness of the next.
    """

    parts: tuple[Series, ...]
    checkpoints: tuple[Checkpoint, ...]
    aside: Mapping[str, Series] = field(default_factory=dict)
    recent: Mapping[str, float] = field(default_factory=dict)
    outcomes: Outcomes = field(default_factory=dict)

    @property
    def now(self) -> Checkpoint:
        """The present."""
        return self.checkpoints[-1]


def checkpoint_before(state: FilterState, row: int) -> Checkpoint | None:
    """The latest that has yet to see the row before this one."""
    return next((one for one in state.checkpoints[::-1] if one.rows < row), None)


def rows_of(parts: Sequence[Series], start: int, stop: int | None = None) -> Series:
    """A slice of the joined parts, at a cost that depends on its length alone."""
    ends = list(itertools.accumulate(map(len, parts)))
    stop, found = ends[-1] if stop is None else stop, []
    for part, end in zip(parts, ends, strict=True):
        first, last = max(start - end + len(part), 0), min(stop - end + len(part), len(part))
        if first < last:
            found.append(part if last - first == len(part) else part[first:last])
    return found[0].joined(*found[1:]) if found[1:] else found[0] if found else parts[0][:0]


def rows_read(parts: Sequence[Series]) -> int:
    """`Series.rows_read` of the joined parts."""
    for place in reversed(range(len(parts))):
        if count := parts[place].rows_read:
            return count + sum(map(len, parts[:place]))
    return 1


def whole_timeline(trained: GridModel, series: Series, like: Timeline) -> Timeline:
    """The timeline of all rows, with the step and standards of `like`."""
    start = replace(like, times=np.ones(1), stamps=np.ones(1, int))
    return lay_out(series, trained.model, start, limits.TRACKER_STEPS)


def timeline_after(
    trained: GridModel, parts: Sequence[Series], start: Checkpoint, stop: int
) -> Timeline:
    """That of the rows up to `stop`, led by the checkpoint's own step if it has one."""
    if not start.rows:
        return whole_timeline(trained, rows_of(parts, 0, stop), start.last_step)
    timeline = lay_out(
        rows_of(parts, start.rows - 1, stop), trained.model, start.last_step, limits.TRACKER_STEPS
    )
    if timeline.times[-1] > limits.TRACKER_STEPS:
        raise InputError(f"a tracker holds at most {limits.TRACKER_STEPS:,} steps: train a new one")
    return timeline


def filtered(
    trained: GridModel,
    monitor: Monitor | None,
    parts: Sequence[Series],
    start: Checkpoint,
    stop: int,
) -> Checkpoint:
    """From a checkpoint through the rows up to `stop`."""
    timeline, skip = timeline_after(trained, parts, start, stop), min(start.rows, 1)
    seen, sensors = timeline, start.sensors
    if monitor and sensors:
        (seen, *_), sensors = monitor.through(sensors, timeline, skip)
    inputs, memory = trained.lay(seen, start.memory, skip)
    belief, total = start.belief, start.log_likelihood
    for beliefs, each in hmm.forward(trained.chain(inputs, belief)):
        belief, total = beliefs[-1].copy(), total + float(each.sum())
    if not (np.isfinite(belief).all() and np.isfinite(total)):
        raise NumericalError("the filter broke down: look for extreme scales or readings")
    since = int(steps_since(inputs.anchored, start.unanchored)[-1])
    last_step = timeline.part(len(timeline) - 1, len(timeline))
    return Checkpoint(
        stop,
        last_step,
        belief,
        memory,
        sensors,
        since,
        bool(inputs.decoded(start.decoded)[-1]),
        total,
    )


def blank(trained: GridModel, monitor: Monitor | None, like: Timeline) -> Checkpoint:
    """Before any row."""
    return Checkpoint(
        0, like, trained.first_belief(), {}, monitor.begin() if monitor else None, 0, False, 0.0
    )


def _thinned(checkpoints: Sequence[Checkpoint]) -> tuple[Checkpoint, ...]:
    """Without those whose neighbours serve nearly as well, for their distance from the present."""
    kept, now = [checkpoints[-1]], checkpoints[-1].rows
    for older, own in zip([None, *checkpoints][-3::-1], checkpoints[-2::-1], strict=True):
        if now - (older.rows if older else 0) > max(_SPACING * (now - kept[-1].rows), _NEAREST):
            kept.append(own)
    return tuple(kept[::-1])


def run(
    trained: GridModel,
    monitor: Monitor | None,
    parts: Sequence[Series],
    checkpoints: Sequence[Checkpoint],
    changed: int,
    like: Timeline,
) -> tuple[Checkpoint, ...]:
    """The checkpoints once the filter has gone back to before the row `changed`, and run on."""
    stop = rows_read(parts)
    kept = [one for one in checkpoints if one.rows <= min(changed, stop)]
    at = kept[-1] if kept else blank(trained, monitor, like)
    for rows in (*(stop - _NEAREST * _SPACING ** np.arange(5, -1, -1)).tolist(), stop):
        if rows > at.rows + _NEAREST * (rows < stop):
            kept.append(at := filtered(trained, monitor, parts, at, rows))
    return _thinned(kept)
