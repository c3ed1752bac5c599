"""The forecasts that people make without this package, each fitted to the training window.

Each returns (horizon, cell) densities of the reading before rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from circssm_jax.circular import grids
from circssm_jax.circular.angles import TAU
from circssm_jax.circular.summaries import interpolate

_UNIFORM = np.full(grids.CELLS, 1 / TAU)
_FLOOR = 0.02  # the uniform share that guards a baseline against one wild reading


class History(NamedTuple):
    """What a baseline may see."""

    angles: np.ndarray  # the training window, with NaN where missing
    times: np.ndarray  # in steps: the window's, then the forecast's
    periods: tuple[float, ...]
    rounding: float

    @property
    def horizon(self) -> int:
        """How many steps to forecast."""
        return len(self.times) - len(self.angles)


def uniform(history: History) -> np.ndarray:
    """No information."""
    return np.tile(_UNIFORM, (history.horizon, 1))


def _rounded_kernels(sds: np.ndarray, rounding: float) -> tuple[np.ndarray, np.ndarray]:
    kernels = grids.normal_kernel(sds)
    return kernels, grids.convolve(kernels, grids.box_kernel(rounding))


def climatology(history: History) -> np.ndarray:
    """A kernel density of the window, weighted by phase where a period is known.

    Both bandwidths are cross-validated, leaving out each reading's neighbours in time.
    """
    known = np.flatnonzero(np.isfinite(history.angles))[-1000:]
    angles, times = history.angles[known], history.times[known]
    kernels, rounded = _rounded_kernels(np.geomspace(0.05, 1.5, 10), history.rounding)
    similarity = rounded[:, grids.cell_of(angles[:, None] - angles)]
    apart = np.abs(times[:, None] - times) > history.horizon

    def by_phase(targets: np.ndarray, concentration: float) -> np.ndarray:
        phase = TAU * (targets[:, None] - times) / (history.periods or (np.inf,))[0]
        return np.exp(concentration * (np.cos(phase) - 1))

    candidates = []
    for concentration in (0, 1, 3, 8, 20) if history.periods else (0,):
        weights = by_phase(times, concentration) * apart + 1e-300
        fitted = (similarity * weights).sum(axis=2) / weights.sum(axis=1)
        scores = np.log((1 - _FLOOR) * fitted + _FLOOR / TAU).sum(axis=1)
        candidates.append((scores.max(), concentration, scores.argmax()))
    _, concentration, kernel = max(candidates)
    weights = by_phase(history.times[-history.horizon :], concentration)
    counts = np.array([grids.histogram(angles, row) for row in weights])
    return (1 - _FLOOR) * grids.convolve(counts, kernels[kernel]) + _FLOOR * _UNIFORM


def persistence(history: History) -> np.ndarray:
    """The last reading, plus an error fitted to the window's own changes over the same lag.

    The error is a mixture of wrapped normals of many widths and a uniform, fitted by EM.
    """
    angles = history.angles
    last = np.flatnonzero(np.isfinite(angles))[-1]
    sds = np.append(np.geomspace(0.01, 1.6, 9), 8)
    kernels, rounded = _rounded_kernels(sds, history.rounding)
    prior_counts = np.append(np.full(len(sds) - 1, 0.1), 1)
    forecasts = []
    for lag in np.arange(history.horizon) + len(angles) - last:
        changes = angles[lag:] - angles[: max(len(angles) - lag, 0)]
        likelihoods = rounded[:, grids.cell_of(changes[np.isfinite(changes)])]
        weights = np.full(len(sds), 1 / len(sds))
        for _ in range(50):
            counts = weights * (likelihoods / (weights @ likelihoods)).sum(axis=1) + prior_counts
            weights = counts / counts.sum()
        forecasts.append(np.roll(weights @ kernels, grids.cell_of(angles[last])))
    return np.array(forecasts)


def _projected_normal(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The density of the direction of a normal vector in the plane."""
    root = np.linalg.cholesky(covariance)
    rays = np.linalg.solve(root, [np.cos(grids.centres()), np.sin(grids.centres())])
    centre = np.linalg.solve(root, mean)
    stretch = (rays**2).sum(axis=0)
    along = centre @ rays / np.sqrt(stretch)
    across = np.exp(-0.5 * np.maximum(centre @ centre - along**2, 0))
    density = across * (np.exp(-0.5 * along**2) + np.sqrt(TAU) * along * ndtr(along)) / stretch
    return np.maximum(density, 0) / (density.mean() * TAU)


def vector_autoregression(history: History) -> np.ndarray:
    """A VAR on (cos, sin) with harmonics of the known periods, its order chosen by AICc."""
    length, times = len(history.angles), history.times
    known = np.isfinite(history.angles)
    filled = interpolate(times[:length], times[:length], history.angles)
    vectors = np.stack([np.cos(filled), np.sin(filled)], axis=1)
    waves = [wave(TAU * times / p) for p in history.periods for wave in (np.cos, np.sin)]
    fixed = np.stack([np.ones_like(times), *waves], axis=1)
    most = int(np.clip(known.sum() // 12, 1, 13))
    rows = np.flatnonzero(known)[np.flatnonzero(known) >= most]

    def regressors(values: np.ndarray, at: np.ndarray | int, order: int) -> np.ndarray:
        return np.hstack([fixed[at], *(values[at - lag] for lag in range(1, order + 1))])

    fits = []
    for order in range(1, most + 1):
        design = regressors(vectors, rows, order)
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
    covariance = np.zeros_like(companion)
    path = np.vstack([vectors, np.zeros((history.horizon, 2))])
    forecasts = []
    for step in range(np.flatnonzero(known)[-1] + 1, len(times)):
        path[step] = regressors(path, step, order) @ coefficients
        covariance = companion @ covariance @ companion.T
        covariance[:2, :2] += noise
        if step >= length:
            forecasts.append(_projected_normal(path[step], covariance[:2, :2]))
    return (1 - _FLOOR) * np.array(forecasts) + _FLOOR * _UNIFORM


BASELINES: dict[str, Callable[[History], np.ndarray]] = {
    "uniform": uniform,
    "climatology": climatology,
    "persistence": persistence,
    "var": vector_autoregression,
}
