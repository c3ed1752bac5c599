"""What a sensor would have read, where it is missing or at fault and its neighbours are not.

Sensors do not err independently: a vane is most like the one beside it, each has its wakes, and
an error outlasts a short gap. So its reading is regressed on its neighbours', on the direction,
and on its own errors at the gap's edges. The rows that it did read are practice, in gaps like
the real ones, and the regression's errors there set the width.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # its parts are slow to import, and load on first use

from circssm_jax import tuned
from circssm_jax.circular import grids
from circssm_jax.circular.angles import TAU, signed
from circssm_jax.sensors import robust
from circssm_jax.sensors.calibration import waves
from circssm_jax.sensors.survey import Survey

_NEIGHBOURS, _HARMONICS = 5, 14
_LEAST_ROWS, _MOST_ROWS = 60, 12_000
_HALF_LIVES = (1.5, 30.0)  # in readings, of the errors at a gap's edges
_FADING = np.array([3.0, 20.0, 200.0])  # steps over which those may die away
_ROUNDS, _FOLDS, _LEVEL = 5, 6, 0.9
_SLOPE_SD = 0.3  # of the typical error


class StandIn(NamedTuple):
    """At some steps: a Student density of the reading less its offset."""

    rows: np.ndarray
    centres: np.ndarray
    sizes: np.ndarray

    def density(self, level: np.ndarray, cells: int) -> np.ndarray:
        """(row, cell), with the offset put back."""
        aims = (self.centres + level[self.rows]).astype(np.float32)[:, None]
        misses = signed(grids.centres(cells).astype(np.float32) - aims)
        density = robust.student(misses, self.sizes.astype(np.float32)[:, None])
        return density / (TAU * density.mean(axis=1, keepdims=True))


def _neighbours(survey: Survey, sensor: int) -> tuple[np.ndarray, np.ndarray]:
    """(neighbour, step): the corrected readings of those most like it, and their precisions."""
    known, account = survey.known, survey.account
    others = [s for s in np.flatnonzero(~known.apart & ~known.is_reference) if s != sensor]
    some = slice(None, None, len(account.speed) // 2000 + 1)
    misses = survey.consensus.misses[:, some]
    apart = np.ma.median(
        np.ma.masked_invalid(np.abs(signed(misses[others] - misses[sensor]))), axis=1
    )
    nearest = [others[place] for place in np.argsort(apart.filled(np.pi))[:_NEIGHBOURS]]
    corrected = signed(survey.consensus.misses[nearest] + survey.consensus.angle)
    corrected[account.working[nearest] < 0.5] = np.nan
    return corrected, np.isfinite(corrected) / survey.consensus.sizes[nearest] ** 2


def _ridge(design: np.ndarray, weights: np.ndarray, pull: np.ndarray, sd: float) -> np.ndarray:
    information = design.T * weights @ design + np.eye(design.shape[1]) / sd**2
    return scipy.linalg.solve(information, pull @ design, assume_a="pos")


def _regress(means: np.ndarray, spreads: np.ndarray, values: np.ndarray) -> tuple:
    """Student regression with a log-linear scale: both coefficients, and held-out errors."""
    typical = np.median(np.abs(values - np.median(values))) + 1e-4
    errors, log_size = values - np.median(values), np.zeros(len(values))
    for _ in range(_ROUNDS):
        weights = robust.weights(errors, typical * np.exp(log_size))
        slopes = _ridge(means, weights, weights * values, _SLOPE_SD * typical)
        errors = values - means @ slopes
        scores = robust.weights(errors, typical * np.exp(log_size)) * errors**2 - 1
        scales = _ridge(spreads, np.ones(len(values)), log_size + scores, 1.0)
        log_size = spreads @ scales
    for fold in np.array_split(np.arange(len(values)), _FOLDS):
        rest = weights * ~np.isin(np.arange(len(values)), fold)
        errors[fold] = values[fold] - means[fold] @ _ridge(
            means, rest, rest * values, _SLOPE_SD * typical
        )
    return slopes, scales, errors


def _widening(errors: np.ndarray, sizes: np.ndarray) -> float:
    """The factor on the sizes at which regions on the circle hold their share of these errors."""
    factors = (
        np.quantile(np.abs(errors) / sizes, _LEVEL) * np.geomspace(0.35, 3, 12)[:, None] + 1e-9
    )
    within, whole = (
        2 * scipy.special.stdtr(tuned.NOISE_FREEDOM, arc / (factors * sizes)) - 1
        for arc in (np.abs(errors), np.pi)
    )
    return float(
        np.exp(np.interp(_LEVEL, (within < _LEVEL * whole).mean(axis=1), np.log(factors[:, 0])))
    )


def _edges(errors: np.ndarray, read: np.ndarray, rows: np.ndarray, away: np.ndarray) -> np.ndarray:
    """For each row, terms of the running means of the errors at least `away` steps before it."""
    last = np.searchsorted(read, rows - away, "right") - 1
    fading = np.exp(-(rows - read[last]).clip(0)[:, None] / _FADING) * (last >= 0)[:, None]
    means = (pd.Series(errors).ewm(halflife=own).mean().to_numpy() for own in _HALF_LIVES)
    return np.hstack([mean[last, None] * fading for mean in means])


def _terms(corrected: np.ndarray, precisions: np.ndarray, speed: np.ndarray) -> tuple:
    """The neighbours' angle, and the terms of the mean and of the log scale about it."""
    angle = np.angle((precisions * np.exp(1j * np.nan_to_num(corrected))).sum(axis=0))
    deviations = np.nan_to_num(signed(corrected - angle))
    standard, harmonics = deviations * np.sqrt(precisions), waves(angle, _HARMONICS)
    drawn_in, slow = deviations / np.sqrt(1 + standard**2 / 4), np.minimum(speed, 0)
    unit, ones = np.median(precisions[precisions > 0]) ** 0.5, np.ones(len(angle))
    present = np.isfinite(corrected) - np.isfinite(corrected).mean(axis=1, keepdims=True)
    beside = unit * np.vstack([deviations, drawn_in, drawn_in * speed]).T
    means = np.column_stack(
        [3 * ones, speed, harmonics, harmonics[:, :8] * speed[:, None], present.T, beside]
    )
    seen = precisions.sum(axis=0) > 0
    turns = np.abs(signed(np.diff(angle))) * seen[1:] * seen[:-1]
    restless = np.log1p(unit * (np.append(0, turns) + np.append(turns, 0)))
    discord = np.log1p(unit * np.abs(deviations).max(axis=0))
    alone = np.log((precisions.sum(axis=0) + 1e-9) / unit**2).clip(-8)
    spreads = [
        3 * ones,
        speed,
        slow,
        slow**2,
        restless,
        discord,
        alone,
        *present,
        *harmonics[:, :8].T / 4,
    ]
    return angle, means.astype(np.float32), np.transpose(spreads)


