"""Finding steps in the sensors' offsets, as after a remounted vane or a reset encoder.

The difference of two sensors is a hidden angle that mostly stays and rarely jumps, so its
likeliest path on a grid gives the times. A third sensor then tells which of the two moved.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from circssm_jax.circular.angles import signed
from circssm_jax.circular.grids import centres
from circssm_jax.sensors.differences import FREEDOM, centre, persistence, pull, typical_size

SMALLEST = np.radians(4)
"""A smaller change counts as wander."""

_BRIEF, _MODEST = 400, np.radians(20)
_CELLS = 180
_WINDOW = 1000  # the most steps on either side from which a jump is measured
_MARGIN = 6.0  # nats asked of a jump, beyond those that choosing its time and size could gain


class Jump(NamedTuple):
    """From step `at` on, `sensor` reads more by `size`."""

    sensor: int
    at: int
    size: float


def _likeliest_path(difference: np.ndarray, size: np.ndarray, cost: float) -> np.ndarray:
    """Viterbi's path of an offset that jumps at this `cost`, over the known steps."""
    grid = centres(_CELLS).astype(np.float32)
    best, jumped = np.zeros(_CELLS, np.float32), np.empty((len(difference), _CELLS), bool)
    leader = np.empty(len(difference), int)
    for first in range(0, len(difference), 2048):
        rows = slice(first, first + 2048)
        misfit = signed(difference[rows, None].astype(np.float32) - grid) / size[rows, None].astype(
            np.float32
        )
        for step, own in enumerate((FREEDOM + 1) / 2 * np.log1p(misfit**2 / FREEDOM), first):
            leader[step] = best.argmin()
            best -= best[leader[step]]
            jumped[step] = best > cost
            best = np.minimum(best, cost) + own
    path, cell = np.empty(len(difference), int), best.argmin()
    for step in reversed(range(len(difference))):
        path[step], cell = cell, leader[step] if jumped[step, cell] else cell
    return grid[path]


def _changes(
    difference: np.ndarray, log_speed: np.ndarray, least: float
) -> Iterator[tuple[int, int, int]]:
    """For each jump of a difference: where the level before began, the jump, and the next one."""
    known = np.flatnonzero(np.isfinite(difference))
    if len(known) < 8:
        return
    values, speed, floor = difference[known], log_speed[known], max(least, np.pi / _CELLS * 2)
    stretches = np.array_split(values, max(len(values) // 150, min(len(values) // 15, 6), 1))
    residuals = np.concatenate([signed(part - centre(part)) for part in stretches])
    for _ in range(2):
        size = typical_size(residuals, speed, floor)
        cost = (np.log(len(values) * _CELLS) + _MARGIN) * persistence(pull(residuals, size))
        path = _likeliest_path(values, size, cost)
        residuals = signed(values - path)
    edges = [known[0], *known[1:][np.diff(path) != 0], known[-1] + 1]
    for before, at, after in zip(edges, edges[1:], edges[2:], strict=False):
        yield max(before, at - _WINDOW), at, min(after, at + _WINDOW)


def _jump_of(values: np.ndarray, window: tuple[int, int, int]) -> np.ndarray:
    before, at, after = window
    return signed(centre(values[..., at:after]) - centre(values[..., before:at]))


def _leap(angles: np.ndarray, at: int) -> float:
    """The change from a sensor's last reading before a step to its first from then on."""
    earlier, later = (part[np.isfinite(part)] for part in (angles[:at], angles[at:]))
    return float(signed(later[0] - earlier[-1]))


def _without_spells(jumps: list[Jump], brief: int) -> list[Jump]:
    """A modest change that does not last is weather or idling, so it joins the step beside it."""
    for place, pair in enumerate(itertools.pairwise(jumps)):
        smaller, larger = sorted(pair, key=lambda jump: abs(jump.size))
        if pair[1].at - pair[0].at < brief and abs(smaller.size) < _MODEST:
            size = float(signed(np.float64(smaller.size + larger.size)))
            joined = [larger._replace(size=size)] if abs(size) > SMALLEST else []
            return _without_spells([*jumps[:place], *joined, *jumps[place + 2 :]], brief)
    return jumps


def find_jumps(
    angles: np.ndarray, log_speed: np.ndarray, least: float, fixed: set[int]
) -> list[Jump]:
    """The steps of all sensors but the `fixed` ones. `least` is the smallest noise to expect."""
    count, corrected, jumps = len(angles), angles.copy(), []
    pairs = {
        tuple(sorted((own, (own + reach) % count))) for own in range(count) for reach in (1, 2)
    }
    candidates = [
        (pair, window)
        for pair in sorted(pairs)
        if pair[0] != pair[1]
        for window in _changes(signed(angles[pair[0]] - angles[pair[1]]), log_speed, least)
    ]
    seen = [abs(_jump_of(angles[a] - angles[b], window)) for (a, b), window in candidates]
    for place in np.argsort(seen)[::-1]:
        (a, b), window = candidates[place]
        # Each sensor's jump against b's, in what the larger steps have left.
        against = _jump_of(corrected - corrected[b], window)
        if not abs(against[a]) > max(SMALLEST, seen[place] / 2):
            continue
        others = np.delete(against, [a, b])
        if fixed & {a, b}:
            mover = b if a in fixed else a
        elif np.isfinite(others).any():
            mover = a if abs(centre(others)) < abs(signed(centre(others) - against[a])) else b
        else:  # only the wind's own continuity can tell
            mover = (
                a
                if abs(_leap(corrected[a], window[1])) > abs(_leap(corrected[b], window[1]))
                else b
            )
        size = float(centre(signed(against[mover] - np.delete(against, mover))))
        if abs(size) > SMALLEST:
            corrected[mover, window[1] :] -= size
            jumps.append(Jump(mover, window[1], size))
    brief = min(_BRIEF, angles.shape[1] // 10)
    own = ([jump for jump in sorted(jumps) if jump.sensor == sensor] for sensor in range(count))
    return [jump for some in own for jump in _without_spells(some, brief)]
