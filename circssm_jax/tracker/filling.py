"""Keeping a filled-in sensor's regions honest.

The model takes the sensors' errors as independent, and they are not: a vane between two others
on a mast is predicted better than that allows, and in light wind all err together. So the density
of a missing reading is raised to the power that would have made it right for the readings present.
"""

import numpy as np

from circssm_jax.circular import grids
from circssm_jax.filtering.hmm import chunks
from circssm_jax.tracker.emissions import Emission
from circssm_jax.tracker.grid_model import FilterInputs

_POWERS = np.geomspace(0.25, 4, 17)
_BAND_EDGES = np.array([0, 0.03, 0.08, 0.2, 0.4, 0.7, 1])  # shares of the rows, slowest first
_ROWS_IN_BAND, _LEAST_IN_BAND = 500, 100
_LEVEL = 0.9


def raised(density: np.ndarray, power: np.ndarray | float) -> np.ndarray:
    """Each row of a density to a power, as a density again."""
    sharper = (density / density.max(axis=1, keepdims=True)) ** np.reshape(power, (-1, 1))
    return sharper / (2 * np.pi * sharper.mean(axis=1, keepdims=True))


def powers(
    emission: Emission, inputs: FilterInputs, smoothed: np.ndarray, slot: int, cells: int
) -> np.ndarray:
    """At each step, the power for the channel in `slot`: 1 unless other angles stand in for it."""
    channel = emission.observations
    _, y, observed = channel.readings
    others = (one for place, (one, _) in enumerate(inputs.channels) if place != slot)
    helped = np.any(
        [0 * observed] + [o.observed * o.regression.form.follows for o in others], axis=0
    )
    compared = np.flatnonzero(helped & observed)
    compared = compared[np.argsort(channel.log_speed[compared], kind="stable")]
    edges = _BAND_EDGES if np.ptp(channel.log_speed) and len(compared) > 3000 else np.array([0, 1])
    speeds, best = [], []
    for rows in np.split(compared, (edges[1:-1] * len(compared)).astype(int)):
        if len(rows) < _LEAST_IN_BAND:
            continue
        rows = rows[:: -(-len(rows) // _ROWS_IN_BAND)]
        own = np.concatenate([emission.at(rows[r])[0][:n] for r, n in chunks(len(rows))])
        without = smoothed[rows] / np.maximum(np.exp(own - own.max(axis=1, keepdims=True)), 1e-9)
        exact = emission.take(rows).reading_density(
            without / without.sum(1, keepdims=True), cells, 0
        )
        density = emission.rounded(exact)
        held = [
            grids.at(grids.highest_cells(raised(density, p), _LEVEL), np.asarray(y[rows])).mean()
            for p in _POWERS
        ]
        speeds.append(np.median(channel.log_speed[rows]))
        best.append(np.interp(-_LEVEL, -np.array(held), np.log(_POWERS)))
    if not best:
        return np.ones(len(inputs))
    return np.where(helped & ~observed, np.exp(np.interp(channel.log_speed, speeds, best)), 1)
