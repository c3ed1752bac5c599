"""`backtest`: how well a model forecasts, beside the usual methods."""

from typing import Any

import numpy as np

from circssm_jax import limits, tuned
from circssm_jax.api import training
from circssm_jax.api.planning import check_memory, make_plan, prepare_model
from circssm_jax.api.progress import progress_bar
from circssm_jax.api.trained import Tracker
from circssm_jax.data.series import Series, as_series, with_calendar
from circssm_jax.errors import InputError, one_of, whole_number
from circssm_jax.evaluation import outcomes
from circssm_jax.evaluation.rolling import Backtest, choose_origins, run_backtest
from circssm_jax.evaluation.tracked import Replay
from circssm_jax.model.problem import pose
from circssm_jax.model.specification import Model, as_model
from circssm_jax.model.timeline import lay_out
from circssm_jax.results.forecast import check_horizon
from circssm_jax.running.batch import one_blas_thread
from circssm_jax.tracker import sharpness


def backtest(
    series: Any,
    model: Model | Tracker | None = None,
    *,
    engine: str | None = None,
    horizon: int = 6,
    origins: int | str | None = None,
    train: int | None = None,
    chains: int = 2,
    warmup: int = 150,
    draws: int = 250,
    seed: int = 0,
    progress: bool = True,
    units: Any = None,
    times: Any = None,
    covariates: Any = None,
) -> Backtest:
    """Score forecasts from rolling origins against the usual methods.

    Args:
        series, model, units, times, covariates, seed, progress: as in `fit`. Covariates are taken
            as known over the horizon; nothing else after an origin reaches its forecast.
        engine: "fit" refits before each origin. "train" learns once, and then only takes the
            readings in; that is the default for `Model.station()`. For `model` a `Tracker` may
            stand, which is scored on the rows after its own.
        horizon: steps forecast from each origin.
        origins: how many, spread evenly, or "all". By default 40 refits, or all for a tracker.
        train: steps before each origin that are fitted; 200, or half a shorter series. A
            tracker learns from this many first steps; two thirds by default.
        chains, warmup, draws: the run at each origin. It is short and is not diagnosed, as
            forecasts settle much sooner than parameters.
    """
    data, horizon = as_series(series, units, times, covariates), check_horizon(horizon)
    one_of("engine", engine, (None, "fit", "train"))
    count = None if origins in (None, "all") else whole_number("origins", origins)
    if not data.has_angles:
        raise InputError("a backtest scores the first angle, and the series has none")
    if (
        engine == "train"
        or isinstance(model, Tracker)
        or (engine is None and as_model(model).habits)
    ):
        return _of_tracker(data, model, train, horizon, count, seed, progress)
    if data.others or as_model(model).channels:
        raise InputError("refits are backtested on one series of angles alone: use engine='train'")
    data, model, timeline = prepare_model(data, model)
    train = min(200, len(timeline) // 2) if train is None else whole_number("train", train)
    starts = choose_origins(timeline, train, horizon, 40 if origins is None else count)
    problem = pose(model, timeline.part(0, train))
    plan = make_plan(
        problem, chains=chains, warmup=warmup, draws=whole_number("draws", draws), seed=seed
    )
    check_memory(plan, [problem] * min(len(starts), 64))
    with progress_bar(progress, "backtesting") as show:
        return run_backtest(data, model, timeline, starts, train, horizon, plan, show)


def _of_tracker(
    series: Series,
    model: Model | Tracker | None,
    steps: int | None,
    horizon: int,
    count: int | None,
    seed: int,
    progress: bool,
) -> Backtest:
    if isinstance(model, Tracker):
        tracker = model
    else:
        series = with_calendar(series).dated_for(as_model(model).step)
        whole = lay_out(series, as_model(model), most=limits.TRACKER_STEPS)
        steps = 2 * len(whole) // 3 if steps is None else whole_number("train", steps)
        rows = int(np.searchsorted(whole.rows, steps))
        tracker = training.train(
            series[:rows],
            model,
            seed=seed,
            progress=progress,
            horizon=int(np.clip(horizon, tuned.HORIZON, limits.TRAINED_HORIZON)),
        )
        series = series if series.times is not None else series[rows:]
    later, cut = tracker._revised(series, strict=True)[0], len(tracker.timeline)
    timeline, first = later.timeline, tracker.timeline.rows[tracker._state.now.rows - 1] + 1
    cut = first + int(np.append(np.isfinite(timeline.angles[first:cut]), True).argmax())
    origins = choose_origins(timeline, cut, horizon, count)
    replay = Replay(later._trained, later._monitor, later.series, timeline, origins)
    with progress_bar(progress, "backtesting") as show, one_blas_thread():
        leads = np.arange(1, horizon + 1)
        return replay.score(cut, leads, report=show, powers=_powers(later, origins, leads))


def _powers(tracker: Tracker, origins: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """(origin, lead): those that would have sharpened its forecasts, updated to each origin."""
    trained, since = tracker._trained, tracker.training.rows
    read = (np.searchsorted(tracker.timeline.rows, origins) - since).tolist()
    blocks = {block for rows in read for block in sharpness.latest_blocks(rows)}
    known = outcomes.of_blocks(trained, tracker._monitor, tracker._state, since, blocks)
    return np.array([sharpness.powers(trained.outlook, known, rows, leads) for rows in read])
