"""Robust statistics of angles and of their errors, which are NaN where missing."""

import math
from typing import Any

import numpy as np
import scipy  # its parts are slow to import, and load on first use

from circssm_jax.circular.angles import TAU, signed
from circssm_jax.circular.summaries import resultant
from circssm_jax.tuned import NOISE_FREEDOM

LOG_SPEEDS = np.linspace(-2.4, 1.2, 19)
"""The logs of speed over the usual one at which sizes are kept."""

_SPEED_BANDS = _STRETCHES = 8
_FASTEST_GROWTH = 0.5  # halfway between errors that end and errors that never do
_UNKNOWN_SIZE = 0.1
_PEAK = TAU * math.gamma((NOISE_FREEDOM + 1) / 2) / math.gamma(NOISE_FREEDOM / 2)
_PEAK /= math.sqrt(math.pi * NOISE_FREEDOM)


def centre(angles: np.ndarray, axis: int = -1) -> np.ndarray:
    """A median direction: that of the deviations from the mean. NaN where there is no angle."""
    mean = np.expand_dims(np.angle(resultant(angles, axis)), axis)
    ordered = np.sort(signed(angles - mean), axis)  # NaN goes last
    count = np.isfinite(angles).sum(axis, keepdims=True)
    if not angles.shape[axis]:
        return np.full(mean.shape, np.nan).squeeze(axis)
    middles = (np.take_along_axis(ordered, place, axis) for place in ((count - 1) // 2, count // 2))
    return signed(mean + sum(middles) / 2).squeeze(axis)


def typical_size(residuals: np.ndarray, log_speed: np.ndarray, least: float) -> np.ndarray:
    """The scale of one row of Student residuals at each of `LOG_SPEEDS`."""
    known = np.flatnonzero(np.isfinite(residuals))
    if not len(known):
        return np.full(len(LOG_SPEEDS), _UNKNOWN_SIZE)
    quartile, parts = scipy.special.stdtrit(NOISE_FREEDOM, 0.75), speed_bands(log_speed, known)
    sizes = [np.median(np.abs(residuals[part])) / quartile for part in parts]
    speeds = [np.median(log_speed[part]) for part in parts]
    return np.exp(np.interp(LOG_SPEEDS, speeds, np.log(np.maximum(sizes, least))))


def speed_bands(log_speed: np.ndarray, rows: np.ndarray, least: int = 40) -> list[np.ndarray]:
    """The rows in bands of speed. Many rows get finer bands in light wind, where noise varies."""
    order = rows[np.argsort(log_speed[rows], kind="stable")]
    bands = int(np.clip(len(rows) // least, 1, _SPEED_BANDS)) if np.ptp(log_speed[rows]) else 1
    shares = np.linspace(0, 1, bands + 1)[1:-1] ** (1 + (len(rows) > least * _SPEED_BANDS**2))
    return np.split(order, (shares * len(rows)).astype(int))


def at_speed(sizes: np.ndarray, log_speed: np.ndarray) -> np.ndarray:
    """(..., step) from (..., speed) sizes at `LOG_SPEEDS`."""
    below, share = np.divmod(np.interp(log_speed, LOG_SPEEDS, np.arange(len(LOG_SPEEDS))), 1)
    below = below.astype(int)
    above = np.minimum(below + 1, len(LOG_SPEEDS) - 1)
    return sizes[..., below] * (1 - share) + sizes[..., above] * share


def student(misses: Any, size: Any) -> Any:
    """The density of the noise at signed `misses`, over the uniform one. It serves JAX too."""
    base = 1 + (misses / size) ** 2 / NOISE_FREEDOM
    return _PEAK / size / base ** (NOISE_FREEDOM // 2) / base ** (0.5 + NOISE_FREEDOM % 2 / 2)


def weights(residuals: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The precision that each residual deserves: little for a wild one, none for a missing one."""
    return np.nan_to_num((NOISE_FREEDOM + 1) / (NOISE_FREEDOM * size**2 + residuals**2))


def pull(residuals: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The known residuals, standardised and with wild ones drawn in."""
    return (np.nan_to_num(residuals) * weights(residuals, size) * size)[np.isfinite(residuals)]


def persistence(values: np.ndarray, length: int) -> float:
    """In a mean of `length` consecutive values, how many are worth one independent value.

    Errors last, so the spread of such means is measured rather than derived: from the change
    between neighbouring stretches (Allan's variance), carried on to lengths too long to measure.
    """
    measured = min(length, len(values) // _STRETCHES)
    if measured < 2 or not values.var():
        return 1.0
    totals = np.append(0, np.cumsum(values))

    def factor(count: int) -> float:
        sums = totals[count:] - totals[:-count]
        return max(np.mean((sums[count:] - sums[:-count]) ** 2) / (2 * count * values.var()), 1e-9)

    shorter = max(measured // _STRETCHES, 1)
    growth = np.log(factor(measured) / factor(shorter)) / np.log(measured / shorter)
    grown = max(factor(measured), 1) * (length / measured) ** np.clip(growth, 0, _FASTEST_GROWTH)
    return float(min(grown, length))
