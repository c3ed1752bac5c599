"""The chain runner: warm-up, compiled chunks, thinning, and when to stop.

Everything that it does next is a function of the `Run`, never of the clock, so a run resumed from
a checkpoint makes the same draws as an unbroken one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from circssm_jax.errors import NumericalError
from circssm_jax.running import restarts
from circssm_jax.running.batch import prepare, run_jobs
from circssm_jax.running.run import Draws, Run, blank_state, is_per_step
from circssm_jax.running.samplers import CHUNK, SAMPLERS
from circssm_jax.running.targets import ChainState

_CHUNK_SITES = 150_000  # sweeps × steps in one compiled call, a second or so


class Health(NamedTuple):
    """A judge's view of the draws so far."""

    converged: bool
    worst_rhat: float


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
    jobs = [runs[i].start_job(chain) for i in cold for chain in range(runs[i].plan.starts)]
    states = iter(run_jobs(sampler.start, jobs, plan.precision))
    for i in cold:
        starts = [next(states) for _ in range(runs[i].plan.starts)]
        runs[i] = replace(runs[i], states=runs[i].from_starts(starts))
        if restarts.may_mislead(runs[i]):
            runs[i] = restarts.from_smc(runs[i], report_smc)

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
    sweeps = max(_CHUNK_SITES // run.problem.steps, 10)
    if run.sweeps < run.plan.warmup:
        return np.array([run.sweeps, 1, min(run.plan.warmup - run.sweeps, sweeps)], np.int32)
    count = min(CHUNK, run.goal - run.kept, max(sweeps // run.thin, 1))
    return np.array([run.sweeps, count, run.thin], np.int32)


def _absorb(run: Run, schedule: np.ndarray, results: list[tuple[ChainState, Draws]]) -> Run:
    _, count, thin = map(int, schedule)
    states, records = zip(*results, strict=True)
    chunk = {name: np.stack([record[name][:count] for record in records]) for name in records[0]}
    # Padding, and the paper's step T + 1, are not part of the series.
    steps = int(run.problem.length) - (run.plan.method == "paper")
    for name in filter(is_per_step, chunk):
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


def _take_stock(run: Run, judge: Callable[[Run], Health], report: Callable[[float], Any]) -> Run:
    """Decide, at a goal, whether to stop, restart from SMC, or set the next goal."""
    plan = run.plan
    health = judge(run) if plan.draws is None or restarts.allowed(run) else Health(False, 1.0)
    if restarts.is_stuck(run, health.worst_rhat):
        return restarts.from_smc(run, report)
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
    # Thinning makes draws dearer, so fewer of them come between checks.
    more = max(plan.batch * plan.thin // thinned.thin, plan.batch // 5)
    return replace(thinned, goal=min(thinned.kept + min(more, room), plan.most_draws))
