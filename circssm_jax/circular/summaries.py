"""Location and spread of samples of angles. NaN entries are ignored."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from circssm_jax.circular.angles import TAU, signed, wrap
from circssm_jax.errors import DataWarning

# A resultant shorter than this is rounding error, and its direction means nothing.
_NO_DIRECTION = 1e-10


def resultant(angles: ArrayLike, axis: int | tuple[int, ...] | None = None) -> np.ndarray:
    """The mean of exp(i·angle): its argument is the mean direction, its modulus R."""
    values = np.asarray(angles, dtype=float)
    total = np.nansum(np.cos(values), axis=axis) + 1j * np.nansum(np.sin(values), axis=axis)
    return total / np.maximum(np.isfinite(values).sum(axis=axis), 1)


def direction(vector: np.ndarray) -> np.ndarray:
    """The angle of a resultant in [0, 2π), NaN where it has no length."""
    # Rounding keeps the mean of 359° and 1° at 0 rather than just under 2π.
    angle = wrap(np.round(np.angle(vector), 14))
    return np.where(np.abs(vector) < _NO_DIRECTION, np.nan, angle)[()]


def mean(angles: ArrayLike, axis: int | tuple[int, ...] | None = None) -> np.ndarray:
    """The mean direction; NaN, with a warning, where the angles cancel."""
    centre = direction(resultant(angles, axis))
    if np.isnan(centre).any():
        warnings.warn("these angles have no mean direction: they cancel", DataWarning, 2)
    return centre


def spread(angles: ArrayLike, axis: int | tuple[int, ...] | None = None) -> np.ndarray:
    """The circular standard deviation sqrt(-2 log R), which is σ for a wrapped normal."""
    return spread_of(resultant(angles, axis))


def spread_of(vector: np.ndarray) -> np.ndarray:
    """`spread`, from the mean resultant."""
    length = np.abs(vector)
    with np.errstate(divide="ignore"):
        deviation = np.sqrt(-2 * np.log(np.minimum(length, 1))) + 0.0
    return np.select([length > 1 - 1e-14, length < _NO_DIRECTION], [0.0, np.inf], deviation)[()]


def median(angles: ArrayLike) -> float:
    """The direction with the least total arc to the angles; ties are averaged."""
    values = np.asarray(angles, dtype=float).ravel()
    values = np.sort(wrap(values[np.isfinite(values)]))
    count = len(values)
    if count == 0:
        return float(mean(values))
    # Prefix sums over two turns give every candidate's total arc in O(n log n).
    doubled = np.concatenate([values, values + TAU])
    prefix = np.concatenate([[0.0], np.cumsum(doubled)])
    first = np.arange(count)
    split = np.clip(np.searchsorted(doubled, values + np.pi), first, first + count)
    ahead = prefix[split] - prefix[first] - (split - first) * values
    behind = (first + count - split) * (values + TAU) - (prefix[first + count] - prefix[split])
    total = ahead + behind
    best = np.unique(values[total <= total.min() + 1e-11 * count])
    return float(best[0] if len(best) == 1 else mean(best))


def distance(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """The length of the shorter arc between two angles."""
    return np.abs(signed(np.asarray(first, dtype=float) - np.asarray(second, dtype=float)))


def interpolate(times: np.ndarray, known_times: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Angles at `times`, along the shorter arcs between the known ones."""
    known = np.isfinite(angles)
    return wrap(np.interp(times, known_times[known], np.unwrap(angles[known])))
