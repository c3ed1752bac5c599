"""The forecasts that people make without this package, each fitted to the training window.

Each learns from one history and returns a forecaster, which gives (horizon, cell) densities of the
reading before rounding after that history or any later one.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from circssm_jax.circular import grids
from circssm_jax.circular.angles import TAU
from circssm_jax.circular.summaries import interpolate
from circssm_jax.outlook.linear import projected_normal
from circssm_jax.outlook.persistence import error_density, rounded_kernels

_UNIFORM = np.full(grids.CELLS, 1 / TAU)
MOST_LAGS = 13
"""The furthest that a forecaster looks back from the last reading."""

FLOOR = 0.02
"""The uniform share that guards a baseline against one wild reading."""


class History(NamedTuple):
    """What a baseline may see."""

    angles: np.ndarray  # the training window, with NaN where missing
    times: np.ndarray  # in steps: the window's, then the forecast's
    periods: tuple[float, ...]
    rounding: float
    speed: np.ndarray | None = None  # over the usual one
    covariates: tuple[np.ndarray, ...] = ()  # at each of the times

    @property
    def horizon(self) -> int:
        """How many steps to forecast."""
        return len(self.times) - len(self.angles)


Forecaster = Callable[[History], np.ndarray]


def uniform(_: History) -> Forecaster:
    """No information."""
    return lambda now: np.tile(_UNIFORM, (now.horizon, 1))


def climatology(history: History) -> Forecaster:
    """A kernel density of the window, weighted by phase where a period is known.

    Both bandwidths are cross-validated, leaving out each reading's neighbours in time.
    """
    known = np.flatnonzero(np.isfinite(history.angles))[-1000:]
    angles, times = history.angles[known], history.times[known]
    kernels, rounded = rounded_kernels(np.geomspace(0.05, 1.5, 10), history.rounding)
    similarity = rounded[:, grids.cell_of(angles[:, None] - angles)]
    apart = np.abs(times[:, None] - times) > history.horizon

    def by_phase(targets: np.ndarray, concentration: float) -> np.ndarray:
        phase = TAU * (targets[:, None] - times) / (history.periods or (np.inf,))[0]
        return np.exp(concentration * (np.cos(phase) - 1))

    candidates = []
    for concentration in (0, 1, 3, 8, 20) if history.periods else (0,):
        weights = by_phase(times, concentration) * apart + 1e-300
        fitted = (similarity * weights).sum(axis=2) / weights.sum(axis=1)
        scores = np.log((1 - FLOOR) * fitted + FLOOR / TAU).sum(axis=1)
        candidates.append((scores.max(), concentration, scores.argmax()))
    _, concentration, kernel = max(candidates)
    every, period = np.isfinite(history.angles), (history.periods or (1,))[0]
    angles, times = history.angles[every], history.times[: len(every)][every]

    @functools.cache
    def at(phase: float) -> np.ndarray:
        counts = grids.histogram(angles, by_phase(np.array([phase]), concentration)[0])
        return (1 - FLOOR) * grids.convolve(counts, kernels[kernel]) + FLOOR * _UNIFORM

    return lambda now: np.array([at(round(t % period, 1)) for t in now.times[-now.horizon :]])


def persistence(history: History) -> Forecaster:
    """The last reading, plus an error fitted to the window's own changes over the same lag."""
    angles = history.angles

    @functools.cache
    def error_after(lag: int) -> np.ndarray:
        return error_density(angles[lag:] - angles[: max(len(angles) - lag, 0)], history.rounding)

    def forecast(now: History) -> np.ndarray:
        last = np.flatnonzero(np.isfinite(now.angles))[-1]
        errors = [error_after(len(now.angles) - last + step) for step in range(now.horizon)]
        return np.roll(errors, grids.cell_of(now.angles[last]), axis=1)

    return forecast


def vector_autoregression(history: History) -> Forecaster:
    """A VAR on (u, v) with the covariates and the known periods, its order chosen by AICc."""

    def series_of(now: History) -> tuple[np.ndarray, np.ndarray]:
        """The vectors with their gaps filled, and the terms that depend on time alone."""
        past = now.times[: len(now.angles)]
        filled = interpolate(past, past, now.angles)
        waves = [wave(TAU * now.times / p) for p in history.periods for wave in (np.cos, np.sin)]
        pace = np.nan_to_num(np.ones(len(past)) if now.speed is None else now.speed, nan=1)
        vectors = pace[:, None] * np.stack([np.cos(filled), np.sin(filled)], 1)
        return vectors, np.stack([1 + 0 * now.times, *waves, *now.covariates], 1)

    def regressors(
        values: np.ndarray, fixed: np.ndarray, at: np.ndarray | int, order: int
    ) -> np.ndarray:
        return np.hstack(
            [fixed[at], *(values[np.maximum(at - lag, 0)] for lag in range(1, order + 1))]
        )

    known, (vectors, fixed) = np.flatnonzero(np.isfinite(history.angles)), series_of(history)
    most = int(np.clip(len(known) // 12, 1, MOST_LAGS))
    rows = known[known >= most]
    fits = []
    for order in range(1, most + 1):
        design = regressors(vectors, fixed, rows, order)
        count, terms = design.shape
        if count > terms + 3:
            ridge = design.T @ design + 1e-3 * np.eye(terms)
            coefficients = np.linalg.solve(ridge, design.T @ vectors[rows])
            residuals = vectors[rows] - design @ coefficients
            scatter = residuals.T @ residuals / count + 1e-5 * np.eye(2)
            aicc = np.linalg.slogdet(scatter)[1] + 2 * (count + terms) / (count - terms - 3)
            fits.append((aicc, order, coefficients, scatter * (count + terms) / (count - terms)))
    if not fits:
        return uniform(history)
    _, order, coefficients, noise = min(fits, key=lambda fit: fit[0])

    companion = np.vstack([coefficients[-2 * order :].T, np.eye(2 * order - 2, 2 * order)])

    def forecast(now: History) -> np.ndarray:
        (vectors, fixed), covariance, forecasts = series_of(now), np.zeros_like(companion), []
        path = np.vstack([vectors, np.zeros((now.horizon, 2))])
        for step in range(np.flatnonzero(np.isfinite(now.angles))[-1] + 1, len(now.times)):
            path[step] = regressors(path, fixed, step, order) @ coefficients
            covariance = companion @ covariance @ companion.T
            covariance[:2, :2] += noise
            if step >= len(vectors):
                forecasts.append(
                    projected_normal(path[step] @ [1, 1j], covariance[:2, :2], grids.centres())
                )
        density = np.array(forecasts, float) + 1e-30
        return (1 - FLOOR) * density / (
            TAU * density.mean(axis=1, keepdims=True)
        ) + FLOOR * _UNIFORM

    return forecast


BASELINES: dict[str, Callable[[History], Forecaster]] = {
    "uniform": uniform,
    "climatology": climatology,
    "persistence": persistence,
    "var": vector_autoregression,
}
