"""`Forecast`: the next readings and states, as draws and as densities."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from circssm_jax import limits
from circssm_jax.circular import grids
from circssm_jax.circular.angles import wrap
from circssm_jax.data.units import Units
from circssm_jax.data.values import as_numbers
from circssm_jax.errors import InputError, finite_number, one_of, whole_number
from circssm_jax.model.events import Channel
from circssm_jax.results.tables import line_table, time_column

Sectors = Sequence[tuple[float, float]]

_BYTES_A_STEP = 12 * 8


class Law(Protocol):
    """The future of one channel's reading, "y", and of the state, "x", as an engine gives it."""

    def draws(self, of: str) -> np.ndarray:
        """(chain, draw, step)."""

    def density(self, of: str) -> np.ndarray:
        """(step, cell), for an angle."""

    def log_density(self, angles: np.ndarray) -> np.ndarray:
        """Of one reading a step."""

    def table(self, of: str, units: Units) -> pd.DataFrame:
        """A row a step, for an angle."""


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The next steps after a series.

    Attributes:
        times: the time of each step; in UTC, if the series has a `timezone`.
        units: the series' units, used in tables and plots.
        channel: what is read.
    """

    times: np.ndarray
    units: Units
    timezone: str | None
    channel: Channel
    _law: Law

    def _labelled(self, of: str) -> xr.DataArray:
        draws = self._law.draws(of)
        coords: dict[str, Any] = {"chain": np.arange(len(draws)), "draw": np.arange(draws.shape[1])}
        coords |= {"step": np.arange(1, len(self.times) + 1), "time": ("step", self.times)}
        return xr.DataArray(draws, coords, ("chain", "draw", "step"), of)

    @cached_property
    def y(self) -> xr.DataArray:
        """Readings over (chain, draw, step), with a `time` coordinate. Angles are in radians."""
        return self._labelled("y")

    @cached_property
    def x(self) -> xr.DataArray:
        """Hidden states, likewise."""
        return self._labelled("x")

    def _check_angle(self, of: str) -> None:
        one_of("of", of, ("y", "x"))
        if of == "y" and not self.channel.circular:
            raise InputError(f"{self.channel.name!r} is no angle: use the draws in y, or summary()")

    def log_density(self, angles: Any) -> np.ndarray:
        """The log density per radian of one angle a step, each on its own; NaN gives NaN."""
        self._check_angle("y")
        values = wrap(as_numbers(angles if np.ndim(angles) else [angles], "the angles"))
        if len(values) != len(self.times):
            raise InputError(
                f"give one angle for each of {len(self.times)} steps, not {len(values)}"
            )
        return np.where(np.isnan(values), np.nan, self._law.log_density(np.nan_to_num(values)))

    def density(self, of: str = "y") -> np.ndarray:
        """(step, cell): the density of "y" or "x" at the angles `2π·arange(cells)/cells`."""
        self._check_angle(of)
        return self._law.density(of)

    def probability(self, start: float, end: float, of: str = "y") -> np.ndarray:
        """For each step, that of the arc upward from `start` to `end`, in the series' units.

        The arc may run through the seam, as 350 to 10 does; 0 to 360 is the whole circle.
        """
        first, last = finite_number("start", start), finite_number("end", end)
        width = wrap(last - first, self.units.period) or self.units.period * (last != first)
        return grids.mass(
            self.density(of), self.units.to_radians(first), width / self.units.length(1)
        )

    def regions(self, probability: float = 0.95, of: str = "y") -> list[grids.Region]:
        """For each step, the smallest set of arcs that holds `probability`."""
        return [grids.highest_region(step, probability) for step in self.density(of)]

    @cached_property
    def _summary(self) -> pd.DataFrame:
        circular, states = self.channel.circular, self._law.table("x", self.units)
        table = self._law.table("y", self.units) if circular else line_table(self.y.to_numpy())
        table.insert(0, "time", time_column(self.times, self.timezone))
        table = table.assign(state_mean=states["mean"], state_sd=states["sd"])
        return table.set_index(pd.Index(np.arange(1, len(table) + 1), name="step"))

    def summary(self, sectors: Sectors = ()) -> pd.DataFrame:
        """One row a step for the reading, and the state's mean and sd, in the series' units.

        Each (start, end) in `sectors` adds a column with its `probability`.
        """
        chances = {
            f"p_{start:g}_to_{end:g}": self.probability(start, end) for start, end in sectors
        }
        return self._summary.assign(**chances)

    def _as_text(self, table: pd.DataFrame) -> str:
        what = f"({self.units.name})" if self.channel.circular else f"of {self.channel.name}"
        times = {"time": "{:.15g}".format} if self.times.dtype.kind == "f" else None
        return f"Forecast {what}\n{table.to_string(float_format='%.4g', formatters=times)}"

    def __repr__(self) -> str:
        return self._as_text(self._summary)


def check_horizon(horizon: int, draws: int = 1) -> int:
    """The horizon, if it and the memory that it needs are within the limits."""
    horizon = whole_number("horizon", horizon, most=limits.HORIZON)
    needed = draws * horizon * _BYTES_A_STEP
    if needed > limits.DRAW_BYTES:
        raise InputError(
            f"a forecast of {horizon} steps from {draws} draws needs {needed / 1e9:.1f} GB, above "
            f"the limit of {limits.DRAW_BYTES / 1e9:g} GB: shorten the horizon or keep fewer draws"
        )
    return horizon
