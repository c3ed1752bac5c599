"""`Monitor`: what training leaves to keep watch on the sensors, one new row after another."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from circssm_jax.circular.angles import signed, wrap
from circssm_jax.model.events import Step
from circssm_jax.model.timeline import Timeline
from circssm_jax.sensors import watching
from circssm_jax.sensors.calibration import Calibration
from circssm_jax.sensors.survey import Survey

_LEVEL_STEP = np.radians(0.1)  # a drifting offset is kept to within this


class Corrected(NamedTuple):
    """A timeline without the readings that are set aside, and the `levels` taken off the rest.

    A lone sensor's readings are kept even where a monitor finds it `frozen`.
    """

    timeline: Timeline
    levels: Mapping[str, np.ndarray]
    frozen: np.ndarray | bool = False

    @classmethod
    def of(
        cls, timeline: Timeline, names: tuple[str, ...], levels: np.ndarray, ignored: np.ndarray
    ) -> "Corrected":
        """From (sensor, step) arrays."""
        readings = dict(timeline.readings)
        for name, level, own in zip(names, levels, ignored, strict=True):
            readings[name] = np.where(own, np.nan, wrap(readings[name] - level))
        return cls(replace(timeline, readings=readings), dict(zip(names, levels, strict=True)))


def in_hindsight(survey: Survey | None, timeline: Timeline) -> Corrected:
    """By a survey of that timeline. A lone sensor has nothing to stand in for it, and is kept."""
    if survey is None:
        return Corrected(timeline, {})
    known, levels = survey.known, survey.account.levels
    ignored = known.apart[:, None] | (not known.lone and np.array([*survey.unsound.values()]))
    return Corrected.of(timeline, known.names, levels - levels[:, :1], ignored)


class Standing(NamedTuple):
    """Each sensor after the last row.

    Attributes:
        level: what is taken off its readings.
        shift: how far its offset seems to have moved since training.
        astray, frozen: their probabilities.
        set_aside: how many of its readings have been ignored as faults.
    """

    beliefs: watching.Beliefs
    level: np.ndarray
    shift: np.ndarray
    astray: np.ndarray
    frozen: np.ndarray
    set_aside: np.ndarray


class Monitor(NamedTuple):
    """The sensors' calibration, and their offsets as far as those are known.

    Attributes:
        times, offsets: from each of these model times on, the offsets are those in its column.
        built_in: the part of each offset that the channel's own equation holds.
        follows: False if the events were given, so that only freezing is acted on.
    """

    known: Calibration
    times: np.ndarray
    offsets: np.ndarray
    built_in: np.ndarray
    follows: bool

    @classmethod
    def of(cls, survey: Survey, follows: bool) -> "Monitor":
        """With the offsets that the survey found, and any given step that is still to come."""
        levels, times, names = (
            survey.account.levels,
            survey.account.timeline.times,
            survey.known.names,
        )
        changes = np.flatnonzero(np.diff(levels // _LEVEL_STEP, prepend=np.inf).any(axis=0))
        starts, offsets = [*times[changes]], [*levels[:, changes].T]
        steps = (one for one in survey.given or () if isinstance(one, Step))
        for step in sorted(
            (one for one in steps if one.time > times[-1]), key=lambda one: one.time
        ):
            starts.append(step.time)
            offsets.append(offsets[-1] + step.size.mean * (np.array(names) == step.channel))
        return cls(survey.known, np.array(starts), np.transpose(offsets), levels[:, 0], follows)

    def begin(self) -> Standing:
        """Before any row."""
        count = len(self.known.names)
        return Standing(
            watching.begin(self.known, np.ones(count, bool), self.known.cells),
            *np.zeros((5, count)),
        )

    def offsets_at(self, times: np.ndarray) -> np.ndarray:
        """(sensor, time)."""
        return self.offsets[:, (np.searchsorted(self.times, times + 1e-6) - 1).clip(0)]

    def through(
        self, before: Standing, timeline: Timeline, skip: int
    ) -> tuple[Corrected, Standing]:
        """The steps after the first `skip`, each corrected by what was known when it came."""
        known, offsets = self.known, self.offsets_at(timeline.times[skip:])
        beliefs, seen = watching.advance(known, before.beliefs, timeline, offsets, skip)
        # A reference that seems to have moved shows that all the others did.
        shifts = signed(seen.offsets - seen.offsets[0] * known.is_reference[0])
        levels = offsets - self.built_in[:, None] + shifts * self.follows
        faulty = (seen.frozen + seen.astray * self.follows > 0.5) & (not known.lone)
        ignored = faulty | ((seen.sound < 0.5) & self.follows & (not known.lone))
        ignored[0] &= known.reference_noise != 0
        counted = (faulty & np.isfinite(known.readings(timeline)[:, skip:])).sum(axis=1)
        last = [values[:, -1].copy() for values in (levels, shifts, seen.astray, seen.frozen)]
        whole = (
            np.hstack([values[:, :skip], values])
            for values in (levels, ignored | known.apart[:, None])
        )
        frozen = np.pad(known.lone & (seen.frozen[0] > 0.5), (skip, 0))
        corrected = Corrected.of(timeline, known.names, *whole)._replace(frozen=frozen)
        return corrected, Standing(beliefs, *[*last, before.set_aside + counted])
