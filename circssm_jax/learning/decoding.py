"""Learning the error that linear and count channels share, by decoding states that are known."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from circssm_jax.circular import grids
from circssm_jax.circular.angles import signed
from circssm_jax.filtering import hmm
from circssm_jax.learning.curves import NODES, Nodes, learn_curves
from circssm_jax.sensors.angle_walk import peaks
from circssm_jax.tracker.grid_model import FilterInputs, GridModel
from circssm_jax.tracker.shared_error import SharedError, blurred

_MOST_FACTORS = 6
_LEAST_TO_CALIBRATE, _MOST_TO_CALIBRATE = 200, 8000
_TEMPERINGS = 2.0 ** np.arange(3, -6, -1)
_BLURS = np.radians([0, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 11, 15, 20, 30])
_SECTORS, _SIGNIFICANT = 24, 1.5
_LEVEL, _AIM, _NEAR_ENOUGH = 0.9, 0.91, 0.015  # later rows are a little harder than held-out ones
_SCORED = 1500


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


def width(trained: GridModel, inputs: FilterInputs, nodes: Nodes) -> float:
    """The usual sd that one step's linear and count readings leave in the state."""
    rows = nodes.rows[np.linspace(0, len(nodes.rows) - 1, 512).astype(int)]
    total = trained.log_likelihoods(inputs, rows)[1]
    return float(np.median(peaks(np.exp(total - total.max(axis=1, keepdims=True)))[1]) ** 0.5)


def calibrate(
    trained: GridModel,
    inputs: FilterInputs,
    nodes: Nodes,
    slots: Sequence[int],
    by_speed: Sequence[bool],
    rng: np.random.Generator,
) -> SharedError:
    """How far to trust the linear and count channels, judged by hiding the angles.

    Each of two folds of the well-placed steps is decoded with curves learned from the other.
    """
    shared = trained.shared
    if len(nodes.rows) < _LEAST_TO_CALIBRATE:
        return shared
    first = max(nodes.rows[len(nodes.rows) // 2] - _MOST_TO_CALIBRATE // 2, 0)
    rows = np.arange(first, min(first + _MOST_TO_CALIBRATE, nodes.rows[-1] + 1))
    scored = nodes.take((nodes.rows >= rows[0]) & (nodes.rows <= rows[-1]))
    block = _block(scored.rows - first, scored.states[:, NODES // 2], len(rows))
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
    for fold in (0, 1):
        half = (nodes.rows - first) // block % 2 == fold
        half = half if half.any() else ~half
        learned, _ = learn_curves(
            [[slot] for slot in slots], inputs, nodes.take(half), by_speed, trained.grid.cells, rng
        )
        own = tuple(learned.get(slot, old) for slot, old in enumerate(trained.coefficients))
        each.append(log_likelihoods(replace(trained, coefficients=own)))
    held_out = np.where(((rows - first) // block % 2 == 0)[:, None], each[1], each[0])
    some, ranks = slice(None, None, len(truth) // _SCORED + 1), {}
    for tempering in _TEMPERINGS:
        probabilities = decoded(held_out, tempering)[some]
        for blur in _BLURS:
            ranks[tempering, blur] = _rank(blurred(probabilities, blur**2), truth[some])
    tempering, blur = max(ranks, key=ranks.__getitem__)
    means = decoded(log_likelihoods(trained), tempering) @ np.exp(
        1j * grids.centres(trained.grid.cells)
    )
    drift = _drift(np.abs(means) * np.exp(1j * (np.angle(means) - truth)), np.ptp(scored.rows))
    return shared._replace(tempering=float(tempering), sd=float(blur), drift=drift)


def _block(rows: np.ndarray, states: np.ndarray, count: int) -> int:
    """The steps that the folds take in turn: as many as leave each a fair share of every sector."""
    sectors = grids.cell_of(states, _SECTORS)
    for blocks in (2, 4, 8, 16):
        block = -(-count // blocks)
        share = (np.bincount(sectors, rows // block % 2) / np.bincount(sectors).clip(1))[sectors]
        if np.mean(np.abs(share - 0.5) > 0.35) < 0.05:
            break
    return block


def _rank(probabilities: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """Regions that cover as they should come first, and among those the best log score."""
    density = grids.refined(probabilities, max(probabilities.shape[1], 360))
    at_truth = grids.at(density, truth)
    above = np.where(density > at_truth[:, None], density, 0).sum(axis=1) / density.sum(axis=1)
    miss = abs(np.mean(above < _LEVEL) - _AIM)
    return -max(miss, _NEAR_ENOUGH), np.log(at_truth + 1e-4).mean()


def _drift(errors: np.ndarray, steps: int) -> float:
    """The variance that the mean error gains with each step, beyond what chance would show."""
    parts = np.array([own.sum() for own in np.array_split(errors, 16)]).reshape(4, 4)
    levels = np.angle(parts.sum(axis=1))
    chance = np.mean(signed(np.diff(np.angle(parts))) ** 2) / 4
    return 1.5 * float(
        max(np.mean(signed(np.diff(levels)) ** 2) - _SIGNIFICANT * chance, 0) / (steps / 4)
    )
