"""`Filter`: a trained model, run over a stretch of steps a chunk at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from circssm_jax.circular import grids
from circssm_jax.circular.angles import TAU, wrap
from circssm_jax.filtering import cycles, memory, passes
from circssm_jax.filtering.cycles import Cycles
from circssm_jax.filtering.habits import Surroundings, Weights
from circssm_jax.filtering.memory import Context, Memory
from circssm_jax.filtering.passes import Dynamics, Grid
from circssm_jax.filtering.terms import Piece, Terms, interchangeable, take
from circssm_jax.model.channels import lay_channel
from circssm_jax.model.problem import rough_states
from circssm_jax.model.regression import Regression, lay_regression, log_speed
from circssm_jax.model.sensors import Fault
from circssm_jax.model.specification import Model
from circssm_jax.model.timeline import Timeline
from circssm_jax.running.batch import call

SHORT, _LONG = 8, 512
"""The steps in a compiled call: few for an update or a forecast, and many otherwise."""

_MATRIX_VALUES = 3_000_000
_FURTHEST_FEATURE = 6


@dataclass(frozen=True, eq=False)
class Stretch:
    """Some steps as the filter sees them. Readings have their sensors' levels taken off."""

    pieces: tuple[Piece, ...]
    evolution: Regression
    context: Context | None  # with one row more, for the step after the last
    waves: np.ndarray | None

    def __len__(self) -> int:
        return len(self.evolution.times)

    @property
    def anchored(self) -> np.ndarray:
        """Which steps have a reading that shows the angle directly."""
        seen = (one.observed & one.regression.form.follows for one, _ in self.pieces)
        return np.any(list(seen), axis=0)

    def take(self, rows: np.ndarray) -> "Stretch":
        """These consecutive steps alone."""
        return Stretch(
            tuple(piece.take(rows) for piece in self.pieces),
            take(self.evolution, rows),
            self.context and self.context.take(np.append(rows, rows[-1] + 1)),
            None if self.waves is None else self.waves[rows],
        )


class Sharing(NamedTuple):
    """Error that lasts, or that the linear and count channels share.

    Attributes:
        trust: the power to which their likelihood is raised.
        loadings: (channel, factor): what the linear channels' errors have in common.
        blur: the sd of an error in the angle that they all make, far from any angle's reading.
        drift: the variance that this error gains with each step from such a reading.
    """

    trust: float = 1.0
    loadings: np.ndarray | None = None
    blur: float = 0.0
    drift: float = 0.0


