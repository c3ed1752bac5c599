"""`Run`: an immutable record of what one fit's chains were asked to do, and where they stand."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from circssm_jax.model.problem import Problem
from circssm_jax.running.batch import result_shape
from circssm_jax.running.samplers import SAMPLERS
from circssm_jax.running.seeds import Stream, seed_key
from circssm_jax.running.targets import ChainState, Target, problem_in

Draws = dict[str, np.ndarray]

MAX_RHAT, MIN_ESS = 1.01, 400
"""What every quantity must meet for a run to count as converged."""


def is_per_step(name: str) -> bool:
    """Whether the third axis of these draws is time. `states` has x_0 in front."""
    return name in ("states", "volatility") or name.startswith("paths_")


class Plan(NamedTuple):
    """What was asked for. `draws=None` runs until the diagnostics pass."""

    method: str
    chains: int
    warmup: int
    draws: int | None
    thin: int
    seed: int
    precision: str = "float64"
    max_sweeps: int = 0
    most_batches: int = 6  # how many an open-ended run holds before it thins them
    groups: int = 0  # if not 0, the chains start in this many groups, each from one point
    device: str = "cpu"
    parallel_in_time: bool = False
    patient: bool = False  # whether an open-ended run spends its budget, however poor the outlook

    @property
    def starts(self) -> int:
        """How many independent starting points there are."""
        return self.groups or self.chains

    @property
    def batch(self) -> int:
        """By how many draws a chain an open-ended run grows between checks."""
        return max(2 * (500 // self.chains), 10 if self.groups else 50)

    @property
    def most_draws(self) -> int:
        """The most draws a chain that will be held at once."""
        return self.draws or self.most_batches * self.batch


@dataclass(frozen=True, eq=False)
class Run:
    """One fit's chains. `chunks` are (chain, draw, ...) arrays, in order."""

    plan: Plan
    target: Target
    states: Sequence[ChainState] = ()
    chunks: tuple[Draws, ...] = ()
    sweeps: int = 0
    thin: int = 1
    goal: int = 0  # the number of draws at which to take stock
    finished: bool = False

    @property
    def problem(self) -> Problem:
        """The problem in the target."""
        return problem_in(self.target)

    @property
    def kept(self) -> int:
        """Draws a chain so far."""
        return sum(chunk["states"].shape[1] for chunk in self.chunks)

    @property
    def draws(self) -> Draws:
        """All kept draws."""
        if len(self.chunks) == 1:
            return self.chunks[0]
        names = self.chunks[0] if self.chunks else ()
        return {name: np.concatenate([chunk[name] for chunk in self.chunks], 1) for name in names}

    @property
    def planned_sweeps(self) -> int:
        """Sweeps a chain by the time that the next goal is met."""
        return max(self.sweeps, self.plan.warmup) + (self.goal - self.kept) * self.thin

    def key(self, chain: int) -> np.ndarray:
        """The key of one chain."""
        return seed_key(self.plan.seed, Stream.CHAIN, chain)

    def from_starts(self, starts: Sequence[ChainState]) -> list[ChainState]:
        """A state for each chain, given one for each starting point."""
        return [state for state in starts for _ in range(self.plan.chains // self.plan.starts)]

    def start_job(self, chain: int) -> tuple:
        """The arguments of `Sampler.start` for one starting point."""
        return self.key(chain), self.target, np.int32(self.plan.warmup)


def new_run(plan: Plan, target: Target, states: Sequence[ChainState] = ()) -> Run:
    """A run that has not begun; from dispersed starts unless `states` are given."""
    return Run(plan, target, states, thin=plan.thin, goal=plan.draws or plan.batch)


def blank_state(run: Run) -> ChainState:
    """Zeros in the shape of one chain's state."""
    return result_shape(SAMPLERS[run.plan.method].start, run.start_job(0), run.plan.precision)
