"""How a tracker examines itself: on held-out rows in training, and on its latest rows since."""

from dataclasses import replace
from typing import Any

import numpy as np

from circssm_jax import tuned
from circssm_jax.circular import grids
from circssm_jax.errors import InputError
from circssm_jax.evaluation.rolling import Backtest, choose_origins, overlap_of
from circssm_jax.evaluation.tracked import Replay
from circssm_jax.learning.lessons import Lesson
from circssm_jax.model.timeline import Timeline
from circssm_jax.sensors.monitor import Monitor
from circssm_jax.tracker import online
from circssm_jax.tracker.grid_model import GridModel
from circssm_jax.tracker.online import FilterState

_NEAR = np.arange(1, tuned.TRAINED_AGES + 1)
_FURTHER = np.array([12, 24, 48, 96, 192, 384, 768])
_ORIGINS, _RECENT_ORIGINS = 250, 80
_SHOWN = ["log_score", "coverage_90", "absolute_error"]


def _against_persistence(result: Backtest, origins: np.ndarray) -> dict[str, float]:
    near = result.scores[result.scores["horizon"] <= _NEAR[-1]]
    table = replace(result, scores=near, overlap=overlap_of(origins, _NEAR[-1])).summary()
    model, rival = table.loc["model"], table.loc["persistence"]
    figures = {"origins": len(origins), **model[["log_score", "coverage_90"]]}
    figures |= {"ahead": rival["model_ahead_by"], "error": rival["model_ahead_by_se"]}
    return {name: float(value) for name, value in figures.items()}


def _worth(replay: Replay, leads: np.ndarray) -> dict[str, list[float]]:
    """For each kind of input, what the log score loses without it: at the near leads, and after."""
    roles = replay.trained.outlook.roles if replay.trained.outlook else []
    truth, which = (
        replay.timeline.angles[replay.origins[:, None] + leads - 1],
        np.arange(len(replay.origins)),
    )
    known = np.isfinite(truth)

    def log_scores(*without: str) -> np.ndarray:
        return np.log(
            grids.at(replay.densities(which, leads, without), np.nan_to_num(truth)) + 1e-9
        )

    whole, bands = (
        log_scores() if roles else 0,
        (known & (leads <= _NEAR[-1]), known & (leads > _NEAR[-1])),
    )
    losses = {role: whole - log_scores(role) for role in roles}
    return {
        role: [float(own[band].mean()) for band in bands if band.any()]
        for role, own in losses.items()
    }


def held_out(blind: GridModel | None, early: Lesson | None, timeline: Timeline) -> dict[str, Any]:
    """Those fields of `Training`: how the twin with only the early lesson forecasts the rest."""
    if blind is None or early is None:
        return {"held_out": {}}
    cut = len(early.timeline)
    reach = min(blind.outlook.horizon if blind.outlook else 0, (len(timeline) - cut) // 3)
    leads = np.append(_NEAR, _FURTHER[reach >= _FURTHER])
    try:
        origins = choose_origins(timeline, cut, leads[-1], _ORIGINS)
    except InputError:
        return {"held_out": {}}
    replay = Replay(blind, early.monitor, early.series, timeline, origins)
    guided = any(one.role == "guide" for one in timeline.inputs.values())
    result = replay.score(cut, leads, ["persistence"] + ["raw guide"] * guided)
    table = result.scores.groupby(["method", "horizon"], sort=False)[_SHOWN].mean().reset_index()
    table["absolute_error"] = result.units.length(table["absolute_error"])
    return {
        "held_out": _against_persistence(result, origins),
        "by_lead": table.sort_values("horizon", kind="stable").to_dict("list"),
        "worth": _worth(replay, np.append(_NEAR[::2], leads[len(_NEAR) :])),
    }


def recent(
    trained: GridModel, monitor: Monitor | None, state: FilterState, since: int
) -> dict[str, float]:
    """As `Training.held_out`, for the latest rows, but none before the row `since`."""
    now, first = state.now, max(state.now.rows - tuned.RECENT_ROWS, since)
    start = online.checkpoint_before(state, first)
    timeline = online.timeline_after(
        trained, state.parts, start or online.blank(trained, monitor, now.last_step), now.rows
    )
    try:
        origins = choose_origins(
            timeline, max(timeline.rows[first - now.rows], 2), _NEAR[-1], _RECENT_ORIGINS
        )
    except InputError:
        return {}
    replay = Replay(
        trained, monitor, online.rows_of(state.parts, first, now.rows), timeline, origins, start
    )
    return _against_persistence(
        replay.score(len(timeline) - _NEAR[-1], _NEAR, ["persistence"]), origins
    )
