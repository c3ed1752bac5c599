"""`GridModel`: a model with learned values, which turns a timeline into a chain for the filter."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from circssm_jax.circular import grids
from circssm_jax.circular.angles import TAU
from circssm_jax.filtering import hmm
from circssm_jax.filtering.passes import Grid, Transitions
from circssm_jax.habits import cycles, memory, network
from circssm_jax.habits.cycles import Cycles
from circssm_jax.habits.features import Feature
from circssm_jax.habits.memory import Memory, Past, held
from circssm_jax.habits.network import NetworkInputs, Weights
from circssm_jax.model.channels import lay_channel
from circssm_jax.model.events import Fault
from circssm_jax.model.problem import rough_states
from circssm_jax.model.regression import Regression, lay_regression, log_speed
from circssm_jax.model.scales import NOISE
from circssm_jax.model.specification import Model
from circssm_jax.model.timeline import Timeline
from circssm_jax.outlook.blend import Outlook
from circssm_jax.outlook.setting import Prospect, Situation, last_situation
from circssm_jax.running.batch import call
from circssm_jax.tracker.coefficients import Coefficients, interchangeable, take
from circssm_jax.tracker.emissions import Emission, Observations
from circssm_jax.tracker.motion import EquationMotion, HabitMotion
from circssm_jax.tracker.shared_error import SharedError, with_common_factors
from circssm_jax.tuned import FURTHEST_FEATURE

_USUAL_CELLS = 360


@dataclass(frozen=True, eq=False)
class FilterInputs:
    """Some steps as the filter sees them."""

    channels: tuple[Observations, ...]
    evolution: Regression
    past: Past | None  # with one row more, for the step after the last
    waves: np.ndarray | None
    situation: Situation | None = None  # a row for each of the past's
    prospect: Prospect | None = None  # with one row more too, for the step before the first

    def __len__(self) -> int:
        return len(self.evolution.times)

    @property
    def anchored(self) -> np.ndarray:
        """Which steps have a reading that shows the angle directly."""
        return np.any([one.readings.observed & one.form.follows for one in self.channels], axis=0)

    def decoded(self, before: bool) -> np.ndarray:
        """At each step, whether other channels have been read since an angle last was."""
        read = np.any([one.readings.observed for one in self.channels], axis=0)
        vanes = np.any(
            [one.readings.observed & (one.form.kind == "angle") for one in self.channels], axis=0
        )
        return held(np.where(read, ~vanes, np.nan), before)[1:] > 0

    def take(self, rows: np.ndarray) -> "FilterInputs":
        """These consecutive steps alone, for the filter."""
        return FilterInputs(
            tuple(channel.take(rows) for channel in self.channels),
            take(self.evolution, rows),
            self.past and self.past.take(np.append(rows, rows[-1] + 1)),
            None if self.waves is None else self.waves[rows],
        )


def consensus(channels: tuple[Observations, ...]) -> np.ndarray:
    """The direction that the angle channels read together at each step, or NaN."""
    vanes = tuple(one.readings for one in channels if one.form.kind == "angle")
    return rough_states(vanes) if vanes else np.full(len(channels[0].log_speed), np.nan)


@dataclass(frozen=True, eq=False)
class GridModel:
    """A model with values for its coefficients.

    Attributes:
        coefficients: each channel's, then the evolution's.
        members: the habits' networks, if the model has habits.
        features: what those read.
        standards: the mean and sd of each of their columns, and the `usual_turn` of a step.
        outlook: the direct forecasts of every lead, if there were rows enough to learn them.
    """

    model: Model
    rounding: float
    grid: Grid
    cycles: Cycles
    timezone: str | None
    coefficients: tuple[Coefficients, ...] = ()
    members: Weights | None = None
    features: tuple[Feature, ...] = ()
    standards: Mapping[str, np.ndarray] = field(default_factory=dict)
    shared: SharedError = field(default_factory=SharedError)
    outlook: Outlook | None = None

    @property
    def lone(self) -> bool:
        """Whether one channel alone reads the angle."""
        return sum(one.kind == "angle" for one in self.model.readers()) == 1

    def observations(self, timeline: Timeline) -> tuple[Observations, ...]:
        """Each channel over the timeline."""
        faults = [event for event in self.model.events or () if isinstance(event, Fault)]
        laid, speed = [], log_speed(timeline)
        for slot, channel in enumerate(self.model.readers(timeline.name)):
            width = self.rounding if channel.name == timeline.name else float(channel.rounding)
            one = lay_channel(channel, slot, timeline, width, faults)
            one = one._replace(regression=interchangeable(one.regression))
            laid.append(Observations(one, speed))  # type: ignore[arg-type]
        return tuple(laid)

    def _without_past(
        self, timeline: Timeline, skip: int
    ) -> tuple[tuple[Observations, ...], Regression, dict[str, np.ndarray]]:
        rows = slice(skip, None)
        channels = tuple(one.take(rows) for one in self.observations(timeline))
        evolution = take(interchangeable(lay_regression(self.model.evolution, timeline)), rows)
        phases = cycles.phases_of(self.cycles, timeline, self.timezone)
        return channels, evolution, {name: phase[rows] for name, phase in phases.items()}

    def remember(
        self, before: Memory, angles: np.ndarray, speed: np.ndarray, phases: Mapping[str, Any]
    ) -> tuple[Past, Memory]:
        """`memory.remember` with this model's features."""
        turn = float(self.standards["usual_turn"][0])
        return memory.remember(before, self.features, angles, speed, phases, turn)

    def lay(self, timeline: Timeline, before: Memory, skip: int = 0) -> tuple[FilterInputs, Memory]:
        """The timeline without its first `skip` steps, which `before` has seen; and the memory."""
        channels, evolution, phases = self._without_past(timeline, skip)
        if self.model.habits is None:
            return FilterInputs(channels, evolution, None, None), {}
        past, after = self.remember(before, consensus(channels), timeline.speed[skip:], phases)
        waves = self.cycles.waves(phases, len(evolution.times))
        inputs = FilterInputs(channels, evolution, past, waves)
        if self.outlook is None:
            return inputs, after
        new, setting = timeline.part(skip, len(timeline)), self.outlook.setting
        prospect = setting.prospect(new, waves)
        situation, more = setting.recall(before, new, prospect, consensus(channels))
        first = last_situation(before) if before else situation.take([0])
        situation = Situation(*map(np.concatenate, zip(first, situation, strict=True)))
        return replace(
            inputs, situation=situation, prospect=prospect.with_first_repeated()
        ), after | more

    def lay_ahead(self, timeline: Timeline, before: Memory) -> FilterInputs:
        """The steps after a timeline's first, at which nothing is read."""
        channels, evolution, _ = self._without_past(timeline, 1)
        if self.model.habits is None:
            return FilterInputs(channels, evolution, None, None)
        steps = np.arange(len(timeline))
        past = Past.of_next_step(before).ahead(0 * steps, steps)
        waves = self.cycles.waves(
            cycles.phases_of(self.cycles, timeline, self.timezone), len(steps)
        )
        inputs = FilterInputs(channels, evolution, past, waves[1:])
        if self.outlook is None:
            return inputs
        prospect = self.outlook.setting.prospect(timeline, waves)
        return replace(inputs, situation=last_situation(before), prospect=prospect)

    def standardised(self, past: Past) -> Past:
        """The past with its features on the scale that the networks learned."""
        features = (past.features - self.standards["mean"]) / self.standards["sd"]
        return past._replace(features=features.clip(-FURTHEST_FEATURE, FURTHEST_FEATURE))

    def transitions(
        self, inputs: FilterInputs, rows: np.ndarray, past: Past | None = None
    ) -> Transitions:
        """What moves the state into these steps, given their own past or another."""
        if inputs.past is None or inputs.waves is None or self.members is None:
            return EquationMotion(take(inputs.evolution, rows), self.coefficients[-1])
        past = self.standardised(past or inputs.past.take(rows))
        seen = NetworkInputs(past, inputs.waves[rows], inputs.evolution.span[rows])  # type: ignore[arg-type]
        return HabitMotion(self.members, seen, self.coefficients[-1])

    def emission(self, inputs: FilterInputs, slot: int) -> Emission:
        """That of one channel."""
        return Emission(inputs.channels[slot], self.coefficients[slot], self.grid.cells)

    def log_likelihoods(
        self, inputs: FilterInputs, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(step, cell): the log density of the angles read, and that of the other readings."""
        angles, others = np.zeros((2, len(rows), self.grid.cells))
        loadings, misfits = self.shared.loadings, []
        for slot, ((regression, y, observed), _) in enumerate(inputs.channels):
            if not observed[rows].any():
                continue
            log_density, mean = self.emission(inputs, slot).at(rows)
            if regression.form.wrapped:
                angles += log_density
            elif loadings is None or not loadings[slot].any():
                others += log_density
            else:
                noise = np.exp(self.coefficients[slot].log_scales[NOISE])
                sd = noise * np.sqrt(regression.span[rows, None])
                misfits.append((slot, observed[rows], (y[rows, None] - mean) / sd))
                others -= 0.5 * observed[rows, None] * np.log(TAU * sd**2)
        if misfits and loadings is not None:
            others += with_common_factors(misfits, loadings)
        return angles, others

    def first_belief(self) -> np.ndarray:
        """The prior of x_0 on the grid."""
        grid = grids.centres(self.grid.cells)
        prior = np.exp(self.model.x0_concentration * (np.cos(grid - self.model.x0_mean) - 1))
        return prior / prior.sum()

    def chain(self, inputs: FilterInputs, belief: np.ndarray | None = None) -> hmm.Chain:
        """The hidden Markov model of these steps, from `belief` or else from the prior."""

        def emissions(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            angles, others = self.log_likelihoods(inputs, rows)
            total = angles + self.shared.tempering * others
            highest = total.max(axis=1)
            return np.exp(total - highest[:, None]), highest

        initial = self.first_belief() if belief is None else belief
        dense = not (self.model.habits or self.model.evolution.is_random_walk)
        return hmm.Chain(
            self.grid, len(inputs), initial, lambda r: self.transitions(inputs, r), emissions, dense
        )

    def predict(
        self, inputs: FilterInputs, origins: np.ndarray, beliefs: np.ndarray, horizon: int
    ) -> np.ndarray:
        """(origin, step, cell): the state from each origin on, given its belief just before it."""

        def transitions(which: np.ndarray, steps: np.ndarray) -> Transitions:
            past = inputs.past and inputs.past.ahead(origins[which], steps)
            return self.transitions(inputs, origins[which] + steps, past)

        return hmm.predicted(self.chain(inputs), beliefs, horizon, transitions)

    def usual(self, timeline: Timeline) -> np.ndarray:
        """(step, cell): the probabilities of the usual direction."""
        phases = cycles.phases_of(self.cycles, timeline, self.timezone)
        waves, grid = self.cycles.waves(phases, len(timeline)), max(self.grid.cells, _USUAL_CELLS)
        return np.concatenate(
            [
                call(network.usual, Grid(grid), self.members, waves[rows])[:count]
                for rows, count in hmm.chunks(len(waves))
            ]
        )
