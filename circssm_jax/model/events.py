"""Further channels of readings, and what can befall a sensor."""

import math
from dataclasses import dataclass
from typing import Any

from circssm_jax.data.signals import KINDS
from circssm_jax.errors import InputError, finite_number, one_of, positive_number
from circssm_jax.model.equation import Equation
from circssm_jax.model.priors import Normal


@dataclass(frozen=True)
class Channel:
    """How one more of a series' signals depends on the hidden angle.

    Attributes:
        name: the signal's name in the series.
        equation: its regression on the state.
        kind: "angle"; "state" for the hidden angle itself; "linear" for the same regression
            without the wrap; or "count", whose regression gives the log of a negative binomial's
            mean μ, with variance μ + (noise·μ)².
        rounding: as in `Model`, for an angle or a state.
        shift: if given, a linear reading y is replaced by log(y + shift).
        centre, scale: a linear reading is then standardised by these.
    """

    name: str
    equation: Equation
    kind: str = "angle"
    rounding: float | str = 0.0
    shift: float | None = None
    centre: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        one_of("a channel's kind", self.kind, KINDS)
        equation = self.equation
        if not isinstance(equation, Equation):
            raise InputError(f"channel {self.name!r} needs an Equation, not {equation!r}")
        if not self.circular and (equation.degree or self.rounding):
            raise InputError(f"channel {self.name!r} is no angle, so it has no degree or rounding")
        if self.kind == "count" and not (equation.amplitude is None and equation.tails is None):
            raise InputError(f"count channel {self.name!r} can have no amplitude and no tails")
        object.__setattr__(self, "rounding", as_rounding(self.rounding))
        object.__setattr__(self, "centre", finite_number("centre", self.centre))
        object.__setattr__(self, "scale", positive_number("scale", self.scale))

    @property
    def circular(self) -> bool:
        """Whether its readings are angles."""
        return self.kind in ("angle", "state")


@dataclass(frozen=True)
class Step:
    """From model time `time` on, the offset of an angle channel is greater by `size`.

    `probability` is that it was this channel, and not the others, that moved.
    """

    channel: str
    time: float
    size: Normal
    probability: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "time", finite_number("a step's time", self.time))
        object.__setattr__(
            self, "probability", finite_number("a step's probability", self.probability)
        )
        if not isinstance(self.size, Normal):
            object.__setattr__(self, "size", Normal(self.size))


@dataclass(frozen=True)
class Fault:
    """From model time `start` to `end`, both included, a channel's readings count for nothing."""

    channel: str
    start: float
    end: float
    kind: str = "given"
    probability: float = 1.0

    def __post_init__(self) -> None:
        for name in ("start", "end", "probability"):
            object.__setattr__(self, name, finite_number(f"a fault's {name}", getattr(self, name)))


def as_rounding(rounding: Any) -> float | str:
    """A rounding width, checked."""
    if rounding == "auto":
        return rounding
    width = positive_number("rounding", rounding, or_zero=True)
    if width > math.pi / 4 + 1e-9:
        raise InputError(f"rounding is in radians and at most π/4, not {rounding}")
    return width
