"""When chains need starts from SMC, and making those starts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from circssm_jax.circular.summaries import resultant
from circssm_jax.running.run import PILOT_DRAWS, Run
from circssm_jax.running.smc import Population, run_smc

_LONGEST = 400
_SHORTEST_TRAP = 30  # chains cross between the windings of a series shorter than this
_PARTICLES = 24  # in each of four populations; twice as many to find a slope's narrow peaks
_RETRIES = 2
_LAGGING = 10.0  # a population this many nats behind has missed most of the mass


def allowed(run: Run) -> bool:
    """Whether the run may still be restarted."""
    return run.plan.may_use_smc and not run.used_smc and int(run.problem.length) <= _LONGEST


def _has_free_slope(run: Run) -> bool:
    return any(regression.form.trend for regression in run.problem.regressions)


def may_mislead(run: Run) -> bool:
    """Whether scattered chains could all settle in one minor mode, which R-hat would not show.

    A free slope has narrow peaks, and steady readings that roam the circle have windings.
    """
    if not allowed(run):
        return False
    (channel,) = run.problem.channels
    readings = np.asarray(channel.y)[: run.problem.length][channel.observed[: run.problem.length]]
    steady = len(readings) >= _SHORTEST_TRAP and resultant(np.diff(readings)).real > 0.5
    return _has_free_slope(run) or bool(steady and abs(resultant(readings)) < 0.6)


def is_stuck(run: Run, worst_rhat: float) -> bool:
    """Whether R-hat is higher than slow mixing would leave it: 1.25 at first, and at last 1.05."""
    if not allowed(run) or run.kept < min(PILOT_DRAWS, run.plan.batch):
        return False
    return worst_rhat > 1 + max(0.25 * (PILOT_DRAWS / (run.kept * run.thin)) ** 0.5, 0.05)


def from_smc(run: Run, report: Callable[[float], Any]) -> Run:
    """Start each chain afresh from a population of its own, so that they stay independent.

    A population that is far behind the best in evidence is run afresh. Those that found modes of
    comparable weight all stay, so that R-hat still sees any that chains cannot cross between.
    """
    plan = run.plan
    particles = max(_PARTICLES * (1 + _has_free_slope(run)) * 4 // max(plan.starts, 4), 16)
    best: list[Population] = []
    wanted = plan.starts
    for attempt in range(1 + _RETRIES):
        best += run_smc(
            run.problem,
            populations=wanted,
            particles=particles,
            seed=plan.seed,
            sweeps=3 if _has_free_slope(run) else 1,
            attempt=attempt,
            precision=plan.precision,
            report=report,
        )
        best = sorted(best, key=lambda population: -population.log_evidence)[: plan.starts]
        wanted = sum(one.log_evidence < best[0].log_evidence - _LAGGING for one in best)
    counters: dict[str, Any] = {"sweeps": np.int32(0), "warmup": np.int32(plan.warmup)}
    states = [population.pick()._replace(**counters) for population in best]
    goal = plan.draws or plan.batch
    return Run(plan, run.target, run.from_starts(states), thin=plan.thin, goal=goal, used_smc=True)
