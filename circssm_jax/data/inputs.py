"""`Input`: a column that helps to forecast the angle, without being a reading of it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

PAST, AHEAD = ("neighbours", "past_covariates"), ("guide", "covariates")
"""The roles of what is known up to now, and of what is known ahead, under their options' names."""

VALUE, SPEED, AGE = range(3)


class Input(NamedTuple):
    """One neighbour, guide or covariate.

    Attributes:
        circular: whether its values are angles, in radians.
        table: over (row, run, 3): the value, its speed, and for how long before the row's time it
            had been issued, in seconds if the times are dates. Any may be NaN. The newest run
            comes first, and one with no age was always known.
    """

    role: str
    circular: bool
    table: np.ndarray

    @classmethod
    def of(cls, role: str, values: Any, speed: Any = None, circular: bool = True) -> "Input":
        """With one run."""
        table = np.full((len(values), 1, 3), np.nan)
        table[:, 0, VALUE], table[:, 0, SPEED] = values, speed
        return cls(role, circular, table)

    @property
    def known(self) -> np.ndarray:
        """(row, run): where there is a value. Calm is one."""
        return np.isfinite(self.table[..., VALUE]) | (self.table[..., SPEED] == 0)

    @property
    def has_runs(self) -> bool:
        """Whether it says when its values were issued."""
        return bool(np.isfinite(self.table[..., AGE]).any())

    def vectors(self) -> np.ndarray:
        """(row, run): a number as it is, and an angle as its speed times its unit vector."""
        if not self.circular:
            return self.table[..., VALUE]
        speed = self.table[..., SPEED]
        flow = np.exp(1j * self.table[..., VALUE]) * np.where(np.isnan(speed), 1, speed)
        return np.where(speed == 0, 0, flow)

    def from_vectors(self, vectors: np.ndarray, ages: Any = np.nan) -> "Input":
        """The same input with other values, given as `vectors` gives them."""
        table = np.full((*vectors.shape, 3), np.nan)
        table[..., VALUE], table[..., AGE] = vectors.real, np.where(np.isnan(vectors), np.nan, ages)
        if self.circular:
            table[..., VALUE] = np.where(vectors == 0, np.nan, np.angle(vectors) % (2 * np.pi))
            if np.isfinite(self.table[..., SPEED]).any():
                table[..., SPEED] = np.abs(vectors)
        return self._replace(table=table)


def concatenated(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Columns one after another. Tables with fewer runs are padded."""
    if columns[0].ndim == 1 or len({one.shape[1] for one in columns}) == 1:
        return np.concatenate(columns)
    runs = max(one.shape[1] for one in columns)
    padding = ([(0, 0), (0, runs - one.shape[1]), (0, 0)] for one in columns)
    return np.concatenate(
        [np.pad(*pair, constant_values=np.nan) for pair in zip(columns, padding, strict=True)]
    )


def newest_first(table: np.ndarray) -> np.ndarray:
    """A table with each row's runs in order, and no blank run that no row needs.

    Of runs of one age, the first is kept.
    """
    blank = np.isnan(table[..., VALUE]) & (table[..., SPEED] != 0)
    ages = np.where(blank, np.inf, np.nan_to_num(table[..., AGE], nan=1e300))
    repeats = (ages[:, :, None] == ages[:, None]) & np.tri(table.shape[1], k=-1, dtype=bool)
    ages[repeats.any(axis=2)] = np.inf
    table = np.where(np.isinf(ages)[..., None], np.nan, table)
    order = np.argsort(ages, axis=1, kind="stable")[
        :, : max(np.isfinite(ages).sum(axis=1).max(initial=0), 1)
    ]
    return np.take_along_axis(table, order[..., None], axis=1)


def in_seconds(durations: Any) -> Any:
    """Durations as the numbers that ages are."""
    return (
        durations / np.timedelta64(1, "s") if np.asarray(durations).dtype.kind == "m" else durations
    )
