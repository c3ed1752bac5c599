"""What the earlier readings tell the next step: features declared by name in one table.

A stored tracker lists the names that its networks read, so a feature may be added here freely.
One that has been released must keep its name and meaning.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from circssm_jax.habits.cycles import Cycles

SLOWEST = 0.15
"""What is added to a ratio before its logarithm is taken, so that calm is finite."""


class Feature(NamedTuple):
    """One number at each step, or one vector, from a signal's values up to that step.

    Attributes:
        reads: the signal.
        half_life: if not 0, the feature is a running mean with this half-life in steps.
        lag: if not 0, it is the signal so many steps earlier.
        turns: whether a vector is turned to the last reading, so that it says left or right.
        cycle: a phase. The mean is then of the part of the signal that goes round with it.
        logged: whether the signal is a ratio less 1, whose mean is given as a logarithm.
        blank: the signal before the first row, for a lag.
    """

    name: str
    reads: str
    half_life: float = 0
    lag: int = 0
    turns: bool = False
    cycle: str = ""
    logged: bool = False
    blank: float = 0.0


def mean_of(signal: str, half_life: float, cycle: str = "", **more: bool) -> Feature:
    """A running mean."""
    name = f"{signal} mean {half_life:g}" + f" with {cycle}" * bool(cycle)
    return Feature(name, signal, half_life, cycle=cycle, **more)


def table(cycles: Cycles) -> list[Feature]:
    """The features of a station's own readings. `memory.own_signals` says what they read."""
    rotations = [f"{cycle} {way}" for cycle in cycles.names for way in ("onward", "backward")]
    at_usual_speed = float(np.log(1 + SLOWEST))
    return [
        *(Feature(f"direction lag {k}", "direction", lag=k, turns=True) for k in (1, 2, 3)),
        *(mean_of("direction", h, turns=True) for h in (1, 3, 8, 24, 100)),
        *(mean_of("flow", h, turns=True) for h in (0.7, 3, 12)),
        *(mean_of("direction", h, own, turns=True) for own in rotations for h in (16, 150)),
        Feature("north", "north", turns=True),
        Feature("north twice", "turn", turns=True),
        Feature("north thrice", "turn twice", turns=True),
        Feature("north by speed", "log speed", turns=True),
        *(Feature(own, own, turns=True) for own in rotations),
        mean_of("flow", 12)._replace(name="flow mean 12 unturned"),
        *(
            Feature(f"{cycle} harmonic {k}", f"{cycle} {own}")
            for cycle in cycles.names
            for k, own in ((1, "onward"), (2, "twice"))
        ),
        *[Feature("year", "year")] * cycles.yearly,
        *(mean_of("excess change", h, logged=True) for h in (1, 4, 16, 64)),
        Feature("change", "change"),
        Feature("log speed", "log speed"),
        *(Feature(f"log speed lag {k}", "log speed", lag=k, blank=at_usual_speed) for k in (1, 2)),
        *(mean_of("log speed", h) for h in (6, 48)),
        Feature("seen", "seen"),
    ]


def _decayed_sums(values: np.ndarray, keep: np.ndarray, start: np.ndarray) -> np.ndarray:
    """total[t] = keep · total[t - 1] + values[t] in each column, by doubling."""
    totals, reach = values.copy(), 1
    totals[0] += keep * start
    while reach < len(totals) and keep.max() ** reach > 1e-17:
        totals[reach:] += keep**reach * totals[:-reach]
        reach *= 2
    return totals


def evaluate(
    features: Sequence[Feature], signals: Mapping[str, np.ndarray], before: Mapping[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Each feature at each step, not yet turned; and what it must keep for the steps to come.

    `before` is what was kept last time. The cost does not grow with the rows already seen.
    """
    values, kept = {one.name: signals[one.reads] for one in features}, {}
    for one in (one for one in features if one.lag):
        whole = np.append(before.get(one.name, np.full(one.lag, one.blank)), values[one.name])
        values[one.name], kept[one.name] = whole[: -one.lag], whole[-one.lag :].copy()
    if averaged := [one for one in features if one.half_life]:
        keep = 0.5 ** (1 / np.array([one.half_life for one in averaged]))
        phases = [signals.get(one.cycle, 1) for one in averaged]
        inputs = np.column_stack(
            [values[f.name] / p for f, p in zip(averaged, phases, strict=True)]
        )
        start = np.array([before[one.name][0] if one.name in before else 0 for one in averaged])
        means = _decayed_sums(inputs * (1 - keep), keep, start)
        for one, phase, mean in zip(averaged, phases, means.T, strict=True):
            mean = mean if np.iscomplexobj(values[one.name]) else mean.real
            kept[one.name] = mean[-1:].copy()
            values[one.name] = np.log(mean + 1 + SLOWEST) if one.logged else mean * phase
    return values, kept


def as_columns(
    features: Sequence[Feature], values: Mapping[str, np.ndarray], turn: np.ndarray
) -> np.ndarray:
    """(step, column): every vector's first part, every vector's second, and then the numbers."""
    own = [values[one.name] * turn if one.turns else values[one.name] for one in features]
    vectors = [column for column in own if np.iscomplexobj(column)]
    numbers = [column for column in own if not np.iscomplexobj(column)]
    return np.column_stack([*np.real(vectors), *np.imag(vectors), *numbers]).astype(np.float32)
