"""What a sensor's own changes say of whether it is frozen."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from circssm_jax import tuned
from circssm_jax.circular.summaries import distance

_REPEATED, _TREMBLED, _MOVED = range(3)
_LONGEST = 4  # runs of more still readings than this count as alike
_SPELL, _STILL_SHARE = 48, 0.85  # in steady wind a good vane is still for up to about 0.7
_PRIOR_COUNT = 10.0
_LEAST_MOVING = 0.1  # after a repeat: a sensor that works moves in the end


class Recent(NamedTuple):
    """For each sensor: its last reading, and how many running were still, and were the same."""

    reading: np.ndarray
    still: np.ndarray
    repeated: np.ndarray

    @classmethod
    def blank(cls, sensors: int) -> "Recent":
        """Before any reading."""
        return cls(np.full(sensors, np.nan), np.zeros(sensors, int), np.zeros(sensors, int))


def _runs(going_on: np.ndarray, before: int) -> np.ndarray:
    """`before`, and then the length so far of each run of True."""
    place = np.arange(len(going_on))
    return np.append(before, place - np.maximum.accumulate(np.where(going_on, -1 - before, place)))


def _changes(readings: np.ndarray, before: tuple) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kind of each known reading's change; and the runs of `Recent`, before and after each."""
    turns = distance(readings, np.append(before[0], readings[:-1]))
    kinds = np.select([turns < 1e-9, turns < np.radians(tuned.STILL_DEGREES)], [0, 1], _MOVED)
    return kinds, _runs(kinds != _MOVED, before[1]), _runs(kinds == _REPEATED, before[2])


def _situation(still: np.ndarray, repeated: np.ndarray) -> np.ndarray:
    return 2 * np.minimum(still[:-1], _LONGEST) + (repeated[:-1] > 0)


def lively(readings: np.ndarray) -> np.ndarray:
    """Which readings are not in a long spell of stillness: those from which working is learned."""
    known, found = np.flatnonzero(np.isfinite(readings)), np.zeros(len(readings), bool)
    if len(known):
        still = _changes(readings[known], (np.nan, 0, 0))[0] != _MOVED
        shares = ndimage.uniform_filter1d(still * 1.0, _SPELL)
        shares = ndimage.maximum_filter1d(shares, _SPELL)  # with a spell's ends
        found[known] = shares <= max(np.quantile(shares, 0.15), _STILL_SHARE) + 1e-9
    return found


def usual_changes(readings: np.ndarray, working: np.ndarray) -> np.ndarray:
    """(situation, kind): how a sensor changes where `working`. A nacelle holds for a while."""
    known = np.isfinite(readings)
    kinds, still, repeated = _changes(readings[known], (np.nan, 0, 0))
    counts = np.zeros((2 * _LONGEST + 2, 3))
    np.add.at(counts, (_situation(still, repeated), kinds), working[known])
    chances = np.empty_like(counts)
    for situation, own in enumerate(counts):  # a rare one is much like the run before it
        prior = (
            chances[situation - 2] if situation > 1 else (counts.sum(0) + 1) / (counts.sum() + 3)
        )
        chances[situation] = (own + _PRIOR_COUNT * prior) / (own.sum() + _PRIOR_COUNT)
    chances[:, _MOVED] = np.maximum(
        chances[:, _MOVED], np.tile([1 - tuned.FROZEN_STILL, _LEAST_MOVING], _LONGEST + 1)
    )
    return chances / chances.sum(axis=1, keepdims=True)


def evidence(
    readings: np.ndarray, usual: np.ndarray, before: Recent
) -> tuple[np.ndarray, np.ndarray, Recent]:
    """(sensor, step): how much likelier each change is if frozen, and whether it was still."""
    ratios, still_now = np.ones(readings.shape, np.float32), np.zeros(readings.shape, bool)
    after = Recent(*map(np.copy, before))
    for sensor, own in enumerate(readings):
        if not len(known := np.flatnonzero(np.isfinite(own))):
            continue
        kinds, still, repeated = _changes(own[known], tuple(one[sensor] for one in before))
        working = usual[sensor, _situation(still, repeated)]
        # Once it has repeated itself a frozen sensor may be stuck fast, or may go on trembling.
        same = working[:, _REPEATED] / working[:, :_MOVED].sum(axis=1)
        same = np.where(repeated[:-1], np.maximum(same, 1 - 0.5 ** repeated[:-1].clip(1, 5)), same)
        frozen = [tuned.FROZEN_STILL * same, tuned.FROZEN_STILL * (1 - same)]
        chance = np.choose(kinds, [*frozen, 1 - tuned.FROZEN_STILL]) / np.choose(kinds, working.T)
        ratios[sensor, known], still_now[sensor, known] = chance, kinds != _MOVED
        for kept, value in zip(after, (own[known[-1]], still[-1], repeated[-1]), strict=True):
            kept[sensor] = value
    return ratios**tuned.STILLNESS_WEIGHT, still_now, after
