"""Sequential Monte Carlo that takes the readings in a few at a time.

A slope's peak is wide while the series is short and narrows gently as it grows, so a population
finds modes that no chain would stumble on. Weights come from the lattice's forward pass, with the
states summed out, and particles move by the default sweep. The product of the mean weights is an
estimate of the evidence.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from circssm_jax.errors import NumericalError
from circssm_jax.inference.batch import run_jobs, seed_key
from circssm_jax.inference.collapsed import lattice
from circssm_jax.inference.collapsed.sweep import State
from circssm_jax.inference.collapsed.tuning import Tuning
from circssm_jax.inference.samplers import SAMPLERS
from circssm_jax.model.problem import Problem

_SMC_STREAM = 1
_LEAST_ESS_SHARE = 0.5
_SWEEPS = 3
_LAGGING = 8.0  # a population this many nats behind has missed most of the mass


@dataclass
class Population:
    """Equally weighted particles for the first `length` steps."""

    particles: list[State]
    rng: np.random.Generator
    length: int = 0
    log_evidence: float = 0.0

    def pick(self) -> State:
        """One particle, at random."""
        return self.particles[self.rng.integers(len(self.particles))]


def _next_length(log_weights: np.ndarray, length: int) -> int:
    """The furthest step before the weights, (particle, step), first grow too uneven."""
    shares = softmax(log_weights[:, length + 1 :], axis=0)
    uneven = 1 / (shares**2).sum(axis=0) < _LEAST_ESS_SHARE * len(shares)
    return length + 1 + (int(uneven.argmax()) if uneven.any() else len(uneven) - 1)


def _shared_tuning(particles: list[State]) -> Tuning:
    """Proposal sizes from the spread of the population, rather than from any one history."""
    log_scales = np.array(
        [[own.log_scales for own in state.position.parameters] for state in particles]
    )
    root: Any = np.diag(np.clip(log_scales.std(axis=0).ravel(), 0.05, 0.3))
    return particles[0].tuning._replace(root=root, mean=log_scales.mean(axis=0).ravel())


def _reweigh(population: Population, increments: np.ndarray) -> None:
    """Take in the next readings, and resample systematically."""
    if not np.isfinite(increments).all():
        raise NumericalError("the likelihood broke down in SMC: check the priors for extremes")
    log_weights = np.cumsum(increments, axis=1, dtype=float)
    if population.length:
        log_weights -= log_weights[:, [population.length]]
    population.length = _next_length(log_weights, population.length)
    chosen, count = log_weights[:, population.length], len(log_weights)
    population.log_evidence += float(logsumexp(chosen) - np.log(count))
    marks = (np.arange(count) + population.rng.uniform()) / count
    parents = np.minimum(np.searchsorted(np.cumsum(softmax(chosen)), marks), count - 1)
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
        Population([], np.random.default_rng(seed_key(seed, _SMC_STREAM, attempt, index)))
        for index in range(populations)
    ]

    def fresh_keys(population: Population) -> np.ndarray:
        return population.rng.integers(2**32, size=(particles, 2), dtype=np.uint32)

    for population in everyone:
        jobs: list[tuple] = [(key, problem, np.int32(0)) for key in fresh_keys(population)]
        population.particles = run_jobs(sampler.start, jobs, precision)
    while unfinished := [population for population in everyone if population.length < steps]:
        for population in unfinished:
            jobs = [(state.position, problem) for state in population.particles]
            increments = np.array(run_jobs(lattice.log_increments, jobs, precision))
            _reweigh(population, increments[:, : steps + 1])
            so_far = problem._replace(length=np.int32(population.length))  # type: ignore[arg-type]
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


def find_starts(problem: Problem, chains: int, retries: int, **settings: Any) -> list[State]:
    """A starting state for each chain, each from a population of its own.

    A population that is far behind the best in evidence is run afresh. Those that found modes of
    comparable weight all stay, so that R-hat still sees any that chains cannot cross between.
    """
    best: list[Population] = []
    wanted = chains
    for attempt in range(1 + retries):
        best += run_smc(problem, populations=wanted, attempt=attempt, **settings)
        best = sorted(best, key=lambda population: -population.log_evidence)[:chains]
        wanted = sum(one.log_evidence < best[0].log_evidence - _LAGGING for one in best)
    return [population.pick() for population in best]
