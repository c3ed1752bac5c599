"""Smoothing one sensor's hidden state, given what the other sensors make the angle."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import softmax

from circssm_jax import recursions
from circssm_jax.circular.angles import TAU, signed
from circssm_jax.filtering.passes import Grid
from circssm_jax.running.batch import call, prepare
from circssm_jax.sensors import hidden_state, robust
from circssm_jax.sensors.angle_walk import reading_fit
from circssm_jax.sensors.hidden_state import Rates
from circssm_jax.tuned import WILD_READINGS

BLOCKS, _ROWS = 256, 4096  # in a compiled call
_LOWEST = -25.0  # however many rows a block has, it rules out no state
_FLOOR = 1e-25  # keeps every hidden state reachable in single precision
_FAINT = 0.01
_MARGIN = 12  # rows searched beyond those in which a jump seemed to lie


class Testimony(NamedTuple):
    """At each step, what bears on one sensor."""

    residuals: Any  # its reading less the others' angle; 0 if either is missing
    sizes: Any
    witnessed: Any  # the probability that the others' angle is sound, and both are there
    stillness: Any
    still: Any


class Trajectory(NamedTuple):
    """At each step, the probabilities of a sensor's states and changes, given every reading."""

    working: np.ndarray
    frozen: np.ndarray
    jumped: np.ndarray  # since the step before
    offset: np.ndarray  # the likeliest
    sd: np.ndarray  # of that, as far as it may be drifting


class Jump(NamedTuple):
    """From step `at` on, an offset is greater by `size`. It may have come at any of `rows`."""

    at: int
    size: float
    rows: np.ndarray
    chances: np.ndarray  # of each of those
    probability: float = 1.0  # that there was one, and that it was this sensor's


def _likelihoods(grid: Grid, seen: Testimony, tempering: Array) -> Array:
    """(block, health, 1, cell), from evidence over (block, row)."""
    witnessed = seen.witnessed[..., None]
    fit = witnessed * reading_fit(seen.residuals, seen.sizes, grid.cells) + 1 - witnessed
    total = hidden_state.log_likelihoods(fit, tempering, seen.stillness, seen.still).sum(axis=1)
    return jnp.exp(jnp.maximum(total - total.max(axis=(1, 2, 3), keepdims=True), _LOWEST))


def _normalised(values: Array) -> Array:
    return values / values.sum() + _FLOOR


def _filter(start: Array, likelihoods: Array, rates: Rates) -> tuple[Array, Array]:
    def step(belief: Array, likelihood: Array) -> tuple[Array, Array]:
        switched = hidden_state.switch(rates, belief)
        return _normalised(hidden_state.spread(rates, switched) * likelihood), switched

    return jax.lax.scan(step, start, likelihoods)


def _forward(grid: Grid, start: Array, seen: Testimony, rates: Rates, tempering: Array) -> Array:
    return _filter(start, _likelihoods(grid, seen, tempering), rates)[0]


def _backward(
    grid: Grid, start: Array, seen: Testimony, rates: Rates, tempering: Array, later: Array
) -> tuple[Array, Array]:
    """The likelihood of these rows and all later; and their `Trajectory`, filtering them afresh."""
    likelihoods = _likelihoods(grid, seen, tempering)
    before = _filter(start, likelihoods, rates)[1]

    def step(later: Array, likelihood: Array) -> tuple[Array, Array]:
        after = _normalised(later * likelihood)
        return hidden_state.switch(
            rates, hidden_state.spread(rates, after, True), backward=True
        ), after

    earlier, after = jax.lax.scan(step, later, likelihoods, reverse=True)
    joint = hidden_state.spread(rates, before) * after
    total = joint.sum(axis=(1, 2, 3))
    jumped = rates.jump * (before.mean(axis=-1) * after.sum(axis=-1)).sum(axis=(1, 2)) / total
    working, _, frozen = joint.sum(axis=(2, 3)).T / total
    offset, variance = hidden_state.likeliest_offset(joint)
    # Within a cell the grid says nothing, which matters only while the offset moves.
    unresolved, drifting = (TAU / grid.cells / 2) ** 2, joint[:, :, 1:].sum(axis=(1, 2, 3)) / total
    sd = jnp.sqrt(jnp.maximum(variance - unresolved, 0) + drifting * unresolved)
    return earlier, jnp.stack([working, frozen, jumped, offset, sd])


def _in_parts(seen: Testimony, *shape: int) -> list[Testimony]:
    """Padded with rows that say nothing."""
    more, nothing = -len(seen.residuals) % math.prod(shape), Testimony(0, 1, 0, 1, 0)
    padded = (
        np.append(own, np.full(more, blank)) for own, blank in zip(seen, nothing, strict=True)
    )
    return [
        Testimony(*own)
        for own in np.stack([*padded], dtype="f").reshape(5, -1, *shape).swapaxes(0, 1)
    ]


