"""Learning each channel's curve and noise, where the angles read have placed the state.

The state at each step is summed over a few weighted nodes, so a curve is not flattened by the
error in it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from circssm_jax.circular import grids
from circssm_jax.circular.angles import signed
from circssm_jax.filtering import terms
from circssm_jax.filtering.descent import ROUND, Outcome, Task, descend, minimise
from circssm_jax.filtering.engine import Filter, Sharing, Stretch
from circssm_jax.filtering.learn_dynamics import by_round
from circssm_jax.filtering.passes import Grid
from circssm_jax.filtering.terms import Piece, Terms

_BATCH, _ITERATIONS = 256, 400
_NODES = 6
_MOST_FACTORS = 6
_LEAST_TO_CALIBRATE, _MOST_TO_CALIBRATE = 200, 8000
_TRUSTS = 0.5 ** np.arange(6)
_BLURS = np.radians([0, 2, 4, 6, 8, 11, 15, 20, 30])
_LASTING = 10  # steps over which a shared error builds up after an angle's reading


class Nodes(NamedTuple):
    """At some steps, candidate states and their log weights, each (step, node)."""

    rows: np.ndarray
    states: np.ndarray
    log_weights: np.ndarray

    def take(self, places: Any) -> "Nodes":
        """Some of the steps."""
        return Nodes(*(values[places] for values in self))


def nodes_about(centre: np.ndarray, rows: np.ndarray, finest: float) -> Nodes:
    """A quadrature of the whole circle under a flat prior, crowded about each `centre`."""
    even = np.linspace(-1, 1, 41)[:-1] + 1 / 40
    stretch = np.arcsinh(np.pi / (3 * finest))
    offsets = 3 * finest * np.sinh(stretch * even)
    return Nodes(
        rows, centre[rows, None] + offsets, np.tile(np.log(np.cosh(stretch * even)), (len(rows), 1))
    )


def nodes_from(probabilities: np.ndarray, exact: np.ndarray) -> Nodes:
    """Quantiles of the state where it is well placed; or its value, where that is `exact`."""
    grid = grids.centres(probabilities.shape[1])
    mean = probabilities @ np.exp(1j * grid)
    rows = np.flatnonzero(np.abs(mean) > min(0.9, np.quantile(np.abs(mean), 0.98) - 1e-6))
    start = grids.cell_of(np.angle(mean[rows]) + np.pi, len(grid))[:, None]
    order = (start + np.arange(len(grid))) % len(grid)
    below = np.cumsum(np.take_along_axis(probabilities[rows], order, 1), axis=1)
    places = [(below < (node + 0.5) / _NODES).sum(axis=1) for node in range(_NODES)]
    states = grid[(start + np.transpose(places)) % len(grid)]
    states = np.where(np.isnan(exact[rows, None]), states, exact[rows, None])
    return Nodes(rows, states, np.zeros_like(states))


def _round(
    carry: tuple, batches: Any, schedule: Array, rate: Any, decay: Any, given: tuple
) -> tuple:
    grid, by_speed, weight = given

    def loss(values: tuple[Terms, ...], batch: tuple[tuple[Piece, ...], Array, Array]) -> Array:
        pieces, states, total = batch[0], batch[1].T, batch[2].T
        log_prior = jnp.zeros(())
        for piece, standard, speed in zip(pieces, values, by_speed, strict=True):
            regression = piece.readings.regression
            curve = piece.curve(terms.from_standard(standard, regression, speed), grid.cells)
            total += piece.readings.log_density(curve, states)
            log_prior += terms.log_prior(standard, regression)
        return -logsumexp(total, axis=0).mean() - weight * log_prior

    return descend(loss, carry, batches, schedule, rate, decay)


def learn_curves(
    groups: Sequence[Sequence[int]],
    stretch: Stretch,
    nodes: Nodes,
    by_speed: Sequence[bool],
    cells: int,
    rng: np.random.Generator,
) -> tuple[dict[int, Terms], list[Outcome]]:
    """The terms of the channels in these slots. Those in one group are fitted together."""

    def task_for(slots: Sequence[int]) -> Task:
        pieces = tuple(stretch.pieces[slot] for slot in slots)

        def draw() -> Any:
            own = nodes.take(rng.integers(len(nodes.rows), size=(ROUND, _BATCH)))
            return (
                by_round(pieces, tuple(p.take(own.rows) for p in pieces)),
                own.states,
                own.log_weights,
            )

        start = tuple(terms.blank(piece.readings.regression) for piece in pieces)
        speeds = tuple(np.asarray(by_speed[slot]) for slot in slots)
        given = Grid(cells), speeds, np.asarray(1 / len(nodes.rows))
        return Task(
            start, draw, given, *(jax.tree.map(lambda _, v=v: v, start) for v in (0.04, 0.0))
        )

    outcomes = minimise(_round, [*map(task_for, groups)], _ITERATIONS, "float64")
    learned = {
        slot: terms.on_host(
            terms.from_standard(standard, stretch.pieces[slot].readings.regression, by_speed[slot])
        )
        for slots, outcome in zip(groups, outcomes, strict=True)
        for slot, standard in zip(slots, outcome.values, strict=True)
    }
    return learned, outcomes


def common_factors(engine: Filter, stretch: Stretch, nodes: Nodes) -> np.ndarray | None:
    """(channel, factor): what the normal errors of the linear channels share."""
    forms = [piece.readings.regression.form for piece in stretch.pieces]
    slots = [slot for slot, form in enumerate(forms) if form.kind == "linear" and not form.heavy]
    if len(slots) < 2 or len(nodes.rows) < _LEAST_TO_CALIBRATE:
        return None
    nodes = nodes.take(slice(None, None, -(-len(nodes.rows) // _MOST_TO_CALIBRATE)))
    cell = grids.cell_of(nodes.states[:, _NODES // 2], engine.grid.cells)
    misfits = np.zeros((len(slots), len(cell)))
    for own, slot in zip(misfits, slots, strict=True):
        _, y, observed = stretch.pieces[slot].readings
        for places, _ in engine.chunks(len(cell)):
            rows = nodes.rows[places]
            mean = engine.emission(slot, stretch.pieces[slot].take(rows))[1][
                np.arange(len(rows)), cell[places]
            ]
            own[places] = observed[rows] * (y[rows] - mean)
    misfits /= np.sqrt((misfits**2).sum(axis=1, keepdims=True)) + 1e-12
    sizes, axes = np.linalg.eigh(0.98 * misfits @ misfits.T + 0.02 * np.eye(len(slots)))
    count = min(len(slots) - 1, _MOST_FACTORS)
    loadings = np.zeros((len(forms), count))
    loadings[slots] = axes[:, -count:] * np.sqrt(sizes[-count:] - sizes[:-count].mean())
    return loadings


def blurred(probabilities: np.ndarray, variance: Any) -> np.ndarray:
    """The probabilities of the state plus a heavy-tailed error of about this variance."""
    cells = probabilities.shape[1]
    decay = np.reshape(variance, (-1, 1)) * np.arange(cells // 2 + 1) ** 2
    spectrum = np.fft.rfft(probabilities) * (0.9 * np.exp(-0.5 * decay) + 0.1 * np.exp(-3 * decay))
    wider = np.where(
        np.reshape(variance, (-1, 1)) > 0, np.fft.irfft(spectrum, cells), probabilities
    )
    wider = np.maximum(wider, 0)
    return wider / wider.sum(axis=1, keepdims=True)


def shared_variance(sharing: Sharing, away: np.ndarray) -> np.ndarray:
    """The variance of the shared error, this many steps from an angle's reading."""
    return np.minimum(sharing.blur**2 * -np.expm1(-away / _LASTING) + sharing.drift * away, 10)


