"""Sequential Monte Carlo for the evidence, which takes the readings in a few at a time.

Weights come from the lattice's forward pass, with the states summed out, and particles move by the
default sweep. The product of the mean weights is the estimate.

A reading so surprising that few particles would survive it is taken in by degrees: its noise is
first blurred, and then narrowed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from circssm_jax.circular.angles import TAU
from circssm_jax.errors import NumericalError
from circssm_jax.kernels.common import states_on_lattice as lattice
from circssm_jax.kernels.paper_form.coordinates import vector_of
from circssm_jax.kernels.sweep import State, jumps
from circssm_jax.kernels.tuning import Tuning
from circssm_jax.model.problem import Problem
from circssm_jax.running import pooling
from circssm_jax.running.batch import run_jobs
from circssm_jax.running.chunks import SHORT_SCAN, Schedule, run_chunks
from circssm_jax.running.samplers import SAMPLERS
from circssm_jax.running.seeds import Stream, seed_key

_EVEN, _COLLAPSED = 0.5, 0.2  # shares of the particles that are effective
_BLURS = 2.0 ** np.arange(11)


class Evidence(NamedTuple):
    """The marginal likelihood of a model, with densities per radian.

    Attributes:
        log_evidence: log p(y).
        log_bayes_factor: the same, less that of uniform noise.
        error: the Monte Carlo standard error of either, from independent SMC populations.
    """

    log_evidence: float
    log_bayes_factor: float
    error: float


@dataclass
class Population:
    """Equally weighted particles for the first `length` steps."""

    particles: list[State]
    rng: np.random.Generator
    length: int = 0
    level: int = 0  # which of the blurs multiplies the noise variance of the last of those steps
    log_evidence: float = 0.0


def _effective_share(log_weights: np.ndarray) -> np.ndarray:
    return 1 / (len(log_weights) * (softmax(log_weights, axis=0) ** 2).sum(axis=0))


def _so_far(population: Population, problem: Problem) -> Problem:
    """The posterior that the particles stand for."""
    last = np.arange(problem.steps) == population.length - 1
    length: Any = np.int32(population.length)
    return problem.blurred(np.where(last, _BLURS[population.level], 1))._replace(length=length)


def _take_in(population: Population, problem: Problem, precision: str) -> np.ndarray:
    """Go on until the particles' log weights grow uneven, and return those."""
    jobs = [(state.position, problem, _BLURS) for state in population.particles]
    increments = np.array(run_jobs(lattice.blurred_increments, jobs, precision), float)
    if not np.isfinite(increments).all():
        raise NumericalError("the likelihood broke down in SMC: check the priors for extremes")
    if population.level:
        so_far = -increments[:, population.level, population.length]
    else:
        taken = population.length + 1
        ahead = np.cumsum(increments[:, 0, taken : int(problem.length) + 1], axis=1)
        ahead += increments[:, 0, :1] * (population.length == 0)
        shares = _effective_share(ahead)
        stop = int(np.append(shares[:-1] < _EVEN, True).argmax())
        population.length += 1 + stop
        if shares[stop] >= _COLLAPSED:
            return ahead[:, stop]
        so_far, population.level = ahead[:, stop] - increments[:, 0, taken + stop], len(_BLURS)
    while population.level:
        population.level -= 1
        log_weights = so_far + increments[:, population.level, population.length]
        if _effective_share(log_weights) < _EVEN:
            break
    return log_weights


def _shared_tuning(particles: list[State], problem: Problem) -> Tuning:
    """Proposal sizes from the spread of the population, rather than from any one history."""
    log_scales = np.array(
        [[own.log_scales for own in state.position.parameters] for state in particles]
    )
    root: Any = np.diag(np.clip(log_scales.std(axis=0).ravel(), 0.05, 0.3))
    mean: Any = log_scales.mean(axis=0).ravel()
    shared = particles[0].tuning.archive
    if shared:
        vectors = np.array([[vector_of(state.position, problem, np)] for state in particles])
        states = np.array([[state.position.x] for state in particles])
        shared = pooling.of_draws(shared, vectors, states, problem)
    return particles[0].tuning._replace(root=root, mean=mean, archive=shared)


def _resample(population: Population, log_weights: np.ndarray, problem: Problem) -> None:
    """Add to the evidence, and resample systematically."""
    count = len(log_weights)
    population.log_evidence += float(logsumexp(log_weights) - np.log(count))
    marks = (np.arange(count) + population.rng.uniform()) / count
    parents = np.minimum(np.searchsorted(np.cumsum(softmax(log_weights)), marks), count - 1)
    particles = [population.particles[parent] for parent in parents]
    tuning = _shared_tuning(particles, problem)
    population.particles = [state._replace(tuning=tuning) for state in particles]


def run_smc(
    problem: Problem,
    *,
    populations: int,
    particles: int,
    seed: int,
    precision: str = "float64",
    report: Callable[[float], Any] = lambda share: None,
) -> Evidence:
    """Run independent populations through the series. `report` hears the share done."""
    sampler, steps = SAMPLERS["auto"], int(problem.length)
    sweeps = 1 if jumps(problem) else SHORT_SCAN  # a sweep that jumps goes much further
    everyone = [
        Population([], np.random.default_rng(seed_key(seed, Stream.SMC, 0, index)))
        for index in range(populations)
    ]

    def fresh_keys(population: Population) -> np.ndarray:
        return population.rng.integers(2**32, size=(particles, 2), dtype=np.uint32)

    for population in everyone:
        jobs: list[tuple] = [(key, problem, np.int32(0)) for key in fresh_keys(population)]
        population.particles = run_jobs(sampler.start, jobs, precision)
    while unfinished := [one for one in everyone if one.length < steps or one.level]:
        for population in unfinished:
            _resample(population, _take_in(population, problem, precision), problem)
            so_far, schedule = _so_far(population, problem), Schedule(0, 1, sweeps)
            jobs = [
                (key, state, so_far, schedule)
                for key, state in zip(fresh_keys(population), population.particles, strict=True)
            ]
            population.particles = [state for state, _ in run_chunks(sampler, jobs, precision)]
        report(sum(population.length for population in everyone) / (steps * populations))
    estimates = np.array([population.log_evidence for population in everyone])
    value = float(logsumexp(estimates) - np.log(populations))
    uniform = -np.log(TAU) * np.sum(problem.channels[0].observed[:steps])
    return Evidence(value, float(value - uniform), float(estimates.std(ddof=1) / populations**0.5))
