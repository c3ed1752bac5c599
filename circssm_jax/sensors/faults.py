"""Finding the stretches in which a sensor does not follow the angle."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # its parts are slow to import, and load on first use

from circssm_jax.circular.angles import TAU, signed
from circssm_jax.sensors.differences import FREEDOM, against_others, centre

_SHORTEST_RUN = 6
_STILLNESS = 3  # an idle sensor moves this many times less than the others
_ONSET, _RECOVERY = 1e-5, 0.02  # the chances a step that a fault begins, and that it ends
_TRUST = 0.5  # errors last, so each reading counts as this much of an independent one


class Spell(NamedTuple):
    """From step `first` to `last`, both included, `sensor` is at fault."""

    sensor: int
    first: int
    last: int
    kind: str
    probability: float


def _runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of equal values starts, and its length."""
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    return starts, np.diff(starts, append=len(values))


def _chance_of_repeat(lengths: np.ndarray) -> float:
    """For a working sensor. Repeats come in steady spells, so it is judged from the longer runs."""
    short = np.minimum(lengths, _SHORTEST_RUN)
    overall = (short.sum() - len(short) + 1) / (short.sum() + 2)
    onward = (np.maximum(short - 2, 0).sum() + overall) / ((short - 1).sum() + 1)
    return float(min(max(overall, onward), 0.9))


def longest_honest_run(angles: np.ndarray) -> int:
    """The most equal readings in a row that this sensor would give if it worked."""
    _, lengths = _runs(angles[np.isfinite(angles)])
    chance = _chance_of_repeat(lengths)
    return int(max(_SHORTEST_RUN, 1.5 * np.log(1e-3 / max(len(lengths), 1)) / np.log(chance)))


def stuck(sensor: int, angles: np.ndarray) -> Iterator[Spell]:
    """The runs of one value that are too long to be chance."""
    known = np.flatnonzero(np.isfinite(angles))
    starts, lengths = _runs(angles[known])
    long, chance = lengths > longest_honest_run(angles), _chance_of_repeat(lengths)
    for start, length in zip(starts[long], lengths[long], strict=True):
        by_chance = len(lengths) * chance ** (length / 1.5)
        yield Spell(sensor, known[start], known[start + length - 1], "stuck", 1 / (1 + by_chance))


def _chance_of_fault(ratios: np.ndarray) -> np.ndarray:
    """Forward and backward through a two-state chain, given each step's likelihood ratio."""
    forward, odds = np.empty_like(ratios), np.full(len(ratios), _ONSET / _RECOVERY)
    for step in range(ratios.shape[1]):
        odds = (odds * (1 - _RECOVERY) + _ONSET) / (odds * _RECOVERY + 1 - _ONSET) * ratios[:, step]
        forward[:, step] = odds
    later = np.ones(len(ratios))
    for step in reversed(range(ratios.shape[1])):
        forward[:, step] *= later
        later = later * ratios[:, step]
        later = (later * (1 - _RECOVERY) + _RECOVERY) / (later * _ONSET + 1 - _ONSET)
    return forward / (1 + forward)


def _movement(angles: np.ndarray) -> float:
    turns = np.abs(signed(np.diff(angles[np.isfinite(angles)])))
    return float(turns.mean()) if len(turns) else np.nan


def idle_between(sensor: int, angles: np.ndarray, jumps: Sequence[int]) -> Iterator[Spell]:
    """Where a sensor barely moves between two of its jumps. Those were no steps of its offset."""
    still = np.zeros(angles.shape[1])
    for first, end in itertools.pairwise(jumps):
        moved = np.array([_movement(own[first:end]) for own in angles])
        others = np.delete(moved, sensor)
        if end - first >= _SHORTEST_RUN and np.isfinite(others).any():
            still[first:end] = moved[sensor] < np.nanmedian(others) / _STILLNESS
    for first, length in zip(*_runs(still), strict=True):
        if still[first]:
            yield Spell(sensor, first, first + length - 1, "idle", 1.0)


def astray(corrected: np.ndarray, sizes: np.ndarray, fixed: set[int]) -> Iterator[Spell]:
    """Where a sensor disagrees with the others for long: "idle" if it barely moves meanwhile."""
    present = np.isfinite(corrected).sum(axis=0)
    residuals = np.where(
        present > 2, signed(corrected - centre(corrected, 0)), against_others(corrected)
    )
    working = scipy.stats.t.pdf(residuals, FREEDOM, scale=sizes)
    failing = 0.5 * scipy.stats.norm.pdf(residuals, scale=0.5) + 0.5 / TAU
    chances = _chance_of_fault(np.nan_to_num(failing / working, nan=1.0) ** _TRUST)
    for sensor in set(range(len(corrected))) - fixed:
        starts, lengths = _runs(1.0 * (chances[sensor] > 0.5))
        for first, end in zip(starts, starts + lengths, strict=True):
            known = first + np.flatnonzero(np.isfinite(residuals[sensor, first:end]))
            if chances[sensor, first] <= 0.5 or len(known) < 3:
                continue
            own = _movement(corrected[sensor, known])
            others = _movement(centre(np.delete(corrected[:, known], sensor, 0), 0))
            idle = own < others / _STILLNESS
            # Of two that disagree, blame the one that stands still, or else the more erratic.
            alone = np.median(present[known]) == 2 and not fixed
            other_is_idle = others < min(own, _movement(corrected[sensor])) / _STILLNESS
            if idle or not alone or (own > others and not other_is_idle):
                probability = float(chances[sensor, known].mean())
                yield Spell(sensor, known[0], known[-1], "idle" if idle else "astray", probability)
