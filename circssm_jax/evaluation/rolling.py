"""Rolling-origin backtests of a model against the baselines."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from circssm_jax.analysis.futures import simulate_futures
from circssm_jax.data.series import Series
from circssm_jax.data.units import Units
from circssm_jax.errors import InputError
from circssm_jax.evaluation.baselines import BASELINES, History
from circssm_jax.evaluation.scores import coverage, score, standard_error
from circssm_jax.model.problem import pose, rounding_width
from circssm_jax.model.simulation import future_weights
from circssm_jax.model.specification import Model
from circssm_jax.model.timeline import Timeline
from circssm_jax.results.sampled_future import mixture_density, repeats_for
from circssm_jax.results.tables import time_column
from circssm_jax.running.run import Plan, new_run
from circssm_jax.running.runner import complete
from circssm_jax.running.seeds import Stream, derived_seed

_BATCH = 64
_LEAST_READINGS = 5
_ARCS = ["crps", "absolute_error", "width_50", "width_90"]
_METRICS = [
    "log_score",
    "crps",
    "absolute_error",
    "coverage_50",
    "width_50",
    "coverage_90",
    "width_90",
]


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """How a model and the baselines forecast data that they had not seen.

    Log scores are in nats above a uniform forecast, so higher is better. CRPS, errors and widths
    are in the series' units in `table` and `summary()`, and in radians in `scores`.

    Attributes:
        scores: one row for each method, origin and horizon that has a reading.
        units: the series' units.
        overlap: how many later origins share target steps with each origin.
    """

    scores: pd.DataFrame
    units: Units
    overlap: int

    def _means(self, *keys: str) -> pd.DataFrame:
        scores = self.scores.assign(**{arc: self.units.length(self.scores[arc]) for arc in _ARCS})
        model = scores[scores["method"] == "model"].set_index(["origin", "horizon"])["log_score"]
        own = model.reindex(pd.MultiIndex.from_frame(scores[["origin", "horizon"]])).to_numpy()
        scores["model_ahead_by"] = own - scores["log_score"]
        metrics = [_METRICS[0], "model_ahead_by", *_METRICS[1:]]
        groups = scores.groupby([*keys, "origin"], sort=False)[metrics].mean()
        groups = groups.groupby(list(keys), sort=False)
        errors = groups.agg(lambda values: standard_error(values.to_numpy(), self.overlap))
        table = groups.mean().join(errors.add_suffix("_se"))
        return table[[name + suffix for name in metrics for suffix in ("", "_se")]]

    @property
    def table(self) -> pd.DataFrame:
        """Mean scores and their standard errors, by method and horizon."""
        table = self._means("method", "horizon").sort_index()
        return table.loc[list(self.scores["method"].unique())]

    def summary(self) -> pd.DataFrame:
        """Mean scores over all horizons, by method. `model_ahead_by` is a paired difference."""
        return self._means("method")

    def calibration(self) -> pd.DataFrame:
        """How often each method's regions held the reading, for each nominal probability."""
        levels = np.linspace(0, 1, 21)
        observed = {
            method: coverage(
                rows["above"].to_numpy(), rows["tied"].to_numpy(), levels[:, None]
            ).mean(axis=1)
            for method, rows in self.scores.groupby("method", sort=False)
        }
        return pd.DataFrame(observed, pd.Index(levels, name="nominal"))

    def __repr__(self) -> str:
        shown = ["log_score", "model_ahead_by", "model_ahead_by_se", "crps", "absolute_error"]
        table = self.summary()[[*shown, "coverage_90", "width_90"]]
        return (
            f"Backtest over {self.scores['origin'].nunique()} origins (log scores in nats above "
            f"uniform, arcs in {self.units.name})\n{table.to_string(float_format='%.3f')}"
        )


def overlap_of(origins: np.ndarray, horizon: int) -> int:
    """How many later origins share target steps with each."""
    spacing = np.median(np.diff(origins)) if len(origins) > 1 else horizon
    return int((horizon - 1) // spacing)


def choose_origins(timeline: Timeline, train: int, horizon: int, count: int | None) -> np.ndarray:
    """All, or evenly spaced, first forecast steps that have readings behind and ahead."""
    seen = np.concatenate([[0], np.cumsum(np.isfinite(timeline.angles))])
    starts = np.arange(train, len(timeline) - horizon + 1)
    behind, ahead = seen[starts] - seen[starts - train], seen[starts + horizon] - seen[starts]
    starts = starts[(behind >= _LEAST_READINGS) & (ahead > 0)]
    if not len(starts):
        raise InputError(
            f"a series of {len(timeline)} steps has no room for {train} training steps with "
            f"{_LEAST_READINGS} readings and {horizon} to forecast: lower train or horizon"
        )
    return starts[
        np.unique(np.linspace(0, len(starts) - 1, count or len(starts)).round().astype(int))
    ]


def run_backtest(
    series: Series,
    model: Model,
    timeline: Timeline,
    origins: np.ndarray,
    train: int,
    horizon: int,
    plan: Plan,
    report: Callable[[float], Any],
) -> Backtest:
    """Fit the `train` steps before each origin afresh, and score the steps after it."""
    periods = tuple(
        dict.fromkeys(p for one in reversed(model.equations.values()) for p in one.periods)
    )
    frames, resolution = [], series.resolution
    for first in range(0, len(origins), _BATCH):
        batch = origins[first : first + _BATCH]
        runs, futures, histories = [], [], []
        for origin in batch:
            whole = timeline.window(origin - train, origin + horizon, known=train)
            past = Series(whole.angles[:train])
            rounding = rounding_width(model, past)
            seed = derived_seed(plan.seed, Stream.ORIGIN, origin)
            runs.append(
                new_run(plan._replace(seed=seed), pose(model, whole.part(0, train), rounding))
            )
            unseen = replace(whole, readings={whole.name: np.full(len(whole), np.nan)})
            futures.append(pose(model, unseen.part(train - 1, len(whole)), rounding))
            known = [
                wave(values)
                for name, values in whole.covariates.items()
                for wave in ([np.asarray] if name in whole.standards else [np.cos, np.sin])
            ]
            about = periods, past.resolution, whole.speed[:train], tuple(known)
            histories.append(History(past.angles, whole.times, *about))

        def progress(runs: list[Any], first: int = first) -> None:
            report((first + sum(run.sweeps / run.planned_sweeps for run in runs)) / len(origins))

        for origin, run, ahead, history in zip(
            batch, complete(runs, progress), futures, histories, strict=True
        ):
            repeats = repeats_for(plan.chains * run.kept, horizon)
            simulated = simulate_futures(run.draws, ahead, (run.plan.seed, 0), repeats)
            densities = {"model": mixture_density(simulated, future_weights(ahead))}
            densities |= {name: baseline(history)(history) for name, baseline in BASELINES.items()}
            readings = timeline.angles[origin : origin + horizon]
            seen = np.isfinite(readings)
            stamp = time_column(timeline.stamps[[origin - 1]], series.timezone)[0]
            for method, density in densities.items():
                labels = {"method": method, "origin": origin, "time": stamp}
                scores = score(density[seen], readings[seen], resolution)
                frames.append(pd.DataFrame(labels | {"horizon": np.flatnonzero(seen) + 1} | scores))
    return Backtest(
        pd.concat(frames, ignore_index=True), series.units, overlap_of(origins, horizon)
    )
