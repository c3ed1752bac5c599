"""Sequential Monte Carlo that takes the readings in a few at a time.

A slope's peak is wide while the series is short and narrows gently as it grows, so a population
finds modes that no chain would stumble on. Weights come from the lattice's forward pass, with the
states summed out, and particles move by the default sweep. The product of the mean weights is an
estimate of the evidence.

A reading so surprising that few particles would survive it is taken in by degrees: its noise is
first blurred, and then narrowed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from circssm_jax.errors import NumericalError
from circssm_jax.kernels.common import states_on_lattice as lattice
from circssm_jax.kernels.sweep import State
from circssm_jax.kernels.tuning import Tuning
from circssm_jax.model.problem import Problem
from circssm_jax.running.batch import run_jobs
from circssm_jax.running.samplers import SAMPLERS
from circssm_jax.running.seeds import Stream, seed_key

_EVEN, _COLLAPSED = 0.5, 0.2  # shares of the particles that are effective
_SWEEPS = 3
_BLURS = 2.0 ** np.arange(10, -1, -1)


@dataclass
class Population:
    """Equally weighted particles for the first `length` steps."""

    particles: list[State]
    rng: np.random.Generator
    length: int = 0
    blur: float = 1.0  # what multiplies the noise variance of the last of those steps
    log_evidence: float = 0.0

    def pick(self) -> State:
        """One particle, at random."""
        return self.particles[self.rng.integers(len(self.particles))]


def _effective_share(log_weights: np.ndarray) -> np.ndarray:
    return 1 / (len(log_weights) * (softmax(log_weights, axis=0) ** 2).sum(axis=0))


def _blurred(problem: Problem, length: int, blur: float) -> Problem:
    """The problem with `blur` times the noise variance in the readings of step `length`."""
    factor = np.where(np.arange(problem.steps) == length - 1, blur, 1)
    blurred = problem.changed(lambda old: replace(old, span=old.span * factor))
    return blurred._replace(evolution=problem.evolution)


def _take_in(population: Population, problem: Problem, precision: str) -> np.ndarray:
    """Go on until the particles' log weights grow uneven, and return those."""

    def log_likelihoods(blur: float) -> np.ndarray:
        """(particle, length): of the readings up to each length."""
        target = _blurred(problem, population.length, blur)
        jobs = [(state.position, target) for state in population.particles]
        increments = np.array(run_jobs(lattice.log_increments, jobs, precision), float)
        if not np.isfinite(increments).all():
            raise NumericalError("the likelihood broke down in SMC: check the priors for extremes")
        return np.cumsum(increments[:, : int(problem.length) + 1], axis=1)

    totals = log_likelihoods(population.blur)
    before = totals[:, population.length] * (population.length > 0)
    if population.blur == 1:
        ahead = totals[:, population.length + 1 :] - before[:, None]
        shares = _effective_share(ahead)
        stop = int(np.append(shares[:-1] < _EVEN, True).argmax())
        population.length += 1 + stop
        if shares[stop] >= _COLLAPSED:
            return ahead[:, stop]
        population.blur = np.inf
    for blur in _BLURS[population.blur > _BLURS]:
        population.blur = blur
        log_weights = log_likelihoods(blur)[:, population.length] - before
        if _effective_share(log_weights) < _EVEN:
            break
    return log_weights


def _shared_tuning(particles: list[State]) -> Tuning:
    """Proposal sizes from the spread of the population, rather than from any one history."""
    log_scales = np.array(
        [[own.log_scales for own in state.position.parameters] for state in particles]
    )
    root: Any = np.diag(np.clip(log_scales.std(axis=0).ravel(), 0.05, 0.3))
    mean: Any = log_scales.mean(axis=0).ravel()
    return particles[0].tuning._replace(root=root, mean=mean)


def _resample(population: Population, log_weights: np.ndarray) -> None:
    """Add to the evidence, and resample systematically."""
    count = len(log_weights)
    population.log_evidence += float(logsumexp(log_weights) - np.log(count))
    marks = (np.arange(count) + population.rng.uniform()) / count
    parents = np.minimum(np.searchsorted(np.cumsum(softmax(log_weights)), marks), count - 1)
    particles = [population.particles[parent] for parent in parents]
    tuning = _shared_tuning(particles)
    population.particles = [state._replace(tuning=tuning) for state in particles]


def run_smc(
    problem: Problem,
    *,
    populations: int,
    particles: int,
    seed: int,
    attempt: int = 0,
    precision: str = "float64",
    report: Callable[[float], Any] = lambda share: None,
) -> list[Population]:
    """Run independent populations through the whole series. `report` hears the share done."""
    sampler, steps = SAMPLERS["auto"], int(problem.length)
    everyone = [
        Population([], np.random.default_rng(seed_key(seed, Stream.SMC, attempt, index)))
        for index in range(populations)
    ]

    def fresh_keys(population: Population) -> np.ndarray:
        return population.rng.integers(2**32, size=(particles, 2), dtype=np.uint32)

    for population in everyone:
        jobs: list[tuple] = [(key, problem, np.int32(0)) for key in fresh_keys(population)]
        population.particles = run_jobs(sampler.start, jobs, precision)
    while unfinished := [one for one in everyone if one.length < steps or one.blur > 1]:
        for population in unfinished:
            _resample(population, _take_in(population, problem, precision))
            so_far = _blurred(problem, population.length, population.blur)
            so_far = so_far._replace(length=np.int32(population.length))  # type: ignore[arg-type]
            schedule = np.array([0, 1, _SWEEPS], np.int32)
            jobs = [
                (key, state, so_far, *schedule)
                for key, state in zip(fresh_keys(population), population.particles, strict=True)
            ]
            population.particles = [
                state for state, _ in run_jobs(sampler.advance, jobs, precision)
            ]
        report(sum(population.length for population in everyone) / (steps * populations))
    return everyone
