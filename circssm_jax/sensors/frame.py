"""Who moved. Sensors show only their differences, so a move of all together is hidden from them.

Each time offsets change, there is an account for each sensor in which that one kept still. Accounts
with fewer movers are likelier, and so are those in which the angle makes no leap. A known state
cannot move at all. The likeliest account is taken, and the others widen the intervals.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from circssm_jax import tuned
from circssm_jax.circular.angles import signed
from circssm_jax.sensors.one_sensor import Jump

_CONTINUITY_WEIGHT = 0.8  # a power on that evidence, as the angle's steps come in gusty spells
_SAME_EVENT_HOURS, _SOON_HOURS = 2.0, 24.0  # the second holds a stable night

Event = dict[int, Jump]
"""Jumps by their sensors."""


class Doubt(NamedTuple):
    """At each step, how far below and above its likeliest value every offset might be."""

    below: np.ndarray
    above: np.ndarray


def _support(kind: str, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the account in which each sensor kept still: its log prior, and who else did."""
    least, share = tuned.SAME_MOVE[kind]
    apart = signed(moves[:, None] - moves) / np.hypot(np.radians(least), share * np.ptp(moves))
    alike = np.exp(-0.5 * apart**2)
    # Sensors that moved alike give one account between them, not one each.
    log_prior = np.log(alike + tuned.EXTRA_MOVER_ODDS[kind]).sum(axis=1) - np.log(alike.sum(axis=1))
    return log_prior, np.abs(apart) < 1.5


def _events(jumps: list[list[Jump]], voters: np.ndarray, hours: float) -> list[Event]:
    """The voters' jumps, in groups whose sizes must be weighed together."""
    near, soon = (max(round(own / hours), 1) for own in (_SAME_EVENT_HOURS, _SOON_HOURS))

    def span(event: Event) -> tuple[int, int]:
        ends = [
            one.rows[np.searchsorted(np.cumsum(one.chances), [0.01, 0.99])]
            for one in event.values()
        ]
        return np.min(ends), np.max(ends)

    def at_one_time(first: Event, second: Event) -> bool:
        return span(second)[0] - span(first)[1] <= near

    def leave_no_witness(first: Event, second: Event) -> bool:
        """Sizes are measured against the sensors that kept still. If all of those jump a little
        soon before or after, they may only have been on an excursion."""
        smaller = min(max(abs(one.size) for one in own.values()) for own in (first, second))
        wait = min(one.at for one in second.values()) - max(one.at for one in first.values())
        everyone = len(first) + len(second) == voters.sum()
        return everyone and smaller < np.radians(tuned.EXCURSION_DEGREES) and wait <= soon

    every = [(sensor, jump) for sensor in np.flatnonzero(voters).tolist() for jump in jumps[sensor]]
    events = [{sensor: jump} for sensor, jump in sorted(every, key=lambda pair: pair[1].at)]
    for together in (at_one_time, leave_no_witness):
        apart, events = events[1:], events[:1]
        for event in apart:
            if events[-1].keys().isdisjoint(event) and together(events[-1], event):
                events[-1] |= event
            else:
                events.append(event)
    return events


def settle_jumps(
    jumps: list[list[Jump]],
    voters: np.ndarray,
    spans: np.ndarray,
    has_reference: bool,
    hours: float,
    continuity: Callable[[Jump, np.ndarray], np.ndarray],
) -> tuple[list[list[Jump]], list[tuple[int, float, float]]]:
    """Each sensor's jumps in the likeliest accounts; and from which step on what doubt is added.

    Args:
        spans: (sensor, 2): each one's first and last sound step. Outside them it cannot testify.
        hours: the length of a step.
        continuity: how much likelier the angle's path is if these were added to all offsets.
    """
    settled, doubts = [[] if votes else own for votes, own in zip(voters, jumps, strict=True)], []
    for event in _events(jumps, voters, hours):
        sharpest = max(event.values(), key=lambda jump: jump.chances.max())
        present = voters & (spans[:, 0] < sharpest.at) & (sharpest.at <= spans[:, 1])
        sensors = sorted({*np.flatnonzero(present).tolist(), *event})
        moves = np.array([event[one].size if one in event else 0.0 for one in sensors])
        log_chances, alike = _support("jump", moves)
        log_chances += _CONTINUITY_WEIGHT * np.log(continuity(sharpest, -moves))
        log_chances[0] += 1e-6  # where nothing else tells, the first sensor is the frame
        if has_reference and sensors[0] == 0:
            log_chances[1:] = -np.inf
        chances = np.exp(log_chances - log_chances.max())
        chances /= chances.sum()
        best = int((alike @ chances + 1e-3 * chances).argmax())
        shifts = signed(moves[best] - moves)
        doubted = shifts[(alike @ chances >= tuned.LEAST_DOUBT) & ~alike[best] & (chances > 0)]
        if len(doubted):
            doubts.append((sharpest.at, min(doubted.min(), 0), max(doubted.max(), 0)))
        for place, sensor in enumerate(sensors):
            if not alike[best, place] or (sensor in event and sensors[best] not in event):
                jump = event.get(sensor, sharpest)
                moved = chances[~alike[place]].sum() if not alike[best, place] else 1.0
                own = jump._replace(
                    size=-float(shifts[place]), probability=jump.probability * moved
                )
                settled[sensor].append(own)
    return [sorted(own, key=lambda jump: jump.at) for own in settled], doubts


def settle_drifts(drifts: np.ndarray, voters: np.ndarray, has_reference: bool) -> np.ndarray:
    """(sensor, step) drifts without their common part: the median's, or the first's of two."""
    if has_reference:
        return drifts
    return drifts - (np.median(drifts[voters], axis=0) if voters.sum() > 2 else drifts[0])


def doubt(drifts: np.ndarray, net: np.ndarray, of_jumps: list[tuple[int, float, float]]) -> Doubt:
    """From the voters' settled drifts and `net` changes, and what `settle_jumps` found."""
    count = drifts.shape[1]
    drifts = drifts.clip(np.minimum(net, 0), np.maximum(net, 0))  # a jump may have undone it
    some = np.unique(np.linspace(0, count - 1, 200).astype(int))  # drift is slow
    bounds = np.zeros((2, len(some)))
    for place, moves in enumerate(drifts[:, some].T):
        log_chances, alike = _support("drift", moves)
        chances = np.exp(log_chances - log_chances.max())
        held = moves[alike @ chances >= tuned.LEAST_DOUBT * chances.sum()]
        bounds[:, place] = min(-held.max(), 0), max(-held.min(), 0)
    below, above = (np.interp(np.arange(count), some, own) for own in bounds)
    for at, lower, higher in of_jumps:
        below[at:] += lower
        above[at:] += higher
    return Doubt(below, above)
