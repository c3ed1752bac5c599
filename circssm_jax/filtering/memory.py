"""What the earlier readings tell the next step: a summary that each new row updates.

It is made of running means, so it costs the same after ten years as after a day, and does not
depend on how the rows were split into updates. Nothing in it looks ahead.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

HEADS = 6
"""For how many steps the last readings shape the next. After that, only the habits do."""

_LAGS = 3


class Context(NamedTuple):
    """What is known before each of some steps."""

    features: np.ndarray  # (step, feature)
    hints: np.ndarray  # (step, 3): the log of recent restlessness, and the prevailing direction
    anchor: np.ndarray  # the last reading
    age: np.ndarray  # steps since these were last informed, up to `HEADS`

    def take(self, rows: Any) -> "Context":
        """These steps alone."""
        return Context(*(values[rows] for values in self))


Memory = dict[str, np.ndarray]
"""The running means, the latest rows, and the next step's context, by their stored names."""


def _decayed_sums(values: np.ndarray, keep: np.ndarray, start: np.ndarray) -> np.ndarray:
    """total[t] = keep · total[t - 1] + values[t] in each column, by doubling."""
    totals, reach = values.copy(), 1
    totals[0] += keep * start
    while reach < len(totals) and keep.max() ** reach > 1e-17:
        totals[reach:] += keep**reach * totals[:-reach]
        reach *= 2
    return totals


def _held(values: np.ndarray, first: Any) -> np.ndarray:
    """Each missing value replaced by the last before it."""
    whole = np.append(first, values)
    return whole[np.maximum.accumulate(np.where(np.isnan(whole), 0, np.arange(len(whole))))]


def remember(
    memory: Memory | None,
    angles: np.ndarray,
    speed: np.ndarray,
    cycles: Sequence[np.ndarray],
    year: np.ndarray | None,
    usual_turn: float,
) -> tuple[Context, Memory]:
    """The context of each new step and of the one after them; and the memory then."""
    seen, count = np.isfinite(angles), len(angles)
    before = memory or {"tail": np.tile([0.0, 0, 0, 1, 2 * HEADS], (_LAGS, 1))}
    tail = before["tail"]  # cos, sin, the last reading, the speed, and steps since a reading
    last, pace = _held(angles, tail[-1, 2]), _held(speed, tail[-1, 3])[1:]
    vector, turn = np.where(seen, np.exp(1j * last[1:]), 0), np.exp(-1j * last[1:])
    change, log_pace = np.abs(np.diff(np.exp(1j * last))) / usual_turn, np.log(pace + 0.15)
    place = np.arange(count)
    unseen = place - np.maximum.accumulate(np.where(seen, place, -1 - tail[-1, 4]))
    rows = np.vstack([tail, np.column_stack([vector.real, vector.imag, last[1:], pace, unseen])])
    # The first reading after a gap is no step, and a missing one is no calm.
    change = np.where(
        seen & (rows[_LAGS - 1 : -1, 4] < HEADS), change / np.sqrt(1 + rows[_LAGS - 1 : -1, 4]), 1
    )

    rotations = [phase**sign for phase in cycles for sign in (1, -1)]
    inputs = [(vector, h) for h in (1, 3, 8, 24, 100)] + [(vector * pace, h) for h in (0.7, 3, 12)]
    inputs += [(vector / rotation, h) for rotation in rotations for h in (16, 150)]
    directed = len(inputs)
    inputs += [(change - 1, h) for h in (1, 4, 16, 64)] + [(log_pace, h) for h in (6, 48)]
    keep = 0.5 ** (1 / np.array([half_life for _, half_life in inputs]))
    start = before["means"] @ [1, 1j] if memory else np.zeros(len(keep))
    means = _decayed_sums(np.column_stack([v for v, _ in inputs]) * (1 - keep), keep, start)

    earlier = [rows[_LAGS - lag : -lag] for lag in range(1, _LAGS + 1)]
    relative = [*(row[:, 0] + 1j * row[:, 1] for row in earlier), *means[:, :8].T]
    relative += [means[:, 8 + i] * rotations[i // 2] for i in range(directed - 8)]
    relative += [1, turn, turn**2, log_pace, *rotations]
    circular = [value * turn for value in relative] + [means[:, 7]]
    circular += [phase**k for phase in cycles for k in (1, 2)] + [year] * (year is not None)
    restless = np.log(means[:, directed : directed + 4].real + 1.15)
    plain = [*restless.T, change, log_pace, *(np.log(row[:, 3] + 0.15) for row in earlier[:2])]
    plain += [*means[:, directed + 4 :].real.T, seen]
    features = np.column_stack([*np.real(circular), *np.imag(circular), *plain])
    hints = np.column_stack([restless[:, :3].mean(axis=1), means[:, 3].real, means[:, 3].imag])

    # A step's context is that of the last informative row before it. Calm has a speed.
    informative = seen | (np.isfinite(speed) & (unseen < HEADS))
    first_age = int(before.get("age", [HEADS])[0])
    source = np.maximum.accumulate(np.append(0, np.where(informative, place + 1, 0)))
    age = np.minimum(np.arange(count + 1) - source + first_age * (source == 0), HEADS)
    own = {"features": features.astype(np.float32), "hints": hints, "anchor": last[1:]}
    whole = {
        name: np.concatenate([before.get(name, 0 * v[:1]), v])[source] for name, v in own.items()
    }
    context = Context(age=age, **whole)
    after = {name: values[-1:].copy() for name, values in context._asdict().items()}
    return context, after | {
        "tail": rows[-_LAGS:].copy(),
        "means": np.stack([means[-1].real, means[-1].imag], 1),
    }


def ahead(context: Context, origins: np.ndarray, steps: np.ndarray) -> Context:
    """The context `steps` after that of each origin, if nothing were read in between."""
    own = context.take(origins + 0 * steps)
    return own._replace(age=np.minimum(own.age + steps, HEADS))


def next_context(memory: Memory) -> Context:
    """The context of the step after the last."""
    return Context(*(memory[name] for name in Context._fields))
