"""Backtests of a trained filter: learned once, then run through the later readings."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from circssm_jax.circular import grids
from circssm_jax.data.series import Series
from circssm_jax.data.signals import resolution_of
from circssm_jax.errors import InputError
from circssm_jax.evaluation.baselines import BASELINES, MOST_LAGS, History
from circssm_jax.evaluation.rolling import Backtest, choose_origins, overlap_of
from circssm_jax.evaluation.scores import score
from circssm_jax.filtering import hmm
from circssm_jax.habits.cycles import DAY
from circssm_jax.learning.lessons import Lesson
from circssm_jax.model.timeline import Timeline
from circssm_jax.results.tables import time_column
from circssm_jax.sensors.monitor import Monitor
from circssm_jax.tracker.grid_model import GridModel
from circssm_jax.tuned import TRAINED_AGES

_SETTLING = 500  # steps after which the filter has long forgotten where it began
_BATCH = 256
_CHECKED_ORIGINS = 250


def score_filter(
    trained: GridModel,
    monitor: Monitor | None,
    series: Series,
    timeline: Timeline,
    cut: int,
    origins: np.ndarray,
    horizon: int,
    methods: Sequence[str] = tuple(BASELINES),
    report: Callable[[float], Any] = lambda share: None,
) -> Backtest:
    """Score the first channel's forecasts. Baselines learn from the steps before `cut` too."""
    corrected, levels = (
        monitor.through(monitor.begin(), timeline, 0)[0] if monitor else (timeline, {})
    )
    inputs, _ = trained.lay(corrected, {})
    first = max(origins[0] - _SETTLING, 0)
    chain = trained.chain(inputs.take(np.arange(first, origins[-1])))
    beliefs = hmm.filtered(chain)[origins - 1 - first]

    angles, times, level = (
        timeline.angles,
        timeline.times,
        levels.get(timeline.name, 0 * timeline.times),
    )
    day = (float(DAY / timeline.step),) if trained.cycles.daily else ()
    periods = (*trained.cycles.periods, *day, *trained.model.evolution.periods)
    learned = History(angles[:cut], times[: cut + horizon], periods, resolution_of(angles[:cut]))
    forecasters = {name: BASELINES[name](learned) for name in methods}
    latest = np.maximum.accumulate(np.where(np.isfinite(angles), np.arange(len(angles)), 0))

    def history(origin: int) -> History:
        start = max(latest[origin - 1] - MOST_LAGS, 0)
        return learned._replace(angles=angles[start:origin], times=times[start : origin + horizon])

    frames, resolution = [], series.resolution
    for start in range(0, len(origins), _BATCH):
        batch = origins[start : start + _BATCH]
        states = trained.predict(inputs, batch, beliefs[start : start + _BATCH], horizon)
        origin, rows = np.repeat(batch, horizon), (batch[:, None] + np.arange(horizon)).ravel()
        emission, seen = (
            trained.emission(inputs, 0).take(rows, origin - 1),
            np.isfinite(angles[rows]),
        )
        states = states.reshape(len(rows), -1)
        densities = {"model": emission.reading_density(states, grids.CELLS, level[origin - 1])}
        densities |= {
            name: np.vstack([own(history(o)) for o in batch]) for name, own in forecasters.items()
        }
        stamps = time_column(timeline.stamps[origin - 1], series.timezone)
        labels = pd.DataFrame({"origin": origin, "time": stamps, "horizon": rows - origin + 1})[
            seen
        ]
        for method, density in densities.items():
            frames.append(labels.assign(**score(density[seen], angles[rows][seen], resolution)))
            frames[-1].insert(0, "method", method)
        report((start + len(batch)) / len(origins))
    return Backtest(
        pd.concat(frames, ignore_index=True), series.units, overlap_of(origins, horizon)
    )


def held_out_figures(
    blind: GridModel | None, early: Lesson | None, timeline: Timeline
) -> dict[str, float]:
    """How the twin that learned the early lesson alone forecasts the rest, beside persistence."""
    if blind is None or early is None:
        return {}
    cut = len(early.timeline)
    try:
        origins = choose_origins(timeline, cut, TRAINED_AGES, _CHECKED_ORIGINS)
    except InputError:
        return {}
    arguments = (early.series, timeline, cut, origins, TRAINED_AGES, ["persistence"])
    table = score_filter(blind, early.monitor, *arguments).summary()
    model, rival = table.loc["model"], table.loc["persistence"]
    figures = {"origins": len(origins), **model[["log_score", "coverage_90"]]}
    figures |= {"ahead": rival["model_ahead_by"], "error": rival["model_ahead_by_se"]}
    return {name: float(value) for name, value in figures.items()}
