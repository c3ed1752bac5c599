"""Robust statistics of the differences between sensors. Arrays are (sensor, step), with NaN."""

import numpy as np
import scipy  # its parts are slow to import, and load on first use

from circssm_jax.circular.angles import signed
from circssm_jax.circular.summaries import resultant

FREEDOM = 3
"""Differences are taken to follow Student's t with this many degrees of freedom."""

_SPEED_BANDS = 8
_LEAST_IN_BAND = 40


def centre(angles: np.ndarray, axis: int = -1) -> np.ndarray:
    """A median direction: that of the deviations from the mean. NaN where there is no angle."""
    mean = np.expand_dims(np.angle(resultant(angles, axis)), axis)
    ordered = np.sort(signed(angles - mean), axis)  # NaN goes last
    count = np.isfinite(angles).sum(axis, keepdims=True)
    if not angles.shape[axis]:
        return np.full(mean.shape, np.nan).squeeze(axis)
    middles = (np.take_along_axis(ordered, place, axis) for place in ((count - 1) // 2, count // 2))
    return signed(mean + sum(middles) / 2).squeeze(axis)


def against_others(angles: np.ndarray) -> np.ndarray:
    """Each sensor less the median of the others."""
    if len(angles) > 6:  # one among so many barely moves their median
        return np.where(np.isfinite(angles).sum(0) > 1, signed(angles - centre(angles, 0)), np.nan)
    return signed(angles - [centre(np.delete(angles, own, 0), 0) for own in range(len(angles))])


def typical_size(residuals: np.ndarray, log_speed: np.ndarray, least: float) -> np.ndarray:
    """The scale of one row of residuals at each step, as a function of the speed."""
    known = np.isfinite(residuals)
    if not known.any():
        return np.ones(len(residuals))
    order = np.flatnonzero(known)[np.argsort(log_speed[known], kind="stable")]
    bands = int(np.clip(len(order) // _LEAST_IN_BAND, 1, _SPEED_BANDS)) if np.ptp(log_speed) else 1
    # The bands are finer at low speeds, where the noise changes fastest.
    edges = (np.linspace(0, 1, bands + 1)[1:-1] ** (1 + (len(order) > 2000)) * len(order)).astype(
        int
    )
    parts = np.split(order, edges)
    quartile = scipy.stats.t.ppf(0.75, FREEDOM)
    sizes = [np.median(np.abs(residuals[part])) / quartile for part in parts]
    speeds = [np.median(log_speed[part]) for part in parts]
    return np.exp(np.interp(log_speed, speeds, np.log(np.maximum(sizes, least))))


def weights(residuals: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The precision that each residual deserves: little for a wild one, none for a missing one."""
    return np.nan_to_num((FREEDOM + 1) / (FREEDOM * size**2 + residuals**2))


def pull(residuals: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The known residuals, standardised and with wild ones drawn in."""
    return (np.nan_to_num(residuals) * weights(residuals, size) * size)[np.isfinite(residuals)]


def persistence(values: np.ndarray, reach: int = 36) -> float:
    """How many consecutive values are worth one independent one."""
    length = min(reach, len(values) // 12)
    if length < 2 or not values.any():
        return 1.0
    means = values[: len(values) // length * length].reshape(-1, length).mean(axis=1)
    return max(length * float(np.mean(np.diff(means) ** 2)) / 2 / float(values.var() + 1e-12), 1.0)


def mean_error(residuals: np.ndarray, size: np.ndarray, count: int) -> float:
    """Half the width of a 95% interval for a mean of `count` consecutive readings.

    Errors last, so the spread of such means is measured rather than derived: from the change
    between neighbouring stretches (Allan's variance), carried on to lengths too long to measure.
    """
    known = np.isfinite(residuals)
    weight = weights(residuals, size)[known]
    totals, masses = (np.append(0, np.cumsum(v)) for v in (weight * residuals[known], weight))
    if len(weight) < 8 or not count:
        return np.pi

    def variance(length: int) -> float:
        means = (totals[length:] - totals[:-length]) / (masses[length:] - masses[:-length])
        return float(np.mean((means[length:] - means[:-length]) ** 2)) / 2 + 1e-20

    length = min(count, len(weight) // 8)
    shorter = max(length // 8, 1)
    decay = (
        np.log(variance(shorter) / variance(length)) / np.log(length / shorter) if length > 1 else 1
    )
    spread = np.sqrt(variance(length) * (length / count) ** np.clip(decay, 0, 1))
    # Reweighting makes a robust mean follow its data further than fixed weights do.
    slack = (FREEDOM + 3) / (FREEDOM + 1)
    return min(float(scipy.stats.t.ppf(0.975, len(weight) // length) * spread * slack), np.pi)


def wander(residuals: np.ndarray, size: np.ndarray, half_life: float) -> np.ndarray:
    """The slow part of one row of residuals, shrunk toward 0 where there are few nearby."""

    def around(values: np.ndarray) -> np.ndarray:
        one_way = [1], [1, -(0.5 ** (1 / half_life))]
        return (
            scipy.signal.lfilter(*one_way, values)
            + scipy.signal.lfilter(*one_way, values[::-1])[::-1]
            - 2 * values
        )

    weight = weights(residuals, size)
    return around(weight * np.nan_to_num(residuals)) / (
        around(weight) + half_life * weight.mean() + 1e-12
    )