def _health_pass(
    first: Array, changes: Array, seen: Testimony, tempering: Array
) -> tuple[Array, Array]:
    likelihoods = _likelihoods(Grid(1), seen, tempering)[..., 0]
    return recursions.forward_weights(first, likelihoods * changes, parallel=False), likelihoods[
        ..., 0
    ]


def health(seen: Testimony, rates: Rates, tempering: float) -> np.ndarray:
    """(step, health): its probabilities row by row, from residuals without the offset."""
    passes, count = [], len(seen.residuals)
    usual = hidden_state.first_belief(rates, np.ones(1)).sum(axis=(1, 2))
    for way, changes, start in ((1, rates.health, usual), (-1, rates.health.T, 0 * usual + 1)):
        parts = []
        for part in _in_parts(Testimony(*(values[::way] for values in seen)), _ROWS, 1):
            parts.append(
                call(_health_pass, start, changes, part, np.float32(tempering), precision="float32")
            )
            start = parts[-1][0][-1]
        passes.append(np.concatenate(parts, axis=1)[:, :count][:, ::way].astype(float))
    (forward, likelihoods), (backward, _) = passes
    joint = forward * backward / likelihoods
    return joint / joint.sum(axis=1, keepdims=True)


def smooth(seen: Testimony, rates: Rates, tempering: float, cells: int, block: int) -> Trajectory:
    """Forward and backward, with `rates` for a step of `block` rows, as an offset changes slowly.

    Only the beliefs between compiled calls are kept.
    """
    count, given = len(seen.residuals), (rates, np.float32(tempering))
    parts = _in_parts(seen, BLOCKS, block)
    starts = [hidden_state.first_belief(rates, np.full(cells, 1 / cells))]
    prepare(_backward, (Grid(cells), starts[0], parts[0], *given, starts[0]), "float32")
    for part in parts[:-1]:
        starts.append(call(_forward, Grid(cells), starts[-1], part, *given, precision="float32"))
    later, histories = np.ones_like(starts[0]), []
    for start, part in zip(starts[::-1], parts[::-1], strict=True):
        later, own = call(_backward, Grid(cells), start, part, *given, later, precision="float32")
        histories.append(own)
    whole = Trajectory(
        *np.concatenate(histories[::-1], axis=1).repeat(block, 1)[:, :count].astype(float)
    )
    return whole._replace(jumped=whole.jumped / block)


def _span(jumped: np.ndarray, at: int) -> tuple[int, int]:
    """The rows about `at` over which one jump's probability is spread."""
    quiet = np.flatnonzero(jumped < _FAINT * jumped[at])
    place = np.searchsorted(quiet, at)
    low, high = (
        quiet[place - 1] if place else 0,
        quiet[place] if place < len(quiet) else len(jumped),
    )
    return max(low - _MARGIN, 0), high + _MARGIN


def stretches(seen: Testimony, history: Trajectory) -> tuple[float, np.ndarray, list[Jump]]:
    """The first offset, its drift, and its jumps: one wherever their count passes a half."""
    totals = np.cumsum(history.jumped)
    firsts = np.unique(np.searchsorted(totals, np.arange(0.5, totals[-1])))
    sound = seen.witnessed * history.working > 0.5
    moves = signed(np.diff(history.offset, prepend=history.offset[0]))
    spans = {at: _span(history.jumped, at) for at in firsts}
    for low, high in spans.values():
        moves[low:high] = 0
    drift = np.cumsum(moves)
    values = signed(seen.residuals - drift)
    # A stretch with no sound reading is no stretch, and its jump belongs to the next.
    counts = np.add.reduceat(sound, np.append(0, firsts[firsts > 0])) > 0
    firsts = np.append(0, firsts[firsts > 0])[counts][1:]
    edges = np.r_[0, firsts, len(values)]
    levels = [
        np.nan_to_num(robust.centre(values[a:b][sound[a:b]])) for a, b in itertools.pairwise(edges)
    ]
    jumps = []
    for place, at in enumerate(firsts):
        low, high = spans[at]
        earliest, latest = (edges[place] + at) // 2 + 1, (at + edges[place + 2] + 1) // 2
        rows = np.arange(min(max(low, earliest), at), max(min(high, latest), at + 1))
        # Tempering blurs the time of a jump, which the plain likelihood then sharpens.
        old, new = (
            seen.witnessed[rows]
            * (robust.student(signed(values[rows] - level), seen.sizes[rows]) + WILD_READINGS)
            + 1
            - seen.witnessed[rows]
            for level in levels[place : place + 2]
        )
        gains = np.log(new / old) * (1 - history.frozen[rows])
        chances = softmax(gains - np.cumsum(gains))
        size = float(signed(levels[place + 1] - levels[place]))
        existence = min(history.jumped[rows].sum() / 0.96, 1)
        best = np.flatnonzero(chances > 0.999 * chances.max())[-1]
        jumps.append(Jump(int(rows[best]), size, rows, chances, float(existence)))
    return float(levels[0]), drift, jumps
