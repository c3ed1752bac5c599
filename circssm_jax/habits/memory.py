"""A summary of the earlier readings that each new row updates.

It is made of running means, so it costs the same after ten years as after a day, and does not
depend on how the rows were split into updates. Nothing in it looks ahead.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from circssm_jax.habits import features
from circssm_jax.habits.features import SLOWEST, Feature
from circssm_jax.tuned import TRAINED_AGES

Memory = dict[str, np.ndarray]
"""What each feature keeps, the last reading, and the next step's `Past`, by their stored names."""

_RESTLESSNESS = ("excess change mean 1", "excess change mean 4", "excess change mean 16")
_PREVAILING = "direction mean 24"


class Past(NamedTuple):
    """What is known before each of some steps."""

    features: np.ndarray  # (step, column)
    hints: np.ndarray  # (step, 3): the log of recent restlessness, and the prevailing direction
    anchor: np.ndarray  # the last reading
    age: np.ndarray  # steps since these were last informed, up to `TRAINED_AGES`

    def take(self, rows: Any) -> "Past":
        """These steps alone."""
        return Past(*(values[rows] for values in self))

    def ahead(self, origins: np.ndarray, steps: np.ndarray) -> "Past":
        """That of `steps` after each origin, if nothing were read in between."""
        own = self.take(origins + 0 * steps)
        return own._replace(age=np.minimum(own.age + steps, TRAINED_AGES))

    @classmethod
    def of_next_step(cls, memory: Memory) -> "Past":
        """That of the step after the last."""
        return cls(*(memory[name] for name in cls._fields))


def held(values: np.ndarray, first: Any) -> np.ndarray:
    """`first` and then the values, with each missing one replaced by the last before it."""
    whole = np.append(first, values)
    return whole[np.maximum.accumulate(np.where(np.isnan(whole), 0, np.arange(len(whole))))]


def steps_since(happened: np.ndarray, first: Any) -> np.ndarray:
    """`first` and then, at each step, how many have passed since it last happened."""
    place = np.arange(len(happened))
    return np.append(first, place - np.maximum.accumulate(np.where(happened, place, -1 - first)))


def own_signals(
    before: Memory, angles: np.ndarray, speed: np.ndarray, usual_turn: float
) -> dict[str, np.ndarray]:
    """What a station's features read, at each step. Speeds are multiples of the usual one."""
    seen, last = np.isfinite(angles), held(angles, before.get("last reading", 0.0))
    pace = held(speed, before.get("last speed", 1.0))[1:]
    unseen = steps_since(seen, int(before.get("steps unseen", [2 * TRAINED_AGES])[0]))
    direction, turn = np.where(seen, np.exp(1j * last[1:]), 0), np.exp(-1j * last[1:])
    # The first reading after a gap is no step, and a missing one is no calm.
    change = np.abs(np.diff(np.exp(1j * last))) / usual_turn / np.sqrt(1 + unseen[:-1])
    change = np.where(seen & (unseen[:-1] < TRAINED_AGES), change, 1)
    return {
        "last reading": last[1:],
        "last speed": pace,
        "steps unseen": unseen[1:],
        "seen": seen,
        "direction": direction,
        "flow": direction * pace,
        "north": np.ones(len(angles), complex),
        "turn": turn,
        "turn twice": turn**2,
        "change": change,
        "excess change": change - 1,
        "log speed": np.log(pace + SLOWEST),
    }


def remember(
    before: Memory,
    declared: Sequence[Feature],
    angles: np.ndarray,
    speed: np.ndarray,
    phases: Mapping[str, np.ndarray],
    usual_turn: float,
) -> tuple[Past, Memory]:
    """The past of each new step and of the one after them; and the memory then."""
    signals = own_signals(before, angles, speed, usual_turn) | dict(phases)
    values, after = features.evaluate(declared, signals, before)
    restless, prevailing = np.mean([values[n] for n in _RESTLESSNESS], 0), values[_PREVAILING]
    own = {
        "features": features.as_columns(declared, values, signals["turn"]),
        "hints": np.column_stack([restless, prevailing.real, prevailing.imag]),
        "anchor": signals["last reading"],
    }
    # A step's past is that of the last informative row before it. Calm has a speed.
    informative = signals["seen"] | (np.isfinite(speed) & (signals["steps unseen"] < TRAINED_AGES))
    source = np.maximum.accumulate(np.append(0, (1 + np.arange(len(angles))) * informative))
    age = steps_since(informative, int(before.get("age", [TRAINED_AGES])[0]))
    whole = {name: np.concatenate([before.get(name, 0 * v[:1]), v]) for name, v in own.items()}
    past = Past(age=np.minimum(age, TRAINED_AGES), **{n: v[source] for n, v in whole.items()})
    latest = {name: signals[name] for name in ("last reading", "last speed", "steps unseen")}
    return past, after | {name: v[-1:].copy() for name, v in (latest | past._asdict()).items()}
