"""What a tracker carries from one update to the next, and how new rows carry it on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from circssm_jax import limits
from circssm_jax.data.series import Series
from circssm_jax.errors import InputError, NumericalError
from circssm_jax.filtering.engine import Filter
from circssm_jax.filtering.memory import Memory
from circssm_jax.model.timeline import Timeline, lay_out
from circssm_jax.sensors.faults import longest_honest_run

_MOST_PARTS = 64
_UNIFORM_SCORE = 0.05


class Training(NamedTuple):
    """How a tracker was trained.

    Attributes:
        rows: how many of the series' rows it learned from.
        iterations, converged: of the optimiser.
        held_out: forecasts of the last of those rows by a copy that never saw them: the number of
            `origins`, the `log_score` and `coverage_90`, and by how much it is `ahead` of
            persistence, with that figure's standard `error`. Empty if the rows were too few.
        searched: whether the sensors' steps and faults were searched for, rather than given.
        reading: the options with which the command line reads later files.
    """

    rows: int
    iterations: int
    converged: bool
    held_out: Mapping[str, float]
    searched: bool
    seed: int
    device: str
    reading: Mapping[str, Any]

    def describe(self, reads_angles: bool) -> list[str]:
        """How it went, in sentences."""
        held, count = self.held_out, f"{self.iterations} iterations."
        lines = [f"The optimiser converged in {count}"]
        if not self.converged:
            lines = [f"NOT CONVERGED: the optimiser was still moving after {count}"]
        if not held:
            reason = "The rows are too few" if reads_angles else "No angle is read"
            return [*lines, f"{reason}, so its forecasts were not checked."]
        lines.append(
            f"At {held['origins']:.0f} held-out origins its forecasts score "
            f"{held['log_score']:.2f} nats above uniform, {abs(held['ahead']):.2f} +/- "
            f"{held['error']:.2f} {'ahead of' if held['ahead'] >= 0 else 'BEHIND'} persistence; "
            f"its 90% regions cover {held['coverage_90']:.0%}."
        )
        if held["log_score"] < _UNIFORM_SCORE:
            lines.append("That is close to uniform: it has learned nothing about the next reading.")
        return lines


class Watch(NamedTuple):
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

    def through(self, angles: np.ndarray) -> tuple["Watch", np.ndarray]:
        """The watch after these readings, and which of them were stuck."""
        known = np.flatnonzero(np.isfinite(angles))
        if not len(known):
            return self, known
        place, changed = np.arange(len(known)), np.diff(angles[known], prepend=self.value) != 0
        runs = 1 + place - np.maximum.accumulate(np.where(changed, place, -self.run))
        return self._replace(value=float(angles[known[-1]]), run=int(runs[-1])), known[
            runs > self.limit
        ]


@dataclass(frozen=True, eq=False)
class Progress:
    """Where a filter stands after the rows in `parts`.

    Attributes:
        tip: the last step of their timeline.
        belief: the state's probabilities there.
        unanchored: the steps since an angle was last read.
    """

    parts: tuple[Series, ...]
    tip: Timeline
    belief: np.ndarray
    memory: Memory
    watches: Mapping[str, Watch]
    unanchored: int
    log_likelihood: float


def _filtered(
    engine: Filter, progress: Progress, timeline: Timeline, levels: Mapping[str, Any], skip: int
) -> Progress:
    stretch, memory = engine.lay(timeline, levels, progress.memory or None, skip)
    belief, total = progress.belief, progress.log_likelihood
    for beliefs, each in engine.forward(stretch, belief):
        belief, total = beliefs[-1].copy(), total + float(each.sum())
    if not (np.isfinite(belief).all() and np.isfinite(total)):
        raise NumericalError("the filter broke down: look for extreme scales or readings")
    anchored = np.flatnonzero(stretch.anchored)
    since = len(stretch) - 1 - anchored[-1] if len(anchored) else progress.unanchored + len(stretch)
    tip = timeline.part(len(timeline) - 1, len(timeline))
    return replace(
        progress, tip=tip, belief=belief, memory=memory, unanchored=int(since), log_likelihood=total
    )


def begin(
    engine: Filter, series: Series, timeline: Timeline, levels: Mapping[str, np.ndarray]
) -> Progress:
    """Run through the rows of training."""
    watches = {}
    for channel in engine.model.readers(series.name):
        if channel.kind == "angle":
            angles, level = timeline.readings[channel.name], levels.get(channel.name, [0.0])[-1]
            watches[channel.name] = Watch(
                -1.0, 0, longest_honest_run(angles), float(level)
            ).through(angles)[0]
    blank = Progress((series,), timeline, engine.first_belief(), {}, watches, 0, 0.0)
    return _filtered(engine, blank, timeline, levels, 0)


def advance(engine: Filter, progress: Progress, rows: Series) -> Progress:
    """Take in rows that all come after the last."""
    first, *later = parts = (*progress.parts, rows)
    timeline = lay_out(
        progress.parts[-1][-1:].joined(rows), engine.model, progress.tip, limits.TRACKER_STEPS
    )
    if timeline.times[-1] > limits.TRACKER_STEPS:
        raise InputError(f"a tracker holds at most {limits.TRACKER_STEPS:,} steps: train a new one")
    readings, watches = dict(timeline.readings), {}
    for name, watch in progress.watches.items():
        watches[name], stuck = watch.through(readings[name][1:])
        if len(progress.watches) > 1:  # a lone sensor has nothing to stand in for it
            readings[name][1 + stuck] = np.nan
    if len(parts) > _MOST_PARTS:
        parts = (first, later[0].joined(*later[1:]))
    levels = {name: watch.level for name, watch in watches.items()}
    moved = replace(progress, parts=parts, watches=watches)
    return _filtered(engine, moved, replace(timeline, readings=readings), levels, 1)


def whole_timeline(engine: Filter, series: Series, like: Timeline) -> Timeline:
    """The timeline of all rows, with the step and standards of `like`."""
    start = replace(like, times=np.ones(1), stamps=np.ones(1, int))
    return lay_out(series, engine.model, start, limits.TRACKER_STEPS)
