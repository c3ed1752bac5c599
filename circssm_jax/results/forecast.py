"""`Forecast`: predictive draws of the readings and states, and their density."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jax import Array
from jax.scipy.special import logsumexp

from circssm_jax import limits
from circssm_jax.analysis.forecasting import simulate_futures
from circssm_jax.circular import grids, wrapped_normal
from circssm_jax.data.series import Series
from circssm_jax.data.units import Units
from circssm_jax.errors import InputError, one_of, whole_number
from circssm_jax.model.simulation import Future, future_weights
from circssm_jax.results.posterior import SAMPLE, Result
from circssm_jax.results.tables import angle_table, time_column
from circssm_jax.running.batch import run_jobs

_LEAST_FUTURES = 16_000
_BYTES_A_STEP = 12 * 8


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The next steps after a series.

    Attributes:
        y: readings, (chain, draw, step) in radians, with a `time` coordinate.
        x: hidden states, likewise.
        units: the series' units, used in tables and plots.
    """

    y: xr.DataArray
    x: xr.DataArray
    units: Units
    _futures: Future
    _weights: np.ndarray
    _rounding: float

    @property
    def times(self) -> np.ndarray:
        """The time of each step."""
        return self.y["time"].to_numpy()

    def log_density(self, angles: Any) -> np.ndarray:
        """The log density per radian of one angle a step, each on its own; NaN gives NaN."""
        values = Series.from_values(np.atleast_1d(angles)).angles
        if len(values) != len(self.times):
            raise InputError(
                f"give one angle for each of {len(self.times)} steps, not {len(values)}"
            )
        mean, variances = self._mixture
        job = (np.nan_to_num(values) - mean, variances + self._rounding**2 / 12, self._weights)
        return np.where(np.isnan(values), np.nan, run_jobs(_log_mixture, [job])[0])

    def density(self, of: str = "y") -> np.ndarray:
        """(step, cell): the density of "y" or "x" at the angles `2π·arange(cells)/cells`."""
        one_of("of", of, ("y", "x"))
        if of == "y":
            return self._reading_density
        return np.array([grids.smooth(step.ravel()) for step in np.asarray(self._futures.x).T])

    def regions(self, probability: float = 0.95, of: str = "y") -> list[grids.Region]:
        """For each step, the smallest set of arcs that holds `probability`."""
        return [grids.highest_region(step, probability) for step in self.density(of)]

    def summary(self) -> pd.DataFrame:
        """One row a step for the reading, and the state's mean and sd, in the series' units."""
        table = angle_table(self.y.to_numpy(), self.units, self.density())
        states = angle_table(self.x.to_numpy(), self.units)
        table.insert(0, "time", time_column(self.times))
        table = table.assign(state_mean=states["mean"], state_sd=states["sd"])
        return table.set_index(pd.Index(self.y["step"].to_numpy(), name="step"))

    def __repr__(self) -> str:
        return f"Forecast ({self.units.name})\n{self.summary().to_string(float_format='%.4g')}"

    @cached_property
    def _mixture(self) -> tuple[np.ndarray, np.ndarray]:
        mean, variances = self._futures.mean, self._futures.variances
        return np.concatenate(list(mean)), np.concatenate(list(variances))

    @cached_property
    def _reading_density(self) -> np.ndarray:
        exact = mixture_density(self._futures, self._weights)
        return grids.convolve(exact, grids.box_kernel(self._rounding))


def _log_mixture(residuals: Array, variances: Array, weights: Array) -> Array:
    terms = wrapped_normal.log_density(residuals[..., None], variances)
    return logsumexp(terms, axis=(0, 2), b=weights / len(residuals))


def mixture_density(futures: Future, weights: np.ndarray) -> np.ndarray:
    """(step, cell): the density of each step's reading before rounding."""
    steps, components = futures.variances.shape[2:]
    means = np.reshape(futures.mean, (-1, steps))
    variances = np.reshape(futures.variances, (-1, steps, components))
    return np.array([grids.mixture(means[:, h], variances[:, h], weights) for h in range(steps)])


def repeats_for(draws: int, horizon: int) -> int:
    """How many futures to run from each draw, for smooth densities at modest cost."""
    return -(-min(_LEAST_FUTURES, 100 * _LEAST_FUTURES // horizon) // draws)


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


def make_forecast(result: Result, horizon: int, covariates: Any, seed: int) -> Forecast:
    """Run the draws `horizon` steps on."""
    chains, length = result.draws["states"].shape[:2]
    horizon = check_horizon(horizon, chains * length)
    timeline = result.timeline.ahead(horizon, covariates)
    ahead, repeats = result.for_channel(0, timeline), repeats_for(chains * length, horizon)
    futures = simulate_futures(
        result.draws, ahead, (result.seed, seed), repeats, result.run.plan.precision
    )
    coords = {
        "chain": np.arange(chains),
        "draw": np.arange(length),
        "step": np.arange(1, horizon + 1),
        "time": ("step", timeline.stamps[1:]),
    }
    y, x = (
        xr.DataArray(values[:, ::repeats], coords, (*SAMPLE, "step"), name)
        for name, values in (("y", futures.y), ("x", futures.x))
    )
    return Forecast(y, x, result.series.units, futures, future_weights(ahead), result.rounding)
