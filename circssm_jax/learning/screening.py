"""Which inputs bear on the forecast at all.

One that is only noise would cost the networks skill.
"""

import itertools

import numpy as np
import scipy  # its parts are slow to import, and load on first use

from circssm_jax import tuned
from circssm_jax.habits.memory import Past
from circssm_jax.outlook.setting import OWN, Prospect, Setting, Situation, parts

_BLOCKS, _MOST_ORIGINS = 24, 8000


def _unexplained(columns: np.ndarray, by: np.ndarray) -> np.ndarray:
    by = by.astype(float)
    return columns - by @ scipy.linalg.solve(
        by.T @ by + np.eye(by.shape[1]), by.T @ columns, assume_a="pos"
    )


def bearing(
    setting: Setting,
    past: Past,
    situation: Situation,
    prospect: Prospect,
    flow: np.ndarray,
    horizon: int,
) -> np.ndarray:
    """For each source, the largest t statistic of its link to what the past and any guide miss.

    Misses are taken as they are and turned to the last reading, so a link to the flow, to its
    turning or to its steadiness all count. The statistic is over long blocks, as errors last.
    """
    origins = np.flatnonzero(np.isfinite(flow[:-1]))
    origins = origins[:: len(origins) // _MOST_ORIGINS + 1]
    (owner, _, reads_angle), turn = setting.columns, np.exp(-1j * past.anchor[origins, None])
    values = (
        situation.values[origins]
        * np.column_stack([situation.present, flow == flow])[origins][:, owner]
    )
    own = values[:, owner == OWN]
    latest = np.column_stack(
        [np.ones(len(origins)), parts(own[:, :1]), parts(np.hstack([own[:, :1] * turn, turn]))]
    )
    whole = np.column_stack(
        [past.features[origins], parts(own), parts(own * turn), prospect.waves[origins]]
    )

    leads = np.unique(np.minimum([1, 4, 16], horizon))
    rows = np.minimum(origins[:, None] + leads, len(flow) - 1)
    unit = np.where(np.isnan(flow[rows]), flow[origins, None], flow[rows])
    unit /= np.sqrt(np.abs(unit) + 1e-3)
    target = setting.target(prospect, origins[:, None], rows, np.ones(len(setting.sources), bool))
    if setting.has_guide:
        whole = np.hstack(
            [whole, parts(target.values[..., 0]), parts(target.values[..., 0] * turn)]
        )
    misses = _unexplained(parts(np.hstack([unit, unit * turn])), whole)
    found, starts = (
        np.zeros(len(setting.sources)),
        np.linspace(0, len(origins), _BLOCKS + 1).astype(int),
    )
    for place, source in enumerate(setting.sources):
        columns = values[:, (owner == place) & ~reads_angle]
        if source.ahead:
            columns = np.hstack([columns, target.values[..., setting.ahead.index(place)]])
        columns = parts(np.hstack([columns, columns * turn])) if source.circular else columns.real
        columns = _unexplained(columns, latest)  # by the whole past, a slow noise would gain a bias
        sums = np.array([columns[a:b].T @ misses[a:b] for a, b in itertools.pairwise(starts)])
        found[place] = (
            np.abs(sums.mean(axis=0)) / (sums.std(axis=0, ddof=1) + 1e-6)
        ).max() * _BLOCKS**0.5
    return found


def chosen(setting: Setting, statistics: np.ndarray) -> list[int]:
    """The places of the guide, and of the strongest other sources that pass."""
    guide = np.array([one.role == "guide" for one in setting.sources])
    statistics = np.where(guide, np.inf, statistics)
    strongest = np.argsort(-statistics, kind="stable")[: tuned.MOST_INPUTS]
    return sorted(int(place) for place in strongest if statistics[place] > tuned.LEAST_BEARING)