def stand_in(survey: Survey, sensor: int) -> StandIn | None:
    """None if no reading needs it, or too few were read beside a neighbour's."""
    known, account = survey.known, survey.account
    if (~known.apart & ~known.is_reference).sum() < 2 or known.apart[sensor]:
        return None
    corrected, precisions = _neighbours(survey, sensor)
    own, helped = account.readings[sensor] - account.level(sensor), precisions.any(axis=0)
    lacking = np.isnan(own) | survey.unsound[known.names[sensor]]
    read, wanted = np.flatnonzero(helped & ~lacking), np.flatnonzero(helped & lacking)
    if len(read) < _LEAST_ROWS or not len(wanted):
        return None
    angle, means, spreads = _terms(corrected, precisions, account.speed)
    values, rng = signed(own - angle), np.random.default_rng(0)
    practice = np.sort(rng.permutation(read)[:_MOST_ROWS])
    slopes, scales, _ = _regress(means[practice], spreads[practice], values[practice])
    size = np.exp(spreads[read] @ scales)
    errors = (values[read] - means[read] @ slopes) / size
    errors = np.tanh(errors / (4 * np.median(np.abs(errors)) + 1e-9)) * 10

    bounds = np.r_[-len(own), read, 2 * len(own)]
    sides = (
        wanted - bounds[np.searchsorted(bounds, wanted) - 1],
        bounds[np.searchsorted(bounds, wanted, "right")] - wanted,
    )
    like = rng.integers(len(wanted), size=len(practice))

    def designs(rows: np.ndarray, behind: np.ndarray, ahead: np.ndarray) -> tuple:
        edges = [
            _edges(errors, read, rows, behind),
            _edges(errors[::-1], -read[::-1], -rows, ahead),
        ]
        scaled = np.hstack(edges) * (np.exp(spreads[rows] @ scales) / np.median(size))[:, None]
        near = np.exp(-np.minimum(behind, ahead)[:, None] / _FADING)
        return np.hstack([means[rows], scaled]), np.hstack([spreads[rows], near])

    mean_terms, size_terms = designs(practice, *(side[like] for side in sides))
    slopes, final, left_out = _regress(mean_terms, size_terms, values[practice])
    sizes, speed = np.exp(size_terms @ final), account.speed[practice]
    bands = robust.speed_bands(speed, np.arange(len(practice)), 150)
    reach = [
        _widening(signed(left_out[band]), sizes[band])
        for band in (b[:: len(b) // 600 + 1] for b in bands)
    ]
    factor = np.interp(account.speed[wanted], [np.median(speed[band]) for band in bands], reach)
    mean_terms, size_terms = designs(wanted, *sides)
    sizes = factor * np.exp(size_terms @ final)
    return StandIn(wanted, angle[wanted] + mean_terms @ slopes, sizes.clip(1e-3, np.pi))
