"""The chain runner: warm-up, compiled chunks, thinning, and when to stop.

A `Run` is an immutable record of where one fit's chains stand. Everything that the runner does
next is a function of that record, never of the clock, so a run resumed from a checkpoint makes
the same draws as an unbroken one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from circssm_jax.errors import NumericalError
from circssm_jax.inference.batch import prepare, result_shape, run_jobs, seed_key
from circssm_jax.inference.samplers import CHUNK, SAMPLERS
from circssm_jax.inference.smc import find_starts
from circssm_jax.model.problem import Problem

Draws = dict[str, np.ndarray]

PER_STEP = frozenset({"states", "volatility", "paths_f", "paths_g"})
"""The draws whose third axis is time. `states` has x_0 in front."""

_CHAIN_STREAM = 0
_CHUNK_SITES = 150_000  # sweeps × steps in one compiled call, a second or so
_PILOT_DRAWS = 250
_LONGEST_SMC = 400
# Particles in each of four populations, and retries: narrow peaks take more finding.
_SMC_EFFORT = {True: (48, 2), False: (24, 0)}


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
    may_use_smc: bool = False
    most_batches: int = 6  # how many an open-ended run holds before it thins them

    @property
    def batch(self) -> int:
        """By how many draws a chain an open-ended run grows between checks."""
        return max(2 * (500 // self.chains), 50)

    @property
    def most_draws(self) -> int:
        """The most draws a chain that will be held at once."""
        return self.draws or self.most_batches * self.batch


class Health(NamedTuple):
    """A judge's view of the draws so far."""

    converged: bool
    worst_rhat: float


@dataclass(frozen=True, eq=False)
class Run:
    """One fit's chains. `chunks` are (chain, draw, ...) arrays, in order."""

    plan: Plan
    target: Any
    states: Sequence[Any] = ()
    chunks: tuple[Draws, ...] = ()
    sweeps: int = 0
    thin: int = 1
    goal: int = 0  # the number of draws at which to take stock
    used_smc: bool = False
    finished: bool = False

    @property
    def problem(self) -> Problem:
        """The problem in the target."""
        return getattr(self.target, "problem", self.target)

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
        return seed_key(self.plan.seed, _CHAIN_STREAM, chain)

    def start_job(self, chain: int) -> tuple:
        """The arguments of `Sampler.start` for one chain."""
        return self.key(chain), self.target, np.int32(self.plan.warmup)


def new_run(plan: Plan, target: Any, states: Sequence[Any] = ()) -> Run:
    """A run that has not begun; from dispersed starts unless `states` are given."""
    goal = plan.draws or plan.batch
    if plan.may_use_smc:
        goal = min(goal, _PILOT_DRAWS)
    return Run(plan, target, states, thin=plan.thin, goal=goal)


def blank_state(run: Run) -> Any:
    """Zeros in the shape of one chain's state."""
    return result_shape(SAMPLERS[run.plan.method].start, run.start_job(0), run.plan.precision)


def advance(
    runs: Sequence[Run],
    judge: Callable[[int, Run], Health] | None = None,
    report_smc: Callable[[float], Any] = lambda share: None,
    while_compiling: Callable[[], Any] = lambda: None,
) -> Iterator[list[Run]]:
    """Advance runs of one method and precision together, yielding them after every chunk.

    `judge(i, run)` diagnoses the i-th run; plans with set draws and no SMC need none.
    """
    runs = list(runs)
    plan = runs[0].plan
    sampler = SAMPLERS[plan.method]
    schedule = np.zeros(3, np.int32)
    example = (runs[0].key(0), blank_state(runs[0]), runs[0].target, *schedule)
    prepare(sampler.advance, example, plan.precision)
    while_compiling()
    cold = [i for i, run in enumerate(runs) if not run.states]
    jobs = [runs[i].start_job(chain) for i in cold for chain in range(runs[i].plan.chains)]
    states = iter(run_jobs(sampler.start, jobs, plan.precision))
    for i in cold:
        runs[i] = replace(runs[i], states=[next(states) for _ in range(runs[i].plan.chains)])
        if runs[i].plan.may_use_smc and _has_narrow_peaks(runs[i]):
            runs[i] = _restart_from_smc(runs[i], report_smc)

    while active := [i for i, run in enumerate(runs) if not run.finished]:
        schedules = {i: _schedule(runs[i]) for i in active}
        jobs = [
            (runs[i].key(chain), state, runs[i].target, *schedules[i])
            for i in active
            for chain, state in enumerate(runs[i].states)
        ]
        results = iter(run_jobs(sampler.advance, jobs, plan.precision))
        for i in active:
            run = _absorb(runs[i], schedules[i], [next(results) for _ in runs[i].states])
            if run.kept >= run.goal:
                runs[i] = run = replace(run, chunks=(run.draws,))
                run = _take_stock(run, lambda run, i=i: judge(i, run), report_smc)  # type: ignore[misc]
            runs[i] = run
        yield list(runs)


