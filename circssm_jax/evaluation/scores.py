"""Scoring density forecasts, in one way for every method."""

import numpy as np

from circssm_jax.circular import grids
from circssm_jax.circular.angles import TAU
from circssm_jax.circular.summaries import distance

LEVELS = (0.5, 0.9)


def coverage(above: np.ndarray, tied: np.ndarray, level: float | np.ndarray) -> np.ndarray:
    """How much of a reading's probability falls inside the highest-density region of `level`."""
    return np.clip((level - above) / np.maximum(tied, 1e-12), 0, 1)


def score(density: np.ndarray, readings: np.ndarray, rounding: float) -> dict[str, np.ndarray]:
    """Score (step, cell) densities of the unrounded angle against one reading a step.

    A rounded reading is credited with the mean density over its cell, so that no method gains by
    piling density on the marks of the scale. `above` is the probability of the readings that were
    thought likelier and `tied` that of those thought as likely; they give coverage at any level.
    """
    density = grids.convolve(density, grids.box_kernel(rounding))
    marks = np.linspace(0, TAU, min(round(TAU / rounding), grids.CELLS), endpoint=False)
    mass = np.take_along_axis(density, grids.cell_of(readings[:, None] + marks), axis=1)
    mass /= mass.sum(axis=1, keepdims=True)
    level_with = np.isclose(mass, mass[:, :1], rtol=1e-9, atol=0)
    above, tied = (mass * ((mass > mass[:, :1]) & ~level_with)).sum(1), (mass * level_with).sum(1)
    arcs = grids.expected_distance(density)
    median = grids.centres()[arcs.round(12).argmin(axis=1)]
    held = np.cumsum(np.sort(density, axis=1)[:, ::-1], axis=1)
    scores = {
        "log_score": np.log(grids.at(density, readings) * TAU),
        "crps": grids.crps(density, readings, arcs),
        "absolute_error": distance(median, readings),
    }
    for level in LEVELS:
        scores[f"coverage_{level:.0%}"[:-1]] = coverage(above, tied, level)
        scores[f"width_{level:.0%}"[:-1]] = (
            ((held < level * held[:, -1:]).sum(axis=1) + 1) * TAU / grids.CELLS
        )
    return scores | {"above": above, "tied": tied}


def standard_error(values: np.ndarray, lags: int) -> float:
    """The standard error of a mean, by Newey and West's estimate where neighbours overlap."""
    deviations = values[np.isfinite(values)] - np.nanmean(values)
    count = len(deviations)
    if count < 2:
        return np.nan
    total = deviations @ deviations
    for lag in range(1, min(lags, count - 1) + 1):
        total += 2 * (1 - lag / (lags + 1)) * (deviations[lag:] @ deviations[:-lag])
    return float(np.sqrt(max(total, 0) / (count * (count - 1))))
