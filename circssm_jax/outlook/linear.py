"""A ridge regression of the flow (u, v) at each lead on the situation at its origin.

It keeps the moments and not the coefficients, so it can be solved for whichever inputs are there.
What it forecasts is the departure from the harmonic flow or, where guided, from the expected one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from circssm_jax import tuned
from circssm_jax.circular.angles import TAU
from circssm_jax.outlook.setting import OWN, Prospect, Setting, Situation, Target, parts

_FOLDS, _MOST_ORIGINS, _MOST_PATTERNS = 4, 12_000, 64


def projected_normal(mean: np.ndarray, covariance: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """(..., angle): the density of the direction of a normal vector, whose mean is complex."""
    a, b, d = (covariance[..., i, j, None].astype(np.float32) for i, j in ((0, 0), (0, 1), (1, 1)))
    u, v = (part(mean)[..., None].astype(np.float32) for part in (np.real, np.imag))
    cos, sin = (wave(angles).astype(np.float32) for wave in (np.cos, np.sin))
    size, stretch = np.sqrt(a * d - b * b), d * cos**2 - 2 * b * cos * sin + a * sin**2
    along = ((d * u - b * v) * cos + (a * v - b * u) * sin) / (size * np.sqrt(stretch))
    height = np.exp(-0.5 * along**2) + np.float32(TAU**0.5) * along * ndtr(along)
    return np.maximum(
        size
        / stretch
        * np.exp(-0.5 * (u * sin - v * cos) ** 2 / stretch)
        * height
        / np.float32(TAU),
        0,
    )


def _reads_own(situation: Situation, horizon: int) -> np.ndarray:
    """Whether the last reading counts. After a gap it does only if no input is more recent."""
    return (situation.gap == 0) | (~situation.present.any(axis=1) & (situation.gap <= horizon))


def _columns(setting: Setting, situation: Situation, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """(origin, term): the real regressors, and which of them are there."""
    owner, circular, reads_angle = setting.columns
    there = np.column_stack([situation.present, np.ones(len(situation.gap), bool)])[:, owner]
    there &= ~reads_angle | _reads_own(situation, horizon)[:, None]
    there[:, (owner == OWN) & ~reads_angle] &= situation.present.any(axis=1, keepdims=True)
    real = np.column_stack([np.ones_like(circular), circular]).ravel()
    return parts(situation.values * there)[:, real], there.repeat(2, axis=1)[:, real]


@dataclass(frozen=True, eq=False)
class Linear:
    """Mean moments. After the terms, the axes are (unguided or guided, lead from 0, u or v).

    Attributes:
        scales: the size of each term.
        ridges: for each lead, as cross-validation chose.
        trust: for each lead, the guided forecast's share beside the unguided, after a reading.
        errors: the covariance of the held-out errors with every term; last, of that mixture.
    """

    scales: np.ndarray
    gram: np.ndarray
    cross: np.ndarray
    ridges: np.ndarray
    trust: np.ndarray
    errors: np.ndarray

    @cached_property
    def _solved(self) -> dict[bytes, tuple[np.ndarray, np.ndarray]]:
        return {}

    def _solve(self, there: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of these terms alone, and the covariance that they explain."""
        if (found := self._solved.get(there.tobytes())) is None:
            sizes, axes = np.linalg.eigh(self.gram[np.ix_(there, there)])
            pulls = np.tensordot(axes.T, self.cross[there], 1)
            slopes = pulls / np.add.outer(sizes, self.ridges)[..., None]
            found = (
                np.tensordot(axes, slopes, 1).astype(np.float32),
                np.einsum("n...i,n...j->...ij", pulls, slopes),
            )
            if len(self._solved) < _MOST_PATTERNS:
                self._solved[there.tobytes()] = found
        return found

    def predict(
        self, setting: Setting, situation: Situation, target: Target, leads: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(origin, lead): the flow's mean, and its covariance."""
        horizon = len(self.trust) - 1
        values, there = _columns(setting, situation, horizon)
        values, own = values / self.scales, _reads_own(situation, horizon)[:, None]
        leads, mixed = (leads + own * situation.gap[:, None]).clip(max=horizon), target.guided & own
        trust = np.where(mixed, self.trust[leads], target.guided)
        mean = target.harmonic + trust * (target.expected - target.harmonic)
        covariance = self.errors[np.where(mixed, -1, target.guided), leads]
        most, keys = self._solve(np.ones(len(self.scales), bool))[1], np.packbits(there, axis=1)
        _, firsts, pattern = np.unique(
            np.ascontiguousarray(keys).view(f"V{keys.shape[1]}")[:, 0], True, True
        )
        for number, first in enumerate(firsts):
            (slopes, explained), rows = self._solve(there[first]), np.flatnonzero(pattern == number)
            every = np.tensordot(
                values[np.ix_(rows, there[first])].astype(np.float32), slopes, 1
            ).view(np.complex64)[..., 0]
            for kind, share in enumerate((1 - trust[rows], trust[rows])[: len(most)]):
                mean[rows] += share * np.take_along_axis(every[:, kind], leads[rows], 1)
                covariance[rows] += share[..., None, None] * (most - explained)[kind, leads[rows]]
        return mean, covariance


def _covariance(errors: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Of complex errors along their first axis. A lead with few cases is given a wide one."""
    u, v = errors.real, errors.imag
    scatter = np.stack(
        [(a * b).sum(axis=0, dtype=float) for a, b in ((u, u), (u, v), (u, v), (v, v))], -1
    )
    floor = np.eye(2) * (1e-5 * counts + 0.5 / counts)[..., None, None]
    return (scatter.reshape(*counts.shape, 2, 2) + floor) / counts[..., None, None]


def _misses(
    setting: Setting, prospect: Prospect, flow: np.ndarray, origins: np.ndarray, horizon: int
) -> np.ndarray:
    """(origin, unguided or guided, lead): what is to be forecast, or NaN."""
    rows = origins[:, None] + np.arange(horizon + 1)
    truth, rows = np.append(flow, np.full(horizon, np.nan))[rows], rows.clip(max=len(flow) - 1)
    target = setting.target(prospect, origins[:, None], rows, np.ones(len(setting.sources), bool))
    guided = [np.where(target.guided, truth - target.expected, np.nan)] * bool(setting.ahead)
    return np.stack([truth - target.harmonic, *guided], 1)


def fit(
    setting: Setting, situation: Situation, prospect: Prospect, flow: np.ndarray, horizon: int
) -> tuple[Linear, list[tuple[np.ndarray, Linear]]]:
    """From the flows that are not NaN; and each fold's steps, with the model fitted without them.

    Each lead's ridge, and its trust in what is known ahead, are chosen on those folds.
    """
    origins = np.flatnonzero(np.isfinite(flow) & (situation.gap == 0))
    origins = origins[:: len(origins) * (1 + horizon // 64) // _MOST_ORIGINS + 1]
    values, misses = (
        _columns(setting, situation.take(origins), horizon)[0],
        _misses(setting, prospect, flow, origins, horizon),
    )
    scales, known = np.sqrt((values**2).mean(axis=0)) + 1e-3, np.isfinite(misses)
    values, wanted, counts = (
        (values / scales).astype(float),
        parts(np.nan_to_num(misses)[..., None]),
        known.sum(axis=0).clip(1),
    )
    gram, cross = values.T @ values, np.tensordot(values.T, wanted, 1)
    folds, moments, turned = np.arange(len(flow)) * 3 * _FOLDS // len(flow) % _FOLDS, [], []
    for fold in range(_FOLDS):
        own, answers = values[rows := folds[origins] == fold], wanted[folds[origins] == fold]
        moments.append(
            (
                (gram - own.T @ own) / len(origins),
                (cross - np.tensordot(own.T, answers, 1)) / counts[..., None],
            )
        )
        sizes, axes = np.linalg.eigh(moments[-1][0])
        turned.append(
            (rows, (own @ axes).astype(np.float32), sizes, np.tensordot(axes.T, moments[-1][1], 1))
        )

    def errors_with(ridges: np.ndarray) -> np.ndarray:
        errors = wanted.copy()
        for rows, own, sizes, pulls in turned:
            errors[rows] -= np.tensordot(
                own, (pulls / np.add.outer(sizes, ridges)[..., None]).astype(np.float32), 1
            )
        return errors.view(np.complex64)[..., 0] * known

    volumes = [
        np.linalg.det(_covariance(errors_with(ridge + 0.0 * counts), counts))
        for ridge in tuned.RIDGES
    ]
    ridges = np.array(tuned.RIDGES)[np.argmin(volumes, axis=0)]
    errors = errors_with(ridges)
    alone, gained = errors[:, 0] * known[:, -1], errors[:, 0] * known[:, -1] - errors[:, -1]
    trust = (
        (alone * gained.conj()).real.sum(axis=0) / ((np.abs(gained) ** 2).sum(axis=0) + 1e-9)
    ).clip(0, 1)
    covariances = np.concatenate(
        [_covariance(errors, counts), _covariance(alone - trust * gained, counts[-1])[None]]
    )
    chosen = ridges, trust, covariances
    held_out = [(folds == fold, Linear(scales, *own, *chosen)) for fold, own in enumerate(moments)]
    return Linear(scales, gram / len(origins), cross / counts[..., None], *chosen), held_out