def calibrate(
    engine: Filter,
    stretch: Stretch,
    nodes: Nodes,
    slots: Sequence[int],
    by_speed: Sequence[bool],
    rng: np.random.Generator,
) -> Sharing:
    """How far to trust the linear and count channels, judged by hiding the angles.

    Each half of the well-placed steps is decoded with curves learned from the other half.
    """
    sharing = engine.sharing
    if len(nodes.rows) < _LEAST_TO_CALIBRATE:
        return sharing
    halves = np.array_split(np.arange(len(nodes.rows)), 2)
    first = max(nodes.rows[halves[1][0]] - _MOST_TO_CALIBRATE // 2, 0)
    rows = np.arange(first, min(first + _MOST_TO_CALIBRATE, nodes.rows[-1] + 1))
    scored = nodes.take((nodes.rows >= rows[0]) & (nodes.rows <= rows[-1]))
    truth, part = scored.states[:, _NODES // 2], stretch.take(rows)

    def log_likelihoods(own: Filter) -> np.ndarray:
        total = np.concatenate(
            [own.log_likelihoods(part, r)[1][:n] for r, n in own.chunks(len(rows))]
        )
        return total - total.max(axis=1, keepdims=True)

    def decoded(total: np.ndarray, trust: float) -> np.ndarray:
        return engine.smooth(part, np.exp(trust * total))[scored.rows - first]

    each = []
    for half in halves:
        learned, _ = learn_curves(
            [[slot] for slot in slots], stretch, nodes.take(half), by_speed, engine.grid.cells, rng
        )
        own = tuple(learned.get(slot, old) for slot, old in enumerate(engine.terms))
        each.append(log_likelihoods(replace(engine, terms=own)))
    held_out = np.where((rows < nodes.rows[halves[1][0]])[:, None], each[1], each[0])
    scores = {
        (trust, blur): np.log(grids.at(blurred(probabilities, blur**2), truth) + 1e-6).mean()
        for trust in _TRUSTS
        for probabilities in [decoded(held_out, trust)]
        for blur in _BLURS
    }
    trust, blur = max(scores, key=scores.__getitem__)

    # Four stretches cannot tell slow drift from chance, so all of it is taken for a random walk.
    means = decoded(log_likelihoods(engine), trust) @ np.exp(1j * grids.centres(engine.grid.cells))
    errors = np.abs(means) * np.exp(1j * (np.angle(means) - truth))
    levels = np.angle([own.sum() for own in np.array_split(errors, 4)])
    drift = 1.5 * float(np.mean(signed(np.diff(levels)) ** 2) / (np.ptp(scored.rows) / 4))
    return sharing._replace(trust=float(trust), blur=float(blur), drift=drift)
