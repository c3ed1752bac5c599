"""The options of `read_series`, checked."""

import dataclasses
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from circssm_jax.data.files.table import Table
from circssm_jax.data.units import Units, named_units
from circssm_jax.errors import InputError

Column = str | int

_LISTS = ("column", "speed", "linear", "counts", "covariates", "circular_covariates", "missing")
_PAIRS = (("u", "v"), ("latitude", "longitude"), ("northing", "easting"))
_INPUTS = ("neighbours", "past_covariates", "guide", "covariates", "circular_covariates")
ROLES = (*_LISTS[:4], "state", *(name for pair in _PAIRS for name in pair))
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
    neighbours: Any = ()
    past_covariates: Any = ()
    guide: Any = None
    issued: Column | None = None
    join: Any = None
    wrap: bool = False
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
    settled: Mapping[str, Any] | None = None  # by column, what an earlier file showed

    @classmethod
    def checked(cls, options: Mapping[str, Any]) -> "Options":
        """A user's options."""
        if unknown := options.keys() - cls.__annotations__.keys():
            raise InputError(f"unknown option {sorted(unknown)[0]!r}")
        plain = {
            n: own.tolist() if isinstance(own, np.ndarray | pd.Index) else own
            for n, own in options.items()
        }
        settings = cls(**_listed(plain))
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

    def inputs(self) -> list[tuple[str, list[Column]]]:
        """Each other input's role, and its one or two columns."""
        neighbours = [] if self.neighbours is True else as_list(self.neighbours or None)
        named = [("neighbours", one) for one in neighbours]
        named += [("past_covariates", one) for one in as_list(self.past_covariates)]
        named += [("guide", self.guide)] * (self.guide is not None)
        named += [(role, one) for role in _INPUTS[3:] for one in getattr(self, role)]
        for role, one in named:
            if not 1 <= len(as_list(one)) <= 1 + (role in ("neighbours", "guide")):
                pair = "one column, or a pair: a direction and its speed, or u and v"
                raise InputError(
                    f"{role} cannot be {one!r}: give "
                    f"{'columns' if role.endswith('covariates') else pair}"
                )
        return [(role, as_list(one)) for role, one in named]

    def wanted(self) -> list[str]:
        """The names of all the columns that are asked for."""
        named = [name for role in (*ROLES, "by") for name in self.named(role)]
        named += [name for _, own in self.inputs() for name in own]
        return [name for name in named if isinstance(name, str) and not name.isdecimal()]

    def sources_to_join(self) -> list[Any]:
        """`join` as a list."""
        return (
            []
            if self.join is None
            else [*self.join]
            if isinstance(self.join, list | tuple)
            else [self.join]
        )

    def parted(self, main: Table | None, other: Table) -> tuple["Options", "Options"]:
        """These options without the inputs and state that only the `other` table has; and for
        those.
        """

        def moves(named: Any) -> bool:
            return other.has(first := as_list(named)[0]) and not (main and main.has(first))

        here: dict[str, Any] = {}
        there: dict[str, Any] = {}
        for role in (*_INPUTS, "state"):
            own, single = getattr(self, role), role in ("guide", "state")
            if own is not None and own is not True:
                each = [own] if single else as_list(own)
                for side, wanted in ((here, False), (there, True)):
                    chosen = [one for one in each if moves(one) == wanted]
                    side[role] = next(iter(chosen), None) if single else chosen
        if not any(there.values()):
            raise InputError(
                "no input or state that was asked for is among "
                f"{other.listing(range(len(other.names)))}"
            )
        if self.issued is not None and moves(self.issued):
            here["issued"], there["issued"] = None, self.issued
        shared = (
            "units",
            "convention",
            "state_noise",
            "missing",
            "language",
            "wrap",
            "timezone",
            "day_first",
        )
        there |= {name: getattr(self, name) for name in shared}
        return dataclasses.replace(self, **here), Options(**there)

    def for_later_files(self) -> dict[str, Any]:
        """Those that were set and hold for any file, in a form that can be stored."""
        blank, passing = Options(), ("start", "end", "join", "settled")
        chosen = {
            n: own
            for n, own in vars(self).items()
            if n not in passing and own not in (getattr(blank, n), [])
        }
        if isinstance(units := chosen.get("units"), Units):
            chosen["units"] = units.name if named_units(units.name) else units.period
        return json.loads(
            json.dumps(
                chosen, default=lambda own: own.item() if isinstance(own, np.number) else str(own)
            )
        )

    def of_inputs(self) -> dict[str, Any]:
        """Those of `for_later_files` that name inputs, with any paths to join."""
        chosen = {
            n: own
            for n, own in self.for_later_files().items()
            if n in (*_INPUTS, "state", "issued")
        }
        paths = [
            os.path.abspath(one)
            for one in self.sources_to_join()
            if isinstance(one, str | os.PathLike)
        ]
        return chosen | ({"join": paths} if paths else {})

    def with_hints(self, hints: Mapping[str, Any]) -> "Options":
        """The options, filled in from what the source says of itself."""
        allowed = {"time", "convention"} if self.ways else hints.keys()
        unset = {
            k: v for k, v in hints.items() if k in allowed and getattr(self, k) in (None, (), [])
        }
        return dataclasses.replace(self, **_listed(unset))
