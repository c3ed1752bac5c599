"""Smoothing one sensor's hidden state, given what the other sensors make the angle."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import softmax

from circssm_jax.circular.angles import TAU, signed
from circssm_jax.filtering.passes import Grid
from circssm_jax.running.batch import call
from circssm_jax.sensors import hidden_state, robust
from circssm_jax.sensors.angle_walk import reading_fit
from circssm_jax.sensors.hidden_state import ASTRAY, FROZEN, Rates
from circssm_jax.tuned import WILD_READINGS

_ROWS = 512
_FLOOR = 1e-25  # keeps every hidden state reachable in single precision
_MARGIN = 6  # rows searched beyond those in which a jump seemed to lie


class Evidence(NamedTuple):
    """At each step, what bears on one sensor."""

    residuals: Any  # its reading less the others' angle; 0 if either is missing
    sizes: Any
    witnessed: Any  # the probability that the others' angle is sound, and both are there
    stillness: Any
    still: Any


class History(NamedTuple):
    """At each step, the probabilities of a sensor's states and changes, given every reading."""

    astray: np.ndarray
    frozen: np.ndarray
    drifting: np.ndarray
    jumped: np.ndarray  # since the step before
    drift: np.ndarray  # its expected move since then, in radians


class Jump(NamedTuple):
    """From step `at` on, an offset is greater by `size`. It may have come at any of `rows`."""

    at: int
    size: float
    rows: np.ndarray
    chances: np.ndarray  # of each of those
    probability: float = 1.0  # that there was one, and that it was this sensor's


def _likelihoods(grid: Grid, seen: Evidence, tempering: Array) -> Array:
    witnessed = seen.witnessed[:, None]
    fit = witnessed * reading_fit(seen.residuals, seen.sizes, grid.cells) + 1 - witnessed
    return hidden_state.likelihoods(fit, tempering, seen.stillness, seen.still)


def _normalised(values: Array) -> Array:
    return values / values.sum() + _FLOOR


def _filter(start: Array, likelihoods: Array, rates: Rates) -> tuple[Array, Array]:
    def step(belief: Array, likelihood: Array) -> tuple[Array, Array]:
        switched = hidden_state.switch(rates, belief)
        return _normalised(hidden_state.spread(rates, switched) * likelihood), switched

    return jax.lax.scan(step, start, likelihoods)


def _forward(grid: Grid, start: Array, seen: Evidence, rates: Rates, tempering: Array) -> Array:
    return _filter(start, _likelihoods(grid, seen, tempering), rates)[0]


def _backward(
    grid: Grid, start: Array, seen: Evidence, rates: Rates, tempering: Array, later: Array
) -> tuple[Array, Array]:
    """The likelihood of these rows and all later; and their `History`, filtering them afresh."""
    likelihoods = _likelihoods(grid, seen, tempering)
    before = _filter(start, likelihoods, rates)[1]

    def step(later: Array, likelihood: Array) -> tuple[Array, Array]:
        after = _normalised(later * likelihood)
        return hidden_state.switch(rates, hidden_state.spread(rates, after), backward=True), after

    earlier, after = jax.lax.scan(step, later, likelihoods, reverse=True)
    stayed, up, down = ((jnp.roll(before, k, -1) * after).sum(axis=-1) for k in (0, 1, -1))
    move = rates.move * jnp.arange(2)
    jumped = rates.jump * before.mean(axis=-1) * after.sum(axis=-1)
    joint = (1 - rates.jump) * (stayed + move * (up + down - 2 * stayed)) + jumped
    drift = (move * (up - down)).sum(axis=(1, 2)) * (TAU / grid.cells)
    parts = [joint[:, ASTRAY].sum(1), joint[:, FROZEN].sum(1), joint[..., 1].sum(1), jumped.sum((1, 2))]
    return earlier, jnp.stack([*parts, drift]) / joint.sum(axis=(1, 2))


def smooth(seen: Evidence, rates: Rates, tempering: float, cells: int) -> History:
    """Forward and backward through all rows. Only the beliefs between chunks are kept."""
    count, given = len(seen.residuals), (rates, np.float32(tempering))
    nothing = Evidence(0, 1, 0, 1, False)
    padded = [np.append(own, np.full(-count % _ROWS, blank)) for own, blank in zip(seen, nothing, strict=True)]
    padded = [own.astype(bool if own.dtype == bool else np.float32).reshape(-1, _ROWS) for own in padded]
    parts = [Evidence(*own) for own in zip(*padded, strict=True)]
    starts = [hidden_state.first_belief(rates, np.full(cells, 1 / cells))]
    for part in parts[:-1]:
        starts.append(call(_forward, Grid(cells), starts[-1], part, *given, precision="float32"))
    later, histories = np.ones_like(starts[0]), []
    for start, part in zip(starts[::-1], parts[::-1], strict=True):
        later, own = call(_backward, Grid(cells), start, part, *given, later, precision="float32")
        histories.append(own)
    return History(*np.concatenate(histories[::-1], axis=1)[:, :count].astype(float))


def stretches(seen: Evidence, history: History) -> tuple[float, list[Jump]]:
    """The first offset and its jumps, apart from drift: one wherever their count passes a half."""
    totals = np.cumsum(history.jumped)
    firsts = np.unique(np.searchsorted(totals, np.arange(0.5, totals[-1])))
    sound = seen.witnessed * (1 - history.astray - history.frozen) > 0.5
    values = signed(seen.residuals - np.cumsum(history.drift))
    # A stretch with no sound reading is no stretch, and its jump belongs to the next.
    counts = np.add.reduceat(sound, np.append(0, firsts[firsts > 0])) > 0
    firsts = np.append(0, firsts[firsts > 0])[counts][1:]
    edges = np.r_[0, firsts, len(values)]
    levels = [np.nan_to_num(robust.centre(values[a:b][sound[a:b]])) for a, b in itertools.pairwise(edges)]
    jumps = []
    for place, at in enumerate(firsts):
        low, high = np.searchsorted(totals, np.round(totals[at] - 0.001) + np.array([-0.98, -0.02]))
        earliest, latest = (edges[place] + at) // 2 + 1, (at + edges[place + 2] + 1) // 2
        rows = np.arange(min(max(low - _MARGIN, earliest), at), max(min(high + _MARGIN, latest), at + 1))
        # Tempering blurs the time of a jump, which the plain likelihood then sharpens.
        old, new = (
            seen.witnessed[rows] * (robust.student(signed(values[rows] - level), seen.sizes[rows]) + WILD_READINGS)
            + 1 - seen.witnessed[rows]
            for level in levels[place : place + 2]
        )
        gains = np.log(new / old) * (1 - history.frozen[rows])
        chances = softmax(gains - np.cumsum(gains))
        size = float(signed(levels[place + 1] - levels[place]))
        existence = min(history.jumped[rows].sum() / 0.96, 1)
        best = np.flatnonzero(chances > 0.999 * chances.max())[-1]
        jumps.append(Jump(int(rows[best]), size, rows, chances, float(existence)))
    return float(levels[0]), jumps
