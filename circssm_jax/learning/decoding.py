"""Learning the error that linear and count channels share, by decoding states that are known."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from circssm_jax.circular import grids
from circssm_jax.circular.angles import signed
from circssm_jax.filtering import hmm
from circssm_jax.learning.curves import NODES, Nodes, learn_curves
from circssm_jax.tracker.grid_model import FilterInputs, GridModel
from circssm_jax.tracker.shared_error import SharedError, blurred

_MOST_FACTORS = 6
_LEAST_TO_CALIBRATE, _MOST_TO_CALIBRATE = 200, 8000
_TEMPERINGS = 0.5 ** np.arange(6)
_BLURS = np.radians([0, 2, 4, 6, 8, 11, 15, 20, 30])


def common_factors(trained: GridModel, inputs: FilterInputs, nodes: Nodes) -> np.ndarray | None:
    """(channel, factor): what the normal errors of the linear channels share."""
    forms = [channel.readings.regression.form for channel in inputs.channels]
    slots = [slot for slot, form in enumerate(forms) if form.kind == "linear" and not form.heavy]
    if len(slots) < 2 or len(nodes.rows) < _LEAST_TO_CALIBRATE:
        return None
    nodes = nodes.take(slice(None, None, -(-len(nodes.rows) // _MOST_TO_CALIBRATE)))
    cell = grids.cell_of(nodes.states[:, NODES // 2], trained.grid.cells)
    misfits = np.zeros((len(slots), len(cell)))
    for own, slot in zip(misfits, slots, strict=True):
        _, y, observed = inputs.channels[slot].readings
        for places, _ in hmm.chunks(len(cell)):
            rows = nodes.rows[places]
            mean = trained.emission(inputs, slot).at(rows)[1][np.arange(len(rows)), cell[places]]
            own[places] = observed[rows] * (y[rows] - mean)
    misfits /= np.sqrt((misfits**2).sum(axis=1, keepdims=True)) + 1e-12
    sizes, axes = np.linalg.eigh(0.98 * misfits @ misfits.T + 0.02 * np.eye(len(slots)))
    count = min(len(slots) - 1, _MOST_FACTORS)
    loadings = np.zeros((len(forms), count))
    loadings[slots] = axes[:, -count:] * np.sqrt(sizes[-count:] - sizes[:-count].mean())
    return loadings


def calibrate(
    trained: GridModel,
    inputs: FilterInputs,
    nodes: Nodes,
    slots: Sequence[int],
    by_speed: Sequence[bool],
    rng: np.random.Generator,
) -> SharedError:
    """How far to trust the linear and count channels, judged by hiding the angles.

    Each half of the well-placed steps is decoded with curves learned from the other half.
    """
    shared = trained.shared
    if len(nodes.rows) < _LEAST_TO_CALIBRATE:
        return shared
    halves = np.array_split(np.arange(len(nodes.rows)), 2)
    first = max(nodes.rows[halves[1][0]] - _MOST_TO_CALIBRATE // 2, 0)
    rows = np.arange(first, min(first + _MOST_TO_CALIBRATE, nodes.rows[-1] + 1))
    scored = nodes.take((nodes.rows >= rows[0]) & (nodes.rows <= rows[-1]))
    truth, part = scored.states[:, NODES // 2], inputs.take(rows)

    def log_likelihoods(own: GridModel) -> np.ndarray:
        total = np.concatenate(
            [own.log_likelihoods(part, r)[1][:n] for r, n in hmm.chunks(len(rows))]
        )
        return total - total.max(axis=1, keepdims=True)

    def decoded(total: np.ndarray, tempering: float) -> np.ndarray:
        return hmm.smoothed(trained.chain(part).given(np.exp(tempering * total)))[
            scored.rows - first
        ]

    each = []
    for half in halves:
        learned, _ = learn_curves(
            [[slot] for slot in slots], inputs, nodes.take(half), by_speed, trained.grid.cells, rng
        )
        own = tuple(learned.get(slot, old) for slot, old in enumerate(trained.coefficients))
        each.append(log_likelihoods(replace(trained, coefficients=own)))
    held_out = np.where((rows < nodes.rows[halves[1][0]])[:, None], each[1], each[0])
    scores = {
        (tempering, blur): np.log(grids.at(blurred(probabilities, blur**2), truth) + 1e-6).mean()
        for tempering in _TEMPERINGS
        for probabilities in [decoded(held_out, tempering)]
        for blur in _BLURS
    }
    tempering, blur = max(scores, key=scores.__getitem__)

    # Four parts cannot tell slow drift from chance, so all of it is taken for a random walk.
    means = decoded(log_likelihoods(trained), tempering) @ np.exp(
        1j * grids.centres(trained.grid.cells)
    )
    errors = np.abs(means) * np.exp(1j * (np.angle(means) - truth))
    levels = np.angle([own.sum() for own in np.array_split(errors, 4)])
    drift = 1.5 * float(np.mean(signed(np.diff(levels)) ** 2) / (np.ptp(scored.rows) / 4))
    return shared._replace(tempering=float(tempering), sd=float(blur), drift=drift)
