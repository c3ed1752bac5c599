"""The inputs that a tracker reads, on a common scale, and the features that it makes of them."""

from typing import Any, NamedTuple

import numpy as np

from circssm_jax import tuned
from circssm_jax.data.inputs import AGE, AHEAD, SPEED, Input, in_seconds
from circssm_jax.habits.features import Feature, mean_of
from circssm_jax.model.timeline import Timeline

_FASTEST = 5.0  # times the usual speed; beyond this a value is a code or a slip


class Source(NamedTuple):
    """One input.

    Attributes:
        centre, scale: the mean and sd of a number; for an angle, 0 and its usual speed.
        patience: for how many steps its last value stands before it counts as missing.
        oldest: the age in steps of the oldest run that was seen; 0 if it came in no runs.
    """

    name: str
    role: str
    circular: bool
    centre: float
    scale: float
    patience: int
    oldest: float

    @classmethod
    def of(cls, name: str, column: Input, step: Any) -> "Source | None":
        """None if it has too few values, or they never vary."""
        rows = np.flatnonzero(column.known[:, 0])
        values = column.vectors()[rows, 0]
        if len(rows) < tuned.LEAST_INPUT_VALUES or (values == values[0]).all():
            return None
        centre = 0.0 if column.circular else float(values.mean())
        scale = float(np.sqrt(np.mean(np.abs(values - centre) ** 2)))
        patience = max(tuned.PATIENCE, int(1.5 * np.median(np.diff(rows))))
        oldest = np.nan_to_num(column.table[..., AGE]).max() / in_seconds(step)
        return cls(name, column.role, column.circular, centre, scale, patience, float(oldest))

    @property
    def ahead(self) -> bool:
        """Whether it is known ahead."""
        return self.role in AHEAD

    def runs(self, timeline: Timeline) -> tuple[np.ndarray, np.ndarray]:
        """(step, run): its standard values, and how many steps before each had been issued."""
        column = timeline.inputs.get(self.name) or Input.of("", np.nan * timeline.times)
        values = (column._replace(circular=self.circular).vectors() - self.centre) / self.scale
        if self.circular:  # with no speed of its own, it has the usual one
            values = values * np.where(np.isnan(column.table[..., SPEED]), self.scale, 1)
        values = values * (_FASTEST / np.maximum(np.abs(values), _FASTEST))
        return values, np.nan_to_num(column.table[..., AGE] / in_seconds(timeline.step), nan=np.inf)

    def features(self) -> list[Feature]:
        """What is kept of it up to an origin. The signal that they read has the input's name."""
        signal = f"input {self.name}"
        half_lives = (2, 8) if self.circular else (1, 3, 12, 100)
        return [
            Feature(signal, signal),
            *(mean_of(signal, h) for h in half_lives[: 1 if self.ahead else None]),
        ]


def newest(
    values: np.ndarray, ages: np.ndarray, lead: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Along the last axis, the newest run that had been issued `lead` steps before; and its age."""
    issued = (ages >= np.expand_dims(lead, -1) - 1e-6) & np.isfinite(values)
    chosen, age = np.full(issued.shape[:-1], np.nan, values.dtype), np.zeros(issued.shape[:-1])
    for run in reversed(range(values.shape[-1])):
        chosen = np.where(issued[..., run], values[..., run], chosen)
        age = np.where(issued[..., run], ages[..., run], age)
    return chosen, age
