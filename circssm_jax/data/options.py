"""The options of `read_series`, checked."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from circssm_jax.errors import InputError

Column = str | int

_LISTS = ("column", "speed", "linear", "counts", "covariates", "circular_covariates", "missing")
_PAIRS = (("u", "v"), ("latitude", "longitude"), ("northing", "easting"))
ROLES = (*_LISTS[:-1], "state", *(name for pair in _PAIRS for name in pair))
"""The options that name columns of readings."""


def as_list(value: Any) -> list[Any]:
    """None, one value or several, as a list."""
    return [] if value is None else [value] if np.isscalar(value) else list(value)


def _listed(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: as_list(value) if name in _LISTS else value for name, value in options.items()}


@dataclass(frozen=True)
class Options:
    """`read_series` describes each. Those that may be several are lists."""

    column: Sequence[Column] = ()
    time: Any = None
    units: Any = None
    speed: Sequence[Column] = ()
    u: Column | None = None
    v: Column | None = None
    convention: str | None = None
    latitude: Column | None = None
    longitude: Column | None = None
    easting: Column | None = None
    northing: Column | None = None
    by: Column | None = None
    linear: Sequence[Column] = ()
    counts: Sequence[Column] = ()
    state: Column | None = None
    state_noise: float = 0.0
    covariates: Sequence[Column] = ()
    circular_covariates: Sequence[Column] = ()
    missing: Sequence[Any] = ()
    language: str | None = None
    day_first: bool | None = None
    timezone: str | None = None
    start: Any = None
    end: Any = None
    resample: Any = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    point: Mapping[str, Any] | None = None

    @classmethod
    def checked(cls, options: Mapping[str, Any]) -> "Options":
        """A user's options."""
        if unknown := options.keys() - cls.__annotations__.keys():
            raise InputError(f"unknown option {sorted(unknown)[0]!r}")
        settings = cls(**_listed(options))
        for first, second in _PAIRS:
            if (options.get(first) is None) != (options.get(second) is None):
                raise InputError(f"{first} and {second} go together: give both")
        if settings.ways > 1:
            raise InputError(
                "give only one of column, u and v, latitude and longitude, and easting and northing"
            )
        if len(settings.speed) not in (0, 1, len(settings.column)):
            raise InputError("give one speed column, or one for each column of angles")
        if not isinstance(settings.point, Mapping | None):
            raise InputError("point must be a dict, such as {'latitude': 52, 'longitude': 5}")
        return settings

    @property
    def ways(self) -> int:
        """In how many ways the angles are named."""
        return bool(self.column) + sum(getattr(self, first) is not None for first, _ in _PAIRS)

    def named(self, role: str) -> list[Column]:
        """The columns that one of `ROLES` names."""
        return as_list(getattr(self, role))

    def with_hints(self, hints: Mapping[str, Any]) -> "Options":
        """The options, filled in from what the source says of itself."""
        allowed = {"time", "convention"} if self.ways else hints.keys()
        unset = {
            k: v for k, v in hints.items() if k in allowed and getattr(self, k) in (None, (), [])
        }
        return dataclasses.replace(self, **_listed(unset))