def complete(runs: Sequence[Run], report: Callable[[list[Run]], Any] | None = None) -> list[Run]:
    """Run plans with a set number of draws to their end."""
    finished = list(runs)
    for finished in advance(runs):
        if report:
            report(finished)
    return finished


def _schedule(run: Run) -> np.ndarray:
    """The next chunk's first sweep, its number of draws, and the sweeps between them."""
    sweeps = max(_CHUNK_SITES // len(run.problem.y), 10)
    if run.sweeps < run.plan.warmup:
        return np.array([run.sweeps, 1, min(run.plan.warmup - run.sweeps, sweeps)], np.int32)
    count = min(CHUNK, run.goal - run.kept, max(sweeps // run.thin, 1))
    return np.array([run.sweeps, count, run.thin], np.int32)


def _absorb(run: Run, schedule: np.ndarray, results: list[tuple[Any, Draws]]) -> Run:
    _, count, thin = map(int, schedule)
    states, records = zip(*results, strict=True)
    chunk = {name: np.stack([record[name][:count] for record in records]) for name in records[0]}
    # Padding, and the paper's step T + 1, are not part of the series.
    steps = int(run.problem.length) - (run.plan.method == "paper")
    for name in chunk.keys() & PER_STEP:
        chunk[name] = chunk[name][:, :, : steps + (name == "states")]
    broken = [name for name, values in chunk.items() if not np.isfinite(values).all()]
    advice = "use precision='float64'" if run.plan.precision == "float32" else "check the priors"
    if broken:
        raise NumericalError(
            f"the sampler broke down near sweep {run.sweeps} ({', '.join(broken)} not finite): "
            f"{advice}, and look for extreme fixed scales"
        )
    run = replace(run, states=states, sweeps=run.sweeps + count * thin)
    if run.sweeps <= run.plan.warmup:
        return run
    if np.any(chunk.pop("underflow", False)):
        raise NumericalError(
            "a reading or a step lies so far outside the model's noise that its density "
            f"underflows: {advice}, and learn or raise the noise scales or allow heavy tails"
        )
    return replace(run, chunks=(*run.chunks, chunk))


def _has_narrow_peaks(run: Run) -> bool:
    """A free slope can hide a peak from every chain alike, which R-hat would not show."""
    trend = any(regression.form.trend for regression in run.problem.regressions)
    return trend and len(run.problem.y) <= _LONGEST_SMC


def _is_stuck(run: Run, health: Health) -> bool:
    """Whether R-hat is higher than slow mixing would leave it: 1.25 at first, and at last 1.05."""
    return health.worst_rhat > 1 + max(0.25 * (_PILOT_DRAWS / (run.kept * run.thin)) ** 0.5, 0.05)


def _restart_from_smc(run: Run, report: Callable[[float], Any]) -> Run:
    """Start each chain afresh from its own SMC population, so they stay independent."""
    plan = run.plan
    particles, retries = _SMC_EFFORT[_has_narrow_peaks(run)]
    starts = find_starts(
        run.target,
        plan.chains,
        retries,
        particles=max(particles * 4 // max(plan.chains, 4), 16),
        seed=plan.seed,
        precision=plan.precision,
        report=report,
    )
    counters = {"sweeps": np.int32(0), "warmup": np.int32(plan.warmup)}
    states = [state._replace(**counters) for state in starts]  # type: ignore[arg-type]
    goal = plan.draws or plan.batch
    return Run(plan, run.target, states, thin=plan.thin, goal=goal, used_smc=True)


def _take_stock(run: Run, judge: Callable[[Run], Health], report: Callable[[float], Any]) -> Run:
    """Decide, at a goal, whether to stop, restart from SMC, or set the next goal."""
    plan = run.plan
    pilot = plan.may_use_smc and not run.used_smc and len(run.problem.y) <= _LONGEST_SMC
    health = judge(run) if plan.draws is None or pilot else Health(False, 1.0)
    if pilot and run.kept >= min(_PILOT_DRAWS, plan.batch) and _is_stuck(run, health):
        return _restart_from_smc(run, report)
    if plan.draws is not None:
        return replace(run, goal=plan.draws, finished=run.kept >= plan.draws)
    if run.kept >= plan.most_draws and not health.converged:
        halved = {name: values[:, 1::2].copy() for name, values in run.draws.items()}
        thinned = replace(run, chunks=(halved,), thin=2 * run.thin)
    else:
        thinned = run
    room = (plan.max_sweeps - run.sweeps) // thinned.thin
    if health.converged or room <= 0:
        return replace(run, finished=True)
    return replace(thinned, goal=min(thinned.kept + min(plan.batch, room), plan.most_draws))
