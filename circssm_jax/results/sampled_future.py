"""The law of a forecast that is simulated from posterior draws."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import logsumexp

from circssm_jax.analysis.futures import simulate_futures
from circssm_jax.circular import grids, wrapped_normal
from circssm_jax.data.units import Units
from circssm_jax.model.channels import as_read
from circssm_jax.model.events import Channel
from circssm_jax.model.simulation import Future, future_weights
from circssm_jax.results.forecast import Forecast, check_horizon
from circssm_jax.results.posterior import Result
from circssm_jax.results.tables import angle_table
from circssm_jax.running.batch import call
from circssm_jax.running.hardware import on_cores

_LEAST_FUTURES = 16_000


def _log_mixture(residuals: Array, variances: Array, weights: Array) -> Array:
    terms = wrapped_normal.log_density(residuals[..., None], variances)
    return logsumexp(terms, axis=(0, 2), b=weights / len(residuals))


def mixture_density(futures: Future, weights: np.ndarray) -> np.ndarray:
    """(step, cell): the density of each step's reading before rounding."""
    steps, components = futures.variances.shape[2:]
    means = np.reshape(futures.mean, (-1, steps))
    variances = np.reshape(futures.variances, (-1, steps, components))
    each = on_cores(lambda h: grids.mixture(means[:, h], variances[:, h], weights), range(steps))
    return np.array(each)


def repeats_for(draws: int, horizon: int) -> int:
    """How many futures to run from each draw, for smooth densities at modest cost."""
    return -(-min(_LEAST_FUTURES, 100 * _LEAST_FUTURES // horizon) // draws)


@dataclass(frozen=True, eq=False)
class SampledFuture:
    """`repeats` futures from each draw, with the normal mixture that each reading came from."""

    futures: Future
    repeats: int
    weights: np.ndarray
    channel: Channel
    rounding: float

    def draws(self, of: str) -> np.ndarray:
        """One future from each draw."""
        if of == "x":
            return np.asarray(self.futures.x)[:, :: self.repeats]
        return as_read(self.channel, np.asarray(self.futures.y)[:, :: self.repeats])

    @cached_property
    def _reading_density(self) -> np.ndarray:
        exact = mixture_density(self.futures, self.weights)
        return grids.convolve(exact, grids.box_kernel(self.rounding))

    def density(self, of: str) -> np.ndarray:
        """The readings' is their mixture; the states' is smoothed from their draws."""
        if of == "y":
            return self._reading_density
        return np.array([grids.smooth(step.ravel()) for step in np.asarray(self.futures.x).T])

    def log_density(self, angles: np.ndarray) -> np.ndarray:
        """From the mixture itself, so it holds however far out."""
        mean, variances = (
            np.concatenate(list(v)) for v in (self.futures.mean, self.futures.variances)
        )
        return call(_log_mixture, angles - mean, variances + self.rounding**2 / 12, self.weights)

    def table(self, of: str, units: Units) -> pd.DataFrame:
        """Summaries of the draws, with regions from the density."""
        return angle_table(self.draws(of), units, self.density(of))


def make_forecast(result: Result, slot: int, horizon: int, covariates: Any, seed: int) -> Forecast:
    """Run the draws `horizon` steps on, for the channel in `slot`."""
    series, (chains, length) = result.series, result.draws["states"].shape[:2]
    horizon = check_horizon(horizon, chains * length)
    timeline = result.timeline.ahead(horizon, covariates)
    ahead, repeats = result.for_channel(slot, timeline), repeats_for(chains * length, horizon)
    seeds, precision = (result.seed, seed), result.run.plan.precision
    futures = simulate_futures(result.draws, ahead, seeds, repeats, precision)
    channel, rounding = (
        result.model.readers(series.name)[slot],
        float(ahead.regressions[0].rounding),
    )
    law = SampledFuture(futures, repeats, future_weights(ahead), channel, rounding)
    return Forecast(timeline.stamps[1:], series.units, series.timezone, channel, law)
