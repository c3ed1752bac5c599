"""Turning a user's settings into a checked `Plan`, before anything large is allocated."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from circssm_jax import limits
from circssm_jax.data.series import Series
from circssm_jax.errors import InputError, one_of, warn, whole_number
from circssm_jax.kernels.sweep import jumps
from circssm_jax.model.problem import Problem
from circssm_jax.model.scales import NOISE
from circssm_jax.model.specification import Model, as_model
from circssm_jax.model.timeline import Timeline, lay_out
from circssm_jax.running import costs, hardware
from circssm_jax.running.batch import PRECISIONS
from circssm_jax.running.run import Plan
from circssm_jax.running.samplers import SAMPLERS
from circssm_jax.sensors.choosing import complete

MAX_SWEEPS = 40_000
"""The default budget of an open-ended run, in sweeps a chain."""

_MOST_SWEEPS = 1_000_000_000  # sweeps are numbered in 32 bits
_WARMUP = {"auto": 400, "paper": 2000}
_JUMPING_WARMUP = 240  # eight climbs a chain; the rarest heavy mode seen took 16 to find
_TRACKING_WARMUP = 150  # where the states start beside the only readings, and few scales must move
_PAPER_DRAWS, _PAPER_THIN = 1000, 4
_LONG_SERIES = 2000
_GROUPS, _IN_GROUP, _MOST_CHAINS = 8, 16, 1024
_CHAIN_BYTES_A_STEP = 60_000  # the parallel Kalman filter holds a dozen 24 × 24 matrices a step


def prepare_model(series: Series, model: Model | None) -> tuple[Series, Model, Timeline]:
    """The series, the model that the sampler will take for it, and the series in its time."""
    whole = as_model(model)
    if whole.habits:
        raise InputError(
            "fit cannot sample a station's habits (the network of earlier readings, its jumps and "
            "its usual directions): use train, or Model.tracking() with periods"
        )
    series = series.dated_for(whole.step)
    if series.inputs:
        warn(f"fit does not use {', '.join(map(repr, series.inputs))}: other inputs are for train")
    timeline = lay_out(series, whole)
    return *complete(whole, series, timeline)[:2], timeline


def padded_length(steps: int) -> int:
    """The length that a series shares compiled code at: at most an eighth more, or seven steps."""
    unit = max(1 << max(steps.bit_length() - 4, 0), 8)
    return -(-steps // unit) * unit


def make_plan(
    problem: Problem,
    *,
    method: str = "auto",
    chains: int | None = None,
    groups: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int | None = None,
    seed: int = 0,
    precision: str = "float64",
    max_sweeps: int | None = None,
) -> Plan:
    """Check the settings and fill in those left to the library."""
    one_of("method", method, SAMPLERS)
    one_of("precision", precision, PRECISIONS)
    if precision == "float32":
        check_precision(problem, method, "use 'float64'")
    groups = 0 if groups is None else whole_number("groups", groups, least=2)
    chains = whole_number(
        "chains", (groups * _IN_GROUP or 4) if chains is None else chains, most=limits.CHAINS
    )
    if groups and (chains % groups or chains < 2 * groups):
        raise InputError(f"{chains} chains do not make {groups} equal groups of two or more")
    if warmup is None:
        tracks = problem.anchored and problem.lone_angle and not problem.learned[:, 1:].any()
        quick = tracks and problem.steps <= _LONG_SERIES and not groups
        warmup = _TRACKING_WARMUP if quick else _WARMUP[method]
        warmup = _JUMPING_WARMUP if method == "auto" and jumps(problem) else warmup
    warmup = whole_number("warmup", warmup, least=0)
    if draws is None and method == "paper":  # waiting for it to converge would be in vain
        draws, thin = _PAPER_DRAWS, _PAPER_THIN if thin is None else thin
    plan = Plan(
        method=method,
        chains=chains,
        warmup=warmup,
        draws=None if draws is None else whole_number("draws", draws),
        thin=1 if thin is None else whole_number("thin", thin),
        seed=whole_number("seed", seed, least=0),
        precision=precision,
        max_sweeps=MAX_SWEEPS if max_sweeps is None else whole_number("max_sweeps", max_sweeps),
        most_batches=6 if problem.steps <= _LONG_SERIES else 4,
        groups=groups,
    )
    sweeps = max(plan.warmup + plan.most_draws * plan.thin, plan.max_sweeps)
    whole_number("the number of sweeps", sweeps, most=_MOST_SWEEPS)
    return plan


def _chains_that_fit(problem: Problem, devices: tuple[Any, ...], series: int) -> int:
    """A power of two that the devices hold at once, and whose draws the host can keep."""
    room = (hardware.free_bytes(devices) or limits.STACK_BYTES) * len(devices)
    kept = limits.DRAW_BYTES // (8 * 3 * 60)
    most = min(room // _CHAIN_BYTES_A_STEP, kept) // (problem.steps * series)
    return min(1 << max(most.bit_length() - 1, 0), _MOST_CHAINS * len(devices))


def place(
    problem: Problem,
    series: int = 1,
    *,
    device: Any = None,
    parallel_in_time: bool | None = None,
    **settings: Any,
) -> tuple[Plan, tuple[Any, ...]]:
    """The plan, and the devices to run it on: those named, or those that should be quickest."""
    one_of("parallel_in_time", parallel_in_time, (None, True, False))

    def plan_for(devices: tuple[Any, ...]) -> Plan:
        platform, own = devices[0].platform, dict(settings)
        unset = own.get("chains") is None and own.get("groups") is None and own.get("draws") is None
        if platform != "cpu" and unset and own.get("method") != "paper":
            chains = _chains_that_fit(problem, devices, series)
            own |= {"chains": chains, "groups": _GROUPS} if chains >= 4 * _GROUPS else {}
        parallel = platform != "cpu" if parallel_in_time is None else parallel_in_time
        return make_plan(problem, **own)._replace(device=platform, parallel_in_time=parallel)

    devices = hardware.find(
        (hardware.accelerator() or "cpu") if device is None else device, everywhere=True
    )
    plan = plan_for(devices)
    if device is None and plan.device != "cpu" and jax.process_count() == 1:
        cpus = hardware.local()
        on_cpu = costs.cpu_seconds(problem, plan_for(cpus), hardware.cores(), series)
        if on_cpu < costs.accelerator_seconds(problem, plan, len(devices), series):
            return plan_for(cpus), cpus
    return plan, devices


def check_precision(problem: Problem, method: str, advice: str) -> None:
    """Refuse what float32 cannot serve."""
    reason = None
    if method == "paper":
        reason = "the paper's matrices are singular to rounding"
    for regression in problem.regressions:
        noise = np.exp(regression.scale_prior.centre[NOISE])
        reach = np.abs(regression.features) @ (np.abs(regression.beta_mean) + regression.beta_sd)
        if reach.max() > 100 * noise or noise < 0.01:
            reason = "the noise is too small beside the trend or the priors of β"
    if reason:
        raise InputError(f"precision='float32' cannot serve here, as {reason}: {advice}")


def check_memory(plan: Plan, problems: Sequence[Problem]) -> None:
    """Refuse a plan whose kept draws would not fit within the stated limit."""
    values = sum(
        problem.steps * (1 + sum(regression.form.gp for regression in problem.regressions)) + 60
        for problem in problems
    )
    needed = 8 * values * plan.chains * plan.most_draws
    if needed > limits.DRAW_BYTES:
        raise InputError(
            f"{plan.chains} chains of {plan.most_draws} draws need {needed / 1e9:.1f} GB, above "
            f"the limit of {limits.DRAW_BYTES / 1e9:g} GB: keep fewer draws (raise thin instead), "
            "run fewer chains, or select a shorter range"
        )
