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


def _columns(setting: Setting, situation: Situation) -> tuple[np.ndarray, np.ndarray]:
    """(origin, term): the real regressors, and which of them are there."""
    owner, circular, reads_angle = setting.columns
    there = np.column_stack([situation.present, np.ones(len(situation.gap), bool)])[:, owner]
    there &= ~reads_angle | (situation.gap[:, None] <= tuned.PATIENCE)
    there[:, (owner == OWN) & ~reads_angle] &= situation.present.any(axis=1, keepdims=True)
    real = np.column_stack([np.ones_like(circular), circular]).ravel()
    return parts(situation.values * there)[:, real], there.repeat(2, axis=1)[:, real]


@dataclass(frozen=True, eq=False)
class Linear:
    """Mean moments. After the terms, the axes are (unguided or guided, lead from 0, u or v).

    Attributes:
        scales: the size of each term.
        ridges: for each lead, as cross-validation chose.
        errors: the covariance of the held-out errors with every term.
    """

    scales: np.ndarray
    gram: np.ndarray
    cross: np.ndarray
    ridges: np.ndarray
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
            found = np.tensordot(axes, slopes, 1), np.einsum("n...i,n...j->...ij", pulls, slopes)
            if len(self._solved) < _MOST_PATTERNS:
                self._solved[there.tobytes()] = found
        return found

    def predict(
        self, setting: Setting, situation: Situation, target: Target, leads: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(origin, lead): the flow's mean, and its covariance."""
        values, there = _columns(setting, situation)
        values, kind = values / self.scales, target.guided * 1
        leads, most = (
            leads.clip(max=self.ridges.shape[1] - 1),
            self._solve(np.ones(len(self.scales), bool))[1],
        )
        mean, covariance = target.expected.copy(), self.errors[kind, leads]
        keys = np.ascontiguousarray(np.packbits(there, axis=1))
        _, firsts, pattern = np.unique(keys.view(f"V{keys.shape[1]}")[:, 0], True, True)
        for number, first in enumerate(firsts):
            (slopes, explained), rows = self._solve(there[first]), np.flatnonzero(pattern == number)
            every = np.tensordot(values[np.ix_(rows, there[first])], slopes, 1) @ np.array([1, 1j])
            mean[rows] += every[np.arange(len(rows))[:, None], kind[rows], leads[rows]]
            covariance[rows] += (most - explained)[kind[rows], leads[rows]]
        return mean, covariance


def fit(
    setting: Setting, situation: Situation, prospect: Prospect, flow: np.ndarray, horizon: int
) -> Linear:
    """From the flows that are not NaN.

    Each lead's ridge is chosen on long blocks held out in turn.
    """
    origins = np.flatnonzero(np.isfinite(flow))
    origins = origins[:: len(origins) * (1 + horizon // 64) // _MOST_ORIGINS + 1]
    values = _columns(setting, situation.take(origins))[0].astype(float)
    scales = np.sqrt((values**2).mean(axis=0)) + 1e-3
    values, rows = values / scales, origins[:, None] + np.arange(horizon + 1)
    rows, inside = rows.clip(max=len(flow) - 1), rows < len(flow)
    target = setting.target(prospect, origins[:, None], rows, np.ones(len(setting.sources), bool))
    misses = [flow[rows] - target.harmonic]
    misses += [np.where(target.guided, flow[rows] - target.expected, np.nan)] * bool(setting.ahead)
    known = np.isfinite(np.stack(misses, 1)) & inside[:, None]
    wanted = parts(np.where(known, np.stack(misses, 1), 0)[..., None]).astype(float)
    counts = known.sum(axis=0).clip(1)[..., None]
    gram, cross = values.T @ values, np.tensordot(values.T, wanted, 1)
    folds = np.arange(len(origins)) * 2 * _FOLDS // len(origins) % _FOLDS
    scatters = np.zeros((len(tuned.RIDGES), *known.shape[1:], 2, 2))
    for fold in range(_FOLDS):
        own, answers = values[folds == fold], wanted[folds == fold]
        sizes, axes = np.linalg.eigh((gram - own.T @ own) / len(origins))
        pulls = np.tensordot(axes.T, (cross - np.tensordot(own.T, answers, 1)) / counts, 1)
        turned = (own @ axes).astype(np.float32)
        for scatter, ridge in zip(scatters, tuned.RIDGES, strict=True):
            guesses = np.tensordot(turned / np.float32(sizes + ridge), pulls.astype(np.float32), 1)
            u, v = np.moveaxis((answers - guesses) * known[folds == fold][..., None], -1, 0)
            scatter += np.moveaxis(
                np.array([[(a * b).sum(0) for b in (u, v)] for a in (u, v)]), (0, 1), (-2, -1)
            )
    # A lead with few cases is given a wide error.
    scatters = (scatters + np.eye(2) * (1e-5 * counts + 0.5 / counts)[..., None]) / counts[
        ..., None
    ]
    best = np.linalg.det(scatters).argmin(axis=0)
    errors = np.take_along_axis(scatters, best[None, ..., None, None], 0)[0]
    return Linear(scales, gram / len(origins), cross / counts, np.array(tuned.RIDGES)[best], errors)
