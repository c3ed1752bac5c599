"""A stated cost model: how long a fit should take, and so which device should run it.

The CPU's figures are rounded from `python -m benchmarks scaling sweep`. An accelerator's are
projections from the counts in `python -m benchmarks depth`, and were never timed.
"""

import math

from circssm_jax.kernels.sweep import jumps
from circssm_jax.model.problem import Problem
from circssm_jax.running.run import Plan

_SWEEP_SECONDS = 2e-4  # what one chain's sweep takes on one core, however short the series
_SITE_SECONDS = {"anchored": 6e-6, "free": 180e-6}  # and what each step adds
_SWEEPS_TO_CONVERGE = {"anchored": 4 * 800, "free": 4 * 750}  # after warm-up, over all chains
_COMPILING = 10.0

_OPERATION_SECONDS = 1e-6  # a traced operation in sequence: 8 µs a kernel, which fuses eight
# Fixed, for each doubling of the steps, and for each step.
_OPERATIONS = {"anchored": (24_000, 1800, 0), "free": (70_000, 7400, 2800)}
_SITE_FLOPS = {"anchored": 2.5e5, "free": 6e6}  # for each step and doubling
_FLOPS = {"float64": 2e11, "float32": 4e12}  # a consumer card's, on small matrices


def _kind(problem: Problem) -> str:
    return "free" if jumps(problem) else "anchored"


def expected_sweeps(problem: Problem, plan: Plan) -> int:
    """Sweeps a chain, warm-up included."""
    if plan.draws is not None:
        return plan.warmup + plan.draws * plan.thin
    needed = _SWEEPS_TO_CONVERGE[_kind(problem)] * (2 if problem.steps > 2000 else 1)
    return min(plan.warmup + max(needed // plan.chains, plan.batch * plan.thin), plan.max_sweeps)


def cpu_seconds(problem: Problem, plan: Plan, cores: int, series: int = 1) -> float:
    """For this many series like the problem."""
    steps = problem.steps
    sweep = _SWEEP_SECONDS + _SITE_SECONDS[_kind(problem)] * steps * (1 + len(problem.channels)) / 2
    if plan.method == "paper":
        sweep = 1e-4 + 4e-8 * steps**2 + 2e-10 * steps**3
    rounds = math.ceil(series * plan.chains / cores)
    return _COMPILING + expected_sweeps(problem, plan) * rounds * sweep


def accelerator_seconds(problem: Problem, plan: Plan, devices: int, series: int = 1) -> float:
    """Projected: each sweep waits for its operations in sequence, then for their arithmetic."""
    steps, kind, doublings = problem.steps, _kind(problem), math.log2(max(problem.steps, 2))
    fixed, by_doubling, by_step = _OPERATIONS[kind]
    operations = fixed + by_doubling * doublings + by_step * steps
    flops = _SITE_FLOPS[kind] * steps * doublings
    if plan.method == "paper":
        operations, flops = 3000 + 150 * steps, 8.0 * steps**3
    chains = math.ceil(series * plan.chains / devices)
    sweep = operations * _OPERATION_SECONDS + chains * flops / _FLOPS[plan.precision]
    return 2 * _COMPILING + expected_sweeps(problem, plan) * sweep