@dataclass(frozen=True, eq=False)
class Filter:
    """A model with values for its coefficients.

    Attributes:
        terms: each channel's, then the evolution's.
        members: the habits' networks, if the model has habits.
        standards: the mean and sd of each of their features, and the `usual_turn` of a step.
    """

    model: Model
    rounding: float
    grid: Grid
    cycles: Cycles
    timezone: str | None
    terms: tuple[Terms, ...] = ()
    members: Weights | None = None
    standards: Mapping[str, np.ndarray] = field(default_factory=dict)
    sharing: Sharing = field(default_factory=Sharing)

    def pieces(self, timeline: Timeline, levels: Mapping[str, Any]) -> tuple[Piece, ...]:
        """Each channel over the timeline."""
        faults = [event for event in self.model.events or () if isinstance(event, Fault)]
        laid = []
        for slot, channel in enumerate(self.model.readers(timeline.name)):
            width = self.rounding if channel.name == timeline.name else float(channel.rounding)
            regression, y, observed = one = lay_channel(channel, slot, timeline, width, faults)
            y = y - levels.get(channel.name, 0.0)
            one = one._replace(regression=interchangeable(regression), y=y, observed=observed)
            laid.append(Piece(one, log_speed(timeline)))  # type: ignore[arg-type]
        return tuple(laid)

    def waves(self, timeline: Timeline) -> np.ndarray:
        """The cycles at each step."""
        return cycles.waves(*cycles.phases_of(self.cycles, timeline, self.timezone), len(timeline))

    def lay(
        self, timeline: Timeline, levels: Mapping[str, Any], before: Memory | None, skip: int = 0
    ) -> tuple[Stretch, Memory]:
        """The timeline without its first `skip` steps, which `before` has seen; and the memory."""
        rows = slice(skip, None)
        pieces = tuple(piece.take(rows) for piece in self.pieces(timeline, levels))
        evolution = take(interchangeable(lay_regression(self.model.evolution, timeline)), rows)
        if self.model.habits is None:
            return Stretch(pieces, evolution, None, None), {}
        short, year = cycles.phases_of(self.cycles, timeline, self.timezone)
        short, year = [phase[rows] for phase in short], None if year is None else year[rows]
        vanes = [one.readings for one in pieces if one.readings.regression.form.kind == "angle"]
        angles = rough_states(tuple(vanes)) if vanes else np.full(len(evolution.times), np.nan)
        turn = float(self.standards["usual_turn"][0])
        context, after = memory.remember(before, angles, timeline.speed[rows], short, year, turn)
        return Stretch(pieces, evolution, context, cycles.waves(short, year, len(angles))), after

    def lay_ahead(self, timeline: Timeline, before: Memory) -> Stretch:
        """The steps after a timeline's first, at which nothing is read."""
        rows = slice(1, None)
        pieces = tuple(piece.take(rows) for piece in self.pieces(timeline, {}))
        evolution = take(interchangeable(lay_regression(self.model.evolution, timeline)), rows)
        if self.model.habits is None:
            return Stretch(pieces, evolution, None, None)
        steps = np.arange(len(timeline))
        context = memory.ahead(memory.next_context(before), 0 * steps, steps)
        return Stretch(pieces, evolution, context, self.waves(timeline)[rows])

    def standardised(self, context: Context) -> Context:
        """The context with its features on the scale that the networks learned."""
        features = (context.features - self.standards["mean"]) / self.standards["sd"]
        return context._replace(features=features.clip(-_FURTHEST_FEATURE, _FURTHEST_FEATURE))

    def dynamics(
        self, stretch: Stretch, rows: np.ndarray, context: Context | None = None
    ) -> Dynamics:
        """What moves the state into these steps, given their own context or another."""
        evolution = take(stretch.evolution, rows)
        if stretch.context is None or stretch.waves is None:
            return Dynamics(evolution, self.terms[-1])
        context = self.standardised(context or stretch.context.take(rows))
        around = Surroundings(context, stretch.waves[rows], evolution.span)
        return Dynamics(evolution, self.terms[-1], self.members, around)

    def chunks(self, count: int) -> Iterator[tuple[np.ndarray, int]]:
        """Rows for each compiled call, padded with their last; and how many of them are real."""
        size = SHORT if count <= 4 * SHORT else _LONG
        if self.grid.parallel or not (self.model.habits or self.model.evolution.is_random_walk):
            size = min(size, max(_MATRIX_VALUES // self.grid.cells**2, SHORT))
        for first in range(0, count, size):
            yield np.minimum(first + np.arange(size), count - 1), min(size, count - first)

    def emission(self, slot: int, piece: Piece) -> tuple[np.ndarray, np.ndarray]:
        """`passes.emission` of the channel in `slot`."""
        return call(passes.emission, Grid(self.grid.cells), piece, self.terms[slot])

    def log_likelihoods(self, stretch: Stretch, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(step, cell): the log density of the angles read, and that of the other readings."""
        angles, others = np.zeros((2, len(rows), self.grid.cells))
        loadings, misfits, seen = self.sharing.loadings, [], []
        for slot, piece in enumerate(stretch.pieces):
            regression, y, observed = piece.readings
            if not observed[rows].any():
                continue
            log_density, mean = self.emission(slot, piece.take(rows))
            if regression.form.wrapped:
                angles += log_density
            elif loadings is None or not loadings[slot].any():
                others += log_density
            else:
                sd = np.exp(self.terms[slot].log_scales[0]) * np.sqrt(regression.span[rows])
                misfits.append((slot, observed[rows], (y[rows, None] - mean) / sd[:, None]))
                seen.append(observed[rows] * np.log(TAU * sd**2))
        if misfits and loadings is not None:
            others += _with_common_factors(misfits, loadings) - 0.5 * sum(seen)[:, None]  # type: ignore[index]
        return angles, others

    def likelihoods(self, stretch: Stretch, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(step, cell): the density of all readings over its highest; and the log of that."""
        angles, others = self.log_likelihoods(stretch, rows)
        total = angles + self.sharing.trust * others
        highest = total.max(axis=1)
        return np.exp(total - highest[:, None]), highest

    def first_belief(self) -> np.ndarray:
        """The prior of x_0 on the grid."""
        grid = grids.centres(self.grid.cells)
        prior = np.exp(self.model.x0_concentration * (np.cos(grid - self.model.x0_mean) - 1))
        return prior / prior.sum()

    def _pass(
        self, function: Any, dynamics: Dynamics, weights: np.ndarray, start: np.ndarray
    ) -> np.ndarray:
        starts = np.zeros_like(weights)
        starts[0] = start
        return call(function, self.grid, dynamics, weights, starts)

    def forward(
        self, stretch: Stretch, belief: np.ndarray, known: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Chunks of filtered probabilities, and of each step's log predictive density.

        `known` likelihoods, (step, cell), stand in for the stretch's own.
        """
        for rows, count in self.chunks(len(stretch)):
            weights, highest = (
                self.likelihoods(stretch, rows) if known is None else (known[rows], 0)
            )
            joint = self._pass(passes.forward, self.dynamics(stretch, rows), weights, belief)
            totals = joint.sum(axis=1)
            beliefs = (joint / totals[:, None])[:count]
            belief = beliefs[-1]
            yield beliefs, (np.log(totals) + highest)[:count]

    def smooth(self, stretch: Stretch, known: np.ndarray | None = None) -> np.ndarray:
        """(step, cell): the state's probabilities given every reading."""
        if known is None:
            parts = (
                self.likelihoods(stretch, rows)[0][:n] for rows, n in self.chunks(len(stretch))
            )
            known = np.concatenate(list(parts))
        filtered = np.concatenate(
            [part for part, _ in self.forward(stretch, self.first_belief(), known)]
        )
        later = np.full(self.grid.cells, 1 / self.grid.cells)
        for from_end, count in self.chunks(len(stretch)):
            rows = len(stretch) - 1 - from_end
            before = self._pass(passes.backward, self.dynamics(stretch, rows), known[rows], later)
            filtered[rows[:count]] *= np.vstack([later, before[: count - 1]])
            later = before[count - 1] / before[count - 1].sum()
        filtered /= filtered.sum(axis=1, keepdims=True)
        return filtered

    def predict(
        self, stretch: Stretch, origins: np.ndarray, beliefs: np.ndarray, horizon: int
    ) -> np.ndarray:
        """(origin, step, cell): the state from each origin on, given its belief just before it."""
        parts: list[np.ndarray] = []
        for places, count in self.chunks(len(origins) * horizon):
            which, steps = np.divmod(places, horizon)
            starts = beliefs[which] * (steps == 0)[:, None]
            if steps[0]:
                starts[0] = parts[-1][-1]
            context = stretch.context and memory.ahead(stretch.context, origins[which], steps)
            dynamics = self.dynamics(stretch, origins[which] + steps, context)
            moved = call(passes.forward, self.grid, dynamics, np.ones_like(starts), starts)[:count]
            parts.append(moved / moved.sum(axis=1, keepdims=True))
        return np.concatenate(parts).reshape(len(origins), horizon, -1)

    def reading_density(
        self, slot: int, piece: Piece, states: np.ndarray, cells: int, level: Any
    ) -> np.ndarray:
        """(step, cell): an angle channel's density, given the state's probabilities, unrounded."""
        form, level, densities = piece.readings.regression.form, level + np.zeros(len(states)), []
        for rows, count in self.chunks(len(states)):
            own, means = piece.take(rows), form.degree * grids.centres(self.grid.cells)
            if not form.bare:
                means = self.emission(slot, own)[1]
            job = (Grid(self.grid.cells), own, self.terms[slot], grids.centres(cells))
            noise = call(passes.reading_noise, *job)
            noise = noise / (noise.mean(axis=1, keepdims=True) * TAU)
            placed = _scatter(states[rows], wrap(means + level[rows, None]), cells)
            densities.append(grids.convolve(placed, noise)[:count])
        return np.concatenate(densities)

    def draw_paths(
        self, stretch: Stretch, filtered: np.ndarray, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """(path, step): cells drawn backward through the filtered probabilities."""
        paths = np.empty((len(stretch), count), int)
        paths[-1] = draw_cells(filtered[-1:], count, rng)[0]
        for from_end, real in self.chunks(len(stretch) - 1):
            rows = len(stretch) - 1 - from_end
            job = (self.dynamics(stretch, rows), filtered[rows - 1], rng.random((len(rows), count)))
            paths[rows[:real] - 1] = call(passes.draw_back, self.grid, *job, paths[rows[0]])[:real]
        return paths.T

    def draw_readings(
        self, slot: int, piece: Piece, states: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """A reading for each of (draw, step) states."""
        parts = []
        for rows, count in self.chunks(states.shape[1]):
            job = (rng.integers(2**32, size=2, dtype=np.uint32), piece.take(rows), self.terms[slot])
            parts.append(
                call(passes.draw_readings, Grid(self.grid.cells), *job, states[:, rows])[:, :count]
            )
        return np.concatenate(parts, axis=1)

    def usual(self, waves: np.ndarray) -> np.ndarray:
        """(step, cell): the probabilities of the usual direction."""
        job = (Grid(max(self.grid.cells, 360)), self.members)
        parts = (call(passes.usual, *job, waves[rows])[:n] for rows, n in self.chunks(len(waves)))
        return np.concatenate(list(parts))

    def member(self, index: int) -> Weights | None:
        """The networks, with one of them in the place of all."""
        return jax.tree.map(lambda every: every[[index] * len(every)], self.members)


def draw_cells(probabilities: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """(step, draw): cells drawn for each step on its own."""
    below = np.cumsum(probabilities, axis=1)
    cells = [np.searchsorted(row, row[-1] * rng.random(count)) for row in below]
    return np.minimum(cells, below.shape[1] - 1)


def _scatter(mass: np.ndarray, angles: np.ndarray, cells: int) -> np.ndarray:
    """The density of each row's masses at their angles, shared between the two nearest cells."""
    below, share = np.divmod(angles * (cells / TAU) + 1e-9, 1)
    first, total = np.arange(len(mass))[:, None] * cells, len(mass) * cells
    low, high = (first + (below.astype(int) + side) % cells for side in (0, 1))
    counts = np.bincount(low.ravel(), (mass * (1 - share)).ravel(), total)
    counts += np.bincount(high.ravel(), (mass * share).ravel(), total)
    return counts.reshape(-1, cells) * (cells / TAU)


def _with_common_factors(misfits: list[tuple[int, Any, Any]], loadings: np.ndarray) -> np.ndarray:
    """The log density of standardised normal misfits that share factors, by Woodbury's identity."""
    total, pull, information = 0.0, 0.0, np.eye(loadings.shape[1])
    for slot, seen, misfit in misfits:
        own = 1 - (loadings[slot] ** 2).sum()
        total = total - 0.5 * seen[:, None] * (misfit**2 / own + np.log(own))
        pull = pull + (seen[:, None] * misfit / own)[:, None] * loadings[slot][:, None]
        information = information + (seen / own)[:, None, None] * np.outer(
            loadings[slot], loadings[slot]
        )
    root = np.linalg.cholesky(information)
    white = np.linalg.solve(root, pull)
    return (
        total
        + 0.5 * (white**2).sum(axis=1)
        - np.log(np.diagonal(root, axis1=1, axis2=2)).sum(1)[:, None]
    )
