"""Fitting one series, or many in a batch."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from circssm_jax.api.driving import drive
from circssm_jax.api.fitted import Fit, load, warn_if_doubtful
from circssm_jax.api.planning import check_memory, make_plan
from circssm_jax.data.series import Series, as_series
from circssm_jax.errors import DataWarning, InputError
from circssm_jax.model.problem import pad, rounding_width
from circssm_jax.model.specification import Model, as_model
from circssm_jax.model.timeline import lay_out
from circssm_jax.results.files import check_writable
from circssm_jax.running.run import new_run
from circssm_jax.running.seeds import Stream, derived_seed
from circssm_jax.running.targets import make_target, problem_in

_PADDING_RATIO = 2  # a series is never padded to more than this many times its length


def fit(
    series: Any,
    model: Model | None = None,
    method: str = "auto",
    chains: int = 4,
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
) -> Fit:
    """Sample the posterior of a model. Warns if the chains have not converged.

    Args:
        series: a `Series`, a list, an array or a pandas Series; NaN is missing.
        model: `Model.tracking()` by default.
        method: "auto" for the default sampler, or "paper" for the supplement's algorithm.
        chains: how many independent chains to run.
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
    """
    data = as_series(series, units, times, covariates)
    settings = {"chains": chains, "warmup": warmup, "draws": draws, "thin": thin, "seed": seed}
    settings |= {"max_sweeps": max_sweeps, "precision": precision}  # type: ignore[dict-item]
    begun = _begin(data, as_model(model), method, lookup_size, settings)
    check_memory(begun.run.plan, [begun.run.problem])
    path = None if checkpoint is None else Path(checkpoint)
    if path:
        check_writable(path, overwrite=True)
        if path.exists():
            begun = _resumed(begun, path)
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
    `warmup`, `draws`, `thin`, `seed`, `max_sweeps` and `precision`. Each series stops by its own
    diagnostics. Series are padded to a few common lengths, which share compiled code.
    """
    named = dict(series) if isinstance(series, Mapping) else dict(enumerate(series))
    if not named:
        raise InputError("there are no series to fit")
    begun = []
    for index, (name, values) in enumerate(named.items()):
        try:
            one = _begin(as_series(values, units), as_model(model), "auto", None, settings)
        except InputError as error:
            raise InputError(f"series {name!r}: {error}") from error
        seed = derived_seed(one.run.plan.seed, Stream.SERIES, index)
        begun.append(replace(one, run=replace(one.run, plan=one.run.plan._replace(seed=seed))))
    common = np.inf
    for index in np.argsort([-len(one.timeline) for one in begun]):
        one = begun[index]
        if len(one.timeline) * _PADDING_RATIO < common:
            common = len(one.timeline)
        begun[index] = replace(one, run=replace(one.run, target=pad(one.run.target, int(common))))
    check_memory(begun[0].run.plan, [one.run.problem for one in begun])
    fits = dict(zip(named, drive(begun, progress), strict=True))
    for name, done in fits.items():
        warn_if_doubtful(done, f"series {name!r}: ")
    return fits if isinstance(series, Mapping) else list(fits.values())


def _begin(
    series: Series, model: Model, method: str, lookup_size: int | None, settings: dict[str, Any]
) -> Fit:
    timeline = lay_out(series, model)
    if len(timeline.filled) > 5 * len(series):
        message = f"{len(timeline.filled)} steps were inserted into the gaps of {len(series)} rows"
        warnings.warn(f"{message}: consider a longer step, or a shorter range", DataWarning, 3)
    target = make_target(model, timeline, rounding_width(model, series), method, lookup_size)
    plan = make_plan(problem_in(target), method=method, **settings)
    return Fit(series, model, timeline, new_run(plan, target))


def _resumed(begun: Fit, path: Path) -> Fit:
    """The checkpoint at `path`, if it belongs to this very call."""
    stored = load(path)
    same = stored.model == begun.model and stored.run.plan == begun.run.plan
    if not (same and stored.series.equals(begun.series)):
        raise InputError(
            f"{path} holds a run with other data, model or settings: choose another checkpoint, "
            "or continue that one with cs.load(path).extend()"
        )
    return stored
