"""The chain runner: warm-up, compiled chunks, thinning, and when to stop.

Everything that it does next is a function of the `Run`, never of the clock, so a run resumed from
a checkpoint makes the same draws as an unbroken one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from circssm_jax.errors import NumericalError
from circssm_jax.running import pooling
from circssm_jax.running.batch import run_jobs
from circssm_jax.running.chunks import Schedule, prepare_chunks, run_chunks
from circssm_jax.running.run import Draws, Run, blank_state, is_per_step
from circssm_jax.running.samplers import CHUNK, SAMPLERS
from circssm_jax.running.targets import ChainState

_CHUNK_SITES = 150_000  # sweeps × steps in one compiled call, a second or so
# A run gives up if it seems to need this many budgets, once it has used this share of its own.
# One long stay in a minor mode can make the need seem five times what it turns out to be.
_HOPELESS, _FAIR_TRIAL = 8, 0.05


class Health(NamedTuple):
    """A judge's view of the draws so far."""

    converged: bool
    shortfall: float  # about how many times as many draws the checks need


def advance(
    runs: Sequence[Run],
    judge: Callable[[int, Run], Health] | None = None,
    while_compiling: Callable[[], Any] = lambda: None,
) -> Iterator[list[Run]]:
    """Advance runs of one method and precision together, yielding them after every chunk.

    `judge(i, run)` diagnoses the i-th run; plans with set draws need none.
    """
    runs = list(runs)
    plan = runs[0].plan
    sampler = SAMPLERS[plan.method]
    prepare_chunks(sampler, runs[0].key(0), blank_state(runs[0]), runs[0].target, plan.precision)
    while_compiling()
    cold = [i for i, run in enumerate(runs) if not run.states]
    jobs = [runs[i].start_job(chain) for i in cold for chain in range(runs[i].plan.starts)]
    states = iter(run_jobs(sampler.start, jobs, plan.precision))
    for i in cold:
        starts = [next(states) for _ in range(runs[i].plan.starts)]
        runs[i] = replace(runs[i], states=runs[i].from_starts(starts))

    while active := [i for i, run in enumerate(runs) if not run.finished]:
        schedules = {i: _schedule(runs[i]) for i in active}
        jobs = [
            (runs[i].key(chain), state, runs[i].target, schedules[i])
            for i in active
            for chain, state in enumerate(runs[i].states)
        ]
        results = iter(run_chunks(sampler, jobs, plan.precision))
        for i in active:
            run = _absorb(runs[i], schedules[i], [next(results) for _ in runs[i].states])
            if run.kept >= run.goal:
                runs[i] = run = replace(run, chunks=(run.draws,))
                run = _take_stock(run, lambda run, i=i: judge(i, run))  # type: ignore[misc]
            runs[i] = run
        yield list(runs)


def complete(runs: Sequence[Run], report: Callable[[list[Run]], Any] | None = None) -> list[Run]:
    """Run plans with a set number of draws to their end."""
    finished = list(runs)
    for finished in advance(runs):
        if report:
            report(finished)
    return finished


def _schedule(run: Run) -> Schedule:
    sweeps = max(_CHUNK_SITES // run.problem.steps, 10)
    if run.sweeps < run.plan.warmup:
        stop = min(end for end in (*pooling.meetings(run), run.plan.warmup) if end > run.sweeps)
        return Schedule(run.sweeps, 1, min(stop - run.sweeps, sweeps))
    count = min(CHUNK, run.goal - run.kept, max(sweeps // run.thin, 1))
    return Schedule(run.sweeps, count, run.thin)


def _absorb(run: Run, schedule: Schedule, results: list[tuple[ChainState, Draws]]) -> Run:
    _, count, thin = schedule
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
        return pooling.pool(run)
    if np.any(chunk.pop("underflow", False)):
        raise NumericalError(
            "a reading or a step lies so far outside the model's noise that its density "
            f"underflows: {advice}, and learn or raise the noise scales or allow heavy tails"
        )
    return replace(run, chunks=(*run.chunks, chunk))


def sweeps_if_hopeless(run: Run, shortfall: float) -> float:
    """The sweeps that an open-ended run seems to need, if that is far past its budget; or 0."""
    plan, made = run.plan, run.sweeps - run.plan.warmup
    budget = plan.max_sweeps - plan.warmup
    tried = _FAIR_TRIAL * budget <= made < budget and run.kept > plan.batch
    if plan.draws is None and not plan.patient and tried and shortfall * made > _HOPELESS * budget:
        return plan.warmup + shortfall * made
    return 0


def _take_stock(run: Run, judge: Callable[[Run], Health]) -> Run:
    """Decide, at a goal, whether to stop or to set the next goal."""
    plan = run.plan
    if plan.draws is not None:
        return replace(run, goal=plan.draws, finished=run.kept >= plan.draws)
    health = judge(run)
    if run.kept >= plan.most_draws and not health.converged:
        halved = {name: values[:, 1::2].copy() for name, values in run.draws.items()}
        thinned = replace(run, chunks=(halved,), thin=2 * run.thin)
    else:
        thinned = run
    room = (plan.max_sweeps - run.sweeps) // thinned.thin
    if health.converged or room <= 0 or sweeps_if_hopeless(run, health.shortfall):
        return replace(run, finished=True)
    # Thinning makes draws dearer, so fewer of them come between checks.
    more = max(plan.batch * plan.thin // thinned.thin, plan.batch // 5)
    goal = min(thinned.kept + min(more, room), plan.most_draws)
    return pooling.refill(replace(thinned, goal=goal))
