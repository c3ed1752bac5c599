"""`Signal`: one more column of readings that bears on the hidden angle."""

from typing import NamedTuple

import numpy as np

from circssm_jax.errors import InputError, one_of

KINDS = ("angle", "state", "linear", "count")

# In degrees: compass points, hours, tens, whole units and decimals.
_RESOLUTIONS = (45, 22.5, 15, 11.25, 10, 5, 2, 1, 0.5, 0.25, 0.1)
_FINEST_RESOLUTION = 0.01


class Signal(NamedTuple):
    """Readings of one kind, with NaN where missing. Angles and states are in radians."""

    kind: str
    values: np.ndarray
    noise: float = 0.0  # of a known state, as an sd in radians

    @property
    def circular(self) -> bool:
        """Whether the values are angles."""
        return self.kind in ("angle", "state")

    def check(self, name: str) -> None:
        """Refuse values that cannot be of this kind."""
        one_of(f"the kind of {name!r}", self.kind, KINDS)
        if self.kind == "count":
            for problem, rows in (
                ("negative", self.values < 0),
                ("fractional", self.values % 1 > 0),
            ):
                if rows.any():
                    raise InputError(
                        f"counts {name!r} hold the {problem} value {self.values[rows][0]:g} at "
                        f"position {rows.argmax()}: counts are whole numbers from 0 up. Name a "
                        "code with the missing option, or read the column as linear. If these are "
                        "the times of events such as spikes, they must first be binned into counts"
                    )


def resolution_of(angles: np.ndarray) -> float:
    """The width in radians to which angles appear to be rounded (0.01° at least)."""
    degrees = np.degrees(angles[np.isfinite(angles)]).round(6)
    degrees = degrees[np.diff(degrees, prepend=np.inf) != 0]  # a stuck vane counts once
    distinct, counts = np.unique(degrees, return_counts=True)
    # Averaged or edited readings lie off the marks, but do not undo the others' rounding.
    needed = 0.75 * len(degrees) if len(degrees) >= 30 else len(degrees)
    for width in _RESOLUTIONS if len(degrees) else ():
        multiples = (distinct - distinct[counts.argmax()]) / width
        on_marks = np.abs(multiples - multiples.round()) < 0.01
        # A few values can share a coarse step by chance.
        if counts[on_marks].sum() >= needed and (width <= 1 or on_marks.sum() >= 4):
            return float(np.radians(width))
    return float(np.radians(_FINEST_RESOLUTION))
