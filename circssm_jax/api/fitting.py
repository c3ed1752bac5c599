"""Fitting one series, or many in a batch."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from circssm_jax.api.driving import drive
from circssm_jax.api.fitted import Fit, warn_if_doubtful
from circssm_jax.api.loading import load_fit
from circssm_jax.api.planning import (
    check_memory,
    check_precision,
    padded_length,
    place,
    prepare_model,
)
from circssm_jax.data.series import Series, as_series
from circssm_jax.errors import InputError, Survivors, warn
from circssm_jax.model.problem import Problem, pad, rounding_width
from circssm_jax.model.specification import Model
from circssm_jax.model.timeline import Timeline
from circssm_jax.running import hardware
from circssm_jax.running.run import Plan, new_run
from circssm_jax.running.seeds import Stream, derived_seed
from circssm_jax.running.targets import Target, in_parallel, make_target, problem_in
from circssm_jax.storage.writing import check_writable

_PADDING_RATIO = 2  # a series is never padded to more than this many times its length


def fit(
    series: Any,
    model: Model | None = None,
    method: str = "auto",
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    progress: bool = True,
    *,
    units: Any = None,
    times: Any = None,
    covariates: Any = None,
    thin: int | None = None,
    max_sweeps: int | None = None,
    precision: str = "float64",
    checkpoint: str | os.PathLike | None = None,
    lookup_size: int | None = None,
    groups: int | None = None,
    device: Any = None,
    parallel_in_time: bool | None = None,
) -> Fit:
    """Sample the posterior of a model. Warns if the chains have not converged.

    Args:
        series: a `Series`, a list, an array or a pandas Series; NaN is missing.
        model: `Model.tracking()` by default. Further signals get channels chosen from the data.
        method: "auto" for the default sampler, or "paper" for the supplement's algorithm.
        chains: how many to run: 4 on a CPU, and on an accelerator as many as fit.
        warmup: sweeps to discard at the start of each chain; None lets the library choose.
        draws: draws to keep from each chain; None runs until the diagnostics pass.
        seed: the same seed gives the same draws on the same machine.
        progress: whether to show a bar in terminals and notebooks.
        units: of bare numbers, which are otherwise radians.
        times: of bare numbers, which are otherwise at 1, ..., T.
        covariates: name to one value a row, for the covariates that the model names.
        thin: sweeps between kept draws.
        max_sweeps: the budget of each chain when `draws` is None; 40,000 by default.
        precision: "float64", or "float32" for GPUs.
        checkpoint: a file kept up to date during the run. The same call resumes from it.
        lookup_size: the points in the paper's look-up grid; T by default.
        groups: start the chains in this many groups, and judge them by nested R-hat. That suits
            many short chains, and is the default on an accelerator.
        device: "cpu", "gpu", "tpu" or a JAX device; None takes the one that should be quickest.
        parallel_in_time: whether recursions over time take their parallel form; by default, only
            on an accelerator.
    """
    data = as_series(series, units, times, covariates)
    settings: dict[str, Any] = {"chains": chains, "warmup": warmup, "draws": draws, "thin": thin}
    settings |= {"seed": seed, "max_sweeps": max_sweeps, "precision": precision, "groups": groups}
    settings |= {"method": method, "device": device, "parallel_in_time": parallel_in_time}
    posed = _pose(data, model, method, lookup_size)
    plan, devices = place(problem_in(posed.target), **settings)
    begun = _begin(posed, plan, padded_length(len(posed.timeline)))
    check_memory(plan, [begun.run.problem])
    path = None if checkpoint is None else Path(checkpoint)
    if path:
        check_writable(path, overwrite=True)
        if path.exists():
            begun = _resumed(begun, path, any_warmup=warmup is None)
    with hardware.using(devices):
        (done,) = drive([begun], progress, path)
    warn_if_doubtful(done)
    return done


def fit_many(
    series: Mapping[Any, Any] | Sequence[Any],
    model: Model | None = None,
    *,
    units: Any = None,
    progress: bool = True,
    **settings: Any,
) -> Any:
    """Fit one model to each of many series, of any lengths, in one batch.

    Returns a dict of `Fit` for a dict and a list for a list. `settings` are `fit`'s `chains`,
    `warmup`, `draws`, `thin`, `seed`, `max_sweeps`, `precision`, `groups`, `device` and
    `parallel_in_time`. Each series stops by its own diagnostics. Series are padded to a few common
    lengths, which share compiled code. One that cannot be fitted is left out as in `train_many`.
    """
    named = dict(series) if isinstance(series, Mapping) else dict(enumerate(series))
    if not named:
        raise InputError("there are no series to fit")
    possible = Survivors()
    for name, values in named.items():
        with possible.attempt(name):
            own_posed = _pose(as_series(values, units), model, "auto", None)
            if settings.get("precision") == "float32":
                check_precision(problem_in(own_posed.target), "auto", "use 'float64'")
            possible[name] = own_posed
    possible.report()
    posed, places = (
        [*possible.values()],
        [place for place, name in enumerate(named) if name in possible],
    )
    longest_first = np.argsort([-len(one.timeline) for one in posed], kind="stable").tolist()
    plan, devices = place(problem_in(posed[longest_first[0]].target), len(posed), **settings)
    begun, common = {}, 0
    for index in longest_first:
        if not 0 < common <= len(posed[index].timeline) * _PADDING_RATIO:
            common = padded_length(len(posed[index].timeline))
        own = plan._replace(seed=derived_seed(plan.seed, Stream.SERIES, places[index]))
        begun[index] = _begin(posed[index], own, common)
    check_memory(plan, [one.run.problem for one in begun.values()])
    with hardware.using(devices):
        fits = drive([begun[i] for i in sorted(begun)], progress)
    possible.update(zip([*possible], fits, strict=True))
    for name, done in possible.items():
        warn_if_doubtful(done, f"series {name!r}: ")
    return possible if isinstance(series, Mapping) else [*map(possible.get, named)]


class _Posed(NamedTuple):
    series: Series
    model: Model
    timeline: Timeline
    target: Target


def _pose(series: Series, model: Model | None, method: str, lookup_size: int | None) -> _Posed:
    series, model, timeline = prepare_model(series, model)
    if len(timeline.filled) > 5 * len(series):
        message = f"{len(timeline.filled)} steps were inserted into the gaps of {len(series)} rows"
        warn(f"{message}: consider a longer step, or a shorter range")
    target = make_target(model, timeline, rounding_width(model, series), method, lookup_size)
    return _Posed(series, model, timeline, target)


def _begin(posed: _Posed, plan: Plan, steps: int) -> Fit:
    target = pad(posed.target, steps) if isinstance(posed.target, Problem) else posed.target
    run = new_run(plan, in_parallel(target, plan.parallel_in_time))
    return Fit(posed.series, posed.model, posed.timeline, run)


def _resumed(begun: Fit, path: Path, any_warmup: bool) -> Fit:
    """The checkpoint at `path`, if it belongs to this very call."""
    stored, plan = load_fit(path), begun.run.plan
    if any_warmup:  # another release may have chosen another
        plan = plan._replace(warmup=stored.run.plan.warmup)
    same = stored.model == begun.model and stored.run.plan == plan
    if not (same and stored.series.equals(begun.series)):
        raise InputError(
            f"{path} holds a run with other data, model or settings: choose another checkpoint, "
            "or continue that one with cs.load(path).extend()"
        )
    return stored
