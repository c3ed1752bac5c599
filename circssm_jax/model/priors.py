"""Priors. Wherever a scale takes a prior, a plain number fixes it instead."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from circssm_jax.errors import InputError, finite_number, positive_number, whole_number


@dataclass(frozen=True)
class Normal:
    """A normal prior for a coefficient. `sd=0` fixes the coefficient at `mean`."""

    mean: float = 0.0
    sd: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "mean", finite_number("a prior mean", self.mean))
        object.__setattr__(self, "sd", positive_number("a prior sd", self.sd, or_zero=True))


@dataclass(frozen=True)
class InverseGamma:
    """The paper's prior for a scale σ: p(σ²) ∝ (σ²)^-(alpha + 2)/2 · exp(-gamma / 2σ²)."""

    alpha: float
    gamma: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", positive_number("alpha", self.alpha))
        object.__setattr__(self, "gamma", positive_number("gamma", self.gamma))


@dataclass(frozen=True)
class LogNormal:
    """A prior for a scale: its logarithm is normal about log(`median`) with sd `spread`."""

    median: float
    spread: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "median", positive_number("median", self.median))
        object.__setattr__(self, "spread", positive_number("spread", self.spread))


@dataclass(frozen=True)
class Volatility:
    """Calm and restless spells. Both noises are multiplied by exp(v), where v has this `sd` and
    forgets its past as exp(-Δt/`time_scale`)."""

    sd: float = 0.5
    time_scale: float = 20.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "sd", positive_number("the volatility's sd", self.sd))
        object.__setattr__(self, "time_scale", positive_number("time_scale", self.time_scale))
        if self.sd > 2 or self.time_scale > 1e4:
            raise InputError("the volatility's sd is at most 2, and its time_scale at most 10,000")


Scale = float | InverseGamma | LogNormal


def as_scale(name: str, value: Any) -> Scale:
    """A prior as it is, or a fixed value checked."""
    if isinstance(value, InverseGamma | LogNormal):
        return value
    number = positive_number(name, value)
    if not 1e-8 <= number <= 1e8:
        raise InputError(f"{name} must lie between 1e-8 and 1e8, not {value!r}")
    return number


@dataclass(frozen=True)
class Habits:
    """A station's habits: terms of the evolution that `train` learns and `fit` cannot sample.

    The state's steps lean toward the directions usual for the hour and season, and sometimes
    jump to them. A small network of earlier readings and speeds sets the size of the steps, the
    lean and the jumps.

    Attributes:
        periods: cycles in steps, such as a tide's. Those of the day and the year come from the
            time stamps. None searches the readings for others.
        width: the network's hidden units. None follows the amount of data.
    """

    periods: tuple[float, ...] | None = None
    width: int | None = None

    def __post_init__(self) -> None:
        if self.periods is not None:
            object.__setattr__(self, "periods", as_periods(self.periods))
        if self.width is not None:
            object.__setattr__(self, "width", whole_number("width", self.width, most=1024))


def listed(value: Any) -> tuple[Any, ...]:
    """None, one value or several, as a tuple."""
    if value is None:
        return ()
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


def as_periods(value: Any) -> tuple[float, ...]:
    """Periods in steps, checked."""
    periods = tuple(positive_number("a period", period) for period in listed(value))
    if any(period < 2 for period in periods):
        raise InputError(f"periods are counted in steps and must be 2 or more: {periods}")
    return periods
