"""Turning a user's settings into a checked `Plan`, before anything large is allocated."""

from collections.abc import Sequence

import numpy as np

from circssm_jax import limits
from circssm_jax.data.series import Series
from circssm_jax.errors import InputError, one_of, whole_number
from circssm_jax.model.problem import Problem
from circssm_jax.model.scales import NOISE
from circssm_jax.model.specification import Model, as_model
from circssm_jax.model.timeline import Timeline, lay_out
from circssm_jax.running.batch import PRECISIONS
from circssm_jax.running.run import Plan
from circssm_jax.running.samplers import SAMPLERS

MAX_SWEEPS = 40_000
"""The default budget of an open-ended run, in sweeps a chain."""

_MOST_SWEEPS = 1_000_000_000  # sweeps are numbered in 32 bits
_WARMUP = {"auto": 400, "paper": 2000}
_PAPER_DRAWS, _PAPER_THIN = 1000, 4
_SHORTEST_WARMUP_WITH_SMC = 200
_LONG_SERIES = 2000


def prepare_model(series: Series, model: Model | None) -> tuple[Model, Timeline]:
    """The model that the sampler will take for this series, and the series in its time."""
    model = as_model(model)
    return model, lay_out(series, model)


def make_plan(
    problem: Problem,
    *,
    method: str = "auto",
    chains: int = 4,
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
    chains = whole_number("chains", chains, most=limits.CHAINS)
    warmup = _WARMUP[method] if warmup is None else whole_number("warmup", warmup, least=0)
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
        may_use_smc=method == "auto"
        and not problem.anchored
        and warmup >= _SHORTEST_WARMUP_WITH_SMC,
        most_batches=6 if problem.steps <= _LONG_SERIES else 4,
    )
    sweeps = max(plan.warmup + plan.most_draws * plan.thin, plan.max_sweeps)
    whole_number("the number of sweeps", sweeps, most=_MOST_SWEEPS)
    return plan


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
