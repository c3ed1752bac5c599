"""`Signal`: one more column of readings that bears on the hidden angle."""

from typing import NamedTuple

import numpy as np

from circssm_jax.errors import InputError, one_of

KINDS = ("angle", "state", "linear", "count")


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
                        "code with the missing option, or read the column as linear"
                    )
